"""How this package calls numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Function, **options: Any) -> Function:
    """`numba.njit`, with the machine code cached on disk wherever a folder can be written."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # both the package and the user's cache folder are read-only
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def threaded(function: Function) -> Function:
    """Compiled, with its `prange` loop shared among threads."""
    return compiled(function, parallel=True)


def inlined(function: Function) -> Function:
    """A part of compiled functions in the same file; the cache misses changes in other files."""
    return cast(Function, numba.njit(inline="always")(function))
