"""How this package calls numba: the decorators, and what happens where numba cannot compile."""

import functools
import logging
import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.runtime.parallel import cores, mapped

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_log = logging.getLogger(__name__)
# During a rehearsal, the functions that have yet to be compiled, with arguments for each.
_rehearsed: ContextVar[dict[Any, tuple[Any, ...]] | None] = ContextVar("rehearsed", default=None)


class CannotCompile(Exception):
    """numba is broken or switched off here, and the function means nothing as plain Python."""


def compiled(function: Function) -> Function:
    """`numba.njit`, with the machine code cached on disk wherever a folder can be written."""
    return cast(Function, Compiled(function))


def kernel(function: Function) -> Function:
    """`compiled`, for a function that allocates nothing and returns no array.

    It needs none of numba's run-time library, so it compiles sooner and loads far sooner.
    """
    return cast(Function, Compiled(function, _nrt=False))


def vector_kernel(function: Function) -> Function:
    """A `kernel` of vector instructions, which has no Python to fall back on."""
    return cast(Function, Compiled(function, runs_as_python=False, _nrt=False))


def threaded(function: Function) -> Function:
    """`compiled`, with its `prange` loop shared among threads."""
    return cast(Function, Compiled(function, runs_as_python=False, parallel=True))


def subroutine(function: Function) -> Function:
    """A part of kernels in the same file, which only they call."""
    return cast(Function, Compiled(function, _nrt=False, no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """A part of compiled functions in the same file, pasted into them."""
    return cast(Function, Compiled(function, inline="always", no_cpython_wrapper=True))


class Compiled:
    """A function that is compiled on its first call, or else runs as the Python that it is.

    The attributes of numba's dispatcher are its own, so compiled functions can call it.
    """

    def __init__(
        self, function: Callable[..., Any], runs_as_python: bool = True, **options: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._runs_as_python = runs_as_python
        self._options = options
        self._is_a_part = "no_cpython_wrapper" in options
        self._has_compiled = False
        self._failure: Exception | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._is_a_part:  # its caller runs as Python
            return self._function(*arguments)
        if not self._has_compiled:
            return self._first_call(arguments)
        return self.dispatcher(*arguments)

    def _first_call(self, arguments: tuple[Any, ...]) -> Any:
        self._failure = self._failure or numba_failure()
        if self._failure is None:
            rehearsed = _rehearsed.get()
            if rehearsed is not None and self.dispatcher._cache.is_cold():
                rehearsed[self] = arguments
                return self._function(*arguments) if self._runs_as_python else None
            try:
                self.compile_for(arguments)
            except Exception as error:
                self._failure = error
            else:
                self._has_compiled = True
                return self.dispatcher(*arguments)
        if not self._runs_as_python:
            raise CannotCompile(self._failure) from self._failure
        warn_of_no_compiler(self._failure)
        with np.errstate(all="ignore"):  # as in compiled code, where hashes overflow on purpose
            return self._function(*arguments)

    def compile_for(self, arguments: tuple[Any, ...]) -> None:
        """Compile for the types of these arguments, or load that code from the cache."""
        self.dispatcher.compile(tuple(map(self.dispatcher.typeof_pyval, arguments)))

    def code_size(self) -> int:
        """Bytes of bytecode, with that of its parts: a guess at how long it takes to compile."""
        code = self._function.__code__
        used = map(self._function.__globals__.get, code.co_names)
        parts = [part for part in used if isinstance(part, Compiled) and part is not self]
        return len(code.co_code) + sum(part.code_size() for part in parts)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_numba_type_", "py_func", "targetoptions", "signatures"):
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    @functools.cached_property
    def dispatcher(self) -> Any:
        import numba

        from ase_cgcnn.runtime.code_cache import CodeCache

        dispatcher: Any = numba.njit(**_OPTIONS, **self._options)(self._function)
        if not self._is_a_part:
            needs_runtime = self._options.get("_nrt", True)
            dispatcher._cache = CodeCache(self._function, needs_runtime, _announce)
        return dispatcher


def compile_ahead(job: Callable[[], object]) -> None:
    """Run a small job, after compiling what it needs on all the cores at once.

    The job is first rehearsed to learn what it calls, and with which types. Functions that are not
    in the cache then run as Python, or do nothing if they cannot, so it must not use their results
    as indices. Workers compile those into the cache, from which this process and all later ones
    load them.
    """
    # Only forked workers start in time, and forking is safe only with no other thread.
    if sys.platform != "linux" or cores() == 1 or threading.active_count() > 1:
        job()
        return
    calls: dict[Compiled, tuple[Any, ...]] = {}
    token = _rehearsed.set(calls)
    try:
        with np.errstate(all="ignore"):
            job()
    finally:
        _rehearsed.reset(token)
    if not calls:
        return
    _announce()
    longest_first = sorted(calls, key=Compiled.code_size, reverse=True)

    def compile_one(i: int) -> None:
        with suppress(Exception):  # it fails again on its first call, and is dealt with there
            longest_first[i].compile_for(calls[longest_first[i]])

    with suppress(CGCNNError, OSError), mapped(compile_one, range(len(calls))) as done:
        list(done)
    job()


@functools.cache
def numba_failure() -> Exception | None:
    """Why numba cannot be used at all, as when it does not fit the installed NumPy."""
    try:
        import numba
    except Exception as error:
        return error
    is_off = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return RuntimeError("NUMBA_DISABLE_JIT is set") if is_off else None


_said: set[str] = set()  # what this process has told the user; forked workers inherit it


def _announce() -> None:
    if "compiling" not in _said and multiprocessing.parent_process() is None:
        _said.add("compiling")
        _log.info("Compiling for this processor. It takes a few seconds, on first use only.")


def warn_of_no_compiler(error: BaseException) -> None:
    if "no compiler" not in _said:
        _said.add("no compiler")
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
        warnings.warn(
            f"numba cannot compile here ({cause}), so graphs are built in plain Python and "
            "networks run through torch. The results are the same, but far slower. Reinstall it "
            "with `pip install --force-reinstall numba`.",
            CGCNNWarning,
            stacklevel=2,
        )
