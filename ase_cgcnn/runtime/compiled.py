"""Decorators that compile a function with numba on its first call, and keep the code on disk."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from ase_cgcnn.runtime.code_cache import CodeCache

Function = TypeVar("Function", bound=Callable[..., Any])

# With NUMBA_DISABLE_JIT, as under a debugger, the decorators leave a function as it is.
IS_COMPILING: bool = not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def compiled(function: Function) -> Function:
    """`numba.njit`, for any function."""
    return _cached(function, allocates=True)


def kernel(function: Function) -> Function:
    """`compiled`, for a function that makes no array.

    It needs none of numba's run-time library, which takes half a second to load.
    """
    return _cached(function, allocates=False)


def threaded(function: Function) -> Function:
    """`compiled`, with its `prange` loop shared among threads."""
    return _cached(function, allocates=True, parallel=True)


def subroutine(function: Function) -> Function:
    """A part of some kernels. Its code is kept with theirs, and Python must not call it."""
    return _jit(function, allocates=False, no_cpython_wrapper=True)


def _cached(function: Function, allocates: bool, **options: bool) -> Any:
    dispatcher = _jit(function, allocates, **options)
    dispatcher._cache = CodeCache(function, allocates)
    return dispatcher


def _jit(function: Function, allocates: bool, **options: bool) -> Any:
    options |= {"nogil": True, "no_cfunc_wrapper": True, "_nrt": allocates}
    njit: Any = numba.njit
    return njit(error_model="numpy", **options)(function)
