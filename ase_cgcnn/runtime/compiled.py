"""How this package calls numba: the decorators, and what happens where numba cannot compile."""

import functools
import logging
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

import numpy as np

from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.runtime.parallel import cores, mapped

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_log = logging.getLogger(__name__)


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
        self._failure: Exception | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._failure is None and not self._is_a_part:
            try:
                return self.dispatcher(*arguments)
            except Exception as error:
                # A function that has been compiled failed for a reason of its own.
                if "dispatcher" in vars(self) and self.dispatcher.overloads:
                    raise
                self._failure = error
                if self._runs_as_python:
                    warn_of_no_compiler(error)
        if not self._runs_as_python:
            raise CannotCompile(self._failure) from self._failure
        with np.errstate(all="ignore"):  # as in compiled code, where hashes overflow on purpose
            return self._function(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name not in ("_numba_type_", "py_func", "targetoptions", "signatures"):
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    @functools.cached_property
    def dispatcher(self) -> Any:
        import numba

        from ase_cgcnn.runtime.code_cache import CodeCache

        dispatcher: Any = numba.njit(**_OPTIONS, **self._options)(self._function)
        if dispatcher is self._function:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        if not self._is_a_part:
            needs_runtime = self._options.get("_nrt", True)
            dispatcher._cache = CodeCache(self._function, needs_runtime, _announce)
        return dispatcher


def compile_together(jobs: Mapping[Any, Callable[[], object]]) -> None:
    """Fill the cache on several cores, so that no later process or worker has to compile.

    Each job makes a small call of some compiled functions. Its key is the last of them, which
    says whether the job has been done. Where this cannot help, they are compiled on first use.
    """
    todo = [job for last, job in jobs.items() if _can_be_cached_and_is_not(last)]
    if todo and cores() > 1 and sys.platform == "linux":  # elsewhere, workers are slow to start
        _announce()
        # A job that fails here fails again when it is needed, and is dealt with there.
        with suppress(CGCNNError), mapped(_run_quietly, todo) as results:
            list(results)


def _can_be_cached_and_is_not(function: Compiled) -> bool:
    try:
        return not function.dispatcher.overloads and function.dispatcher._cache.is_cold()
    except Exception:  # numba is broken, which the first call will report
        return False


def _run_quietly(job: Callable[[], object]) -> None:
    with suppress(CannotCompile):
        job()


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
