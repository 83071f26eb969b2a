"""The arguments of public functions."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

from ase_cgcnn.runtime.schema import check

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def checked_arguments(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make an argument of the wrong type a `CGCNNError` that names it, before any work.

    A warning that should point at the caller needs one more `stacklevel`.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        try:
            call = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{function.__qualname__}() {error}") from None
        for name, given in call.arguments.items():
            parameter = signature.parameters[name]
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                call.arguments[name] = _as_python_scalar(given)
                check(name, call.arguments[name], parameter.annotation)
        return function(*call.args, **call.kwargs)

    return checked


def one_or_more(*given: str | Iterable[str]) -> list[str]:
    """The names in arguments that each take one name or several."""
    names = []
    for argument in given:
        names += [argument] if isinstance(argument, str) else list(argument)
    return names


def _as_python_scalar(value: Any) -> Any:
    """NumPy's scalars, known without importing it, cannot be written as JSON."""
    if type(value).__module__ == "numpy" and getattr(value, "shape", None) == ():
        return value.item()
    return value
