"""How this package calls numba, and when.

Compiling everything takes several seconds, once after installing. A first look at a few small
crystals need not wait for that: a function that is not yet in the cache runs as the plain Python
that it is, with the same results. Once there is more work, all such functions are compiled
together, on every core. Where numba cannot compile at all, they go on as Python.
"""

import functools
import gc
import logging
import multiprocessing
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from ase_cgcnn.errors import CGCNNError, CGCNNWarning

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# What a process may do as Python before it compiles: a few tenths of a second's work.
_SITES_AS_PYTHON = 150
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


class Compiled:
    """A function with its machine code. Compiled functions can call it as they would numba's."""

    def __init__(
        self, function: Callable[..., Any], runs_as_python: bool = True, **options: Any
    ) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        self.runs_as_python = runs_as_python
        self._options = options
        self._is_a_part = "no_cpython_wrapper" in options
        self._is_loaded = False
        self._failure: Exception | None = None

    def __call__(self, *arguments: Any) -> Any:
        if self._is_loaded:
            return self.dispatcher(*arguments)
        if self._is_a_part:  # so its caller is running as Python
            return self.function(*arguments)

        self._failure = self._failure or numba_failure()
        if self._failure is None and self._can_wait():
            _process.postponed[self] = arguments
            return self._as_python(arguments) if self.runs_as_python else None
        if self._failure is None:
            if self in _process.postponed:
                compile_postponed()
            self.load(arguments)
        if self._failure is None:
            return self.dispatcher(*arguments)
        if not self.runs_as_python:
            raise CannotCompile(self._failure) from self._failure
        warn_of_no_compiler(self._failure)
        return self._as_python(arguments)

    def _can_wait(self) -> bool:
        may_wait = _thread.is_rehearsing or (_thread.has_little_work and self.runs_as_python)
        return may_wait and (self in _process.postponed or not self.dispatcher._cache.has_code())

    def _as_python(self, arguments: tuple[Any, ...]) -> Any:
        with np.errstate(all="ignore"):  # as in compiled code, where hashes overflow on purpose
            return self.function(*arguments)

    def load(self, arguments: tuple[Any, ...]) -> None:
        """Get the code for the types of these arguments: from the cache, or else by compiling."""
        try:
            self.dispatcher.compile(tuple(map(self.dispatcher.typeof_pyval, arguments)))
        except Exception as error:
            self._failure = error
        else:
            self._is_loaded = True

    def code_size(self) -> int:
        """Bytes of bytecode, with that of its parts: a guess at how long it takes to compile."""
        code = self.function.__code__
        used = map(self.function.__globals__.get, code.co_names)
        parts = [part for part in used if isinstance(part, Compiled) and part is not self]
        return len(code.co_code) + sum(part.code_size() for part in parts)

    @property
    def _numba_type_(self) -> Any:
        return self.dispatcher._numba_type_

    @functools.cached_property
    def dispatcher(self) -> Any:
        import numba

        from ase_cgcnn.runtime.code_cache import CodeCache

        dispatcher: Any = numba.njit(**_OPTIONS, **self._options)(self.function)
        if not self._is_a_part:
            needs_runtime = self._options.get("_nrt", True)
            dispatcher._cache = CodeCache(self.function, needs_runtime, on_miss=_announce)
        return dispatcher


@dataclass
class _ProcessState:
    """Forked workers inherit it."""

    # Functions that were called and are not yet compiled, each with a sample of its arguments.
    postponed: dict[Compiled, tuple[Any, ...]] = field(default_factory=dict)
    sites_so_far: int = 0
    has_announced: bool = False
    has_warned: bool = False


class _ThreadState(threading.local):
    is_rehearsing = False
    has_little_work = False


_process = _ProcessState()
_thread = _ThreadState()


@contextmanager
def python_if_small(sites: int) -> Iterator[None]:
    """Around the work on this many sites: compiling may wait, unless there have been many."""
    before = _thread.has_little_work
    _process.sites_so_far += sites
    _thread.has_little_work = _process.sites_so_far <= _SITES_AS_PYTHON
    try:
        yield
    finally:
        _thread.has_little_work = before


def compile_ahead(job: Callable[[], object]) -> None:
    """Run a small job, to load what it calls and to learn what is still to be compiled.

    In that rehearsal, a function that has neither machine code nor Python does nothing, so the job
    must not use its results as indices. Those are compiled at once, and the job is run again.
    """
    _thread.is_rehearsing = True
    try:
        with np.errstate(all="ignore"):
            job()
    finally:
        _thread.is_rehearsing = False
    postponed = _process.postponed
    if needed := {f: sample for f, sample in postponed.items() if not f.runs_as_python}:
        _process.postponed = {}
        _compile_together(needed)
        _process.postponed = {f: sample for f, sample in postponed.items() if f.runs_as_python}
        job()


def compile_postponed() -> None:
    """Before real work, and before workers start, who would each have to do it."""
    postponed = _process.postponed
    if postponed:
        _process.postponed = {}
        _compile_together(postponed)


def _compile_together(samples: dict[Compiled, tuple[Any, ...]]) -> None:
    from ase_cgcnn.runtime.parallel import cores, mapped  # which imports this module

    _announce()
    longest_first = sorted(samples, key=Compiled.code_size, reverse=True)

    def compile_into_cache(i: int) -> None:
        gc.disable()  # collecting would be a fifth of the time, and the worker ends soon
        longest_first[i].load(samples[longest_first[i]])

    # Only forked workers start in time, and forking is safe only with no other thread.
    can_fork = sys.platform == "linux" and threading.active_count() == 1 and _is_main_process()
    can_share = all(function.dispatcher._cache.can_save for function in samples)
    if can_fork and can_share and min(cores(), len(samples)) > 1:
        with suppress(CGCNNError, OSError), mapped(compile_into_cache, range(len(samples))) as done:
            list(done)
    for function, arguments in samples.items():
        function.load(arguments)


@functools.cache
def numba_failure() -> Exception | None:
    """Why numba cannot be used at all, as when it does not fit the installed NumPy."""
    try:
        import numba

        from ase_cgcnn.runtime import code_cache  # noqa: F401 (it leans on numba's insides)
    except Exception as error:
        return error
    is_off = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
    return RuntimeError("NUMBA_DISABLE_JIT is set") if is_off else None


def _is_main_process() -> bool:
    return multiprocessing.parent_process() is None


def _announce() -> None:
    if not _process.has_announced and _is_main_process():
        _process.has_announced = True
        _log.info("Compiling for this processor. It takes a few seconds, and the code is kept.")


def warn_of_no_compiler(error: BaseException) -> None:
    if not _process.has_warned:
        _process.has_warned = True
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:120]
        warnings.warn(
            f"numba cannot compile here ({cause}), so graphs are built in plain Python and "
            "networks run through torch. The results are the same, but far slower. Reinstall it "
            "with `pip install --force-reinstall numba`.",
            CGCNNWarning,
            stacklevel=2,
        )
