"""The arguments of public functions, checked against their annotations."""

import collections.abc
import functools
import inspect
import numbers
import os
import reprlib
import types
from collections.abc import Callable
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.schema import Within

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_COLLECTIONS = (list, tuple, collections.abc.Sequence, collections.abc.Iterable)
_WORDS: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    types.NoneType: "None",
    collections.abc.Callable: "a function",
    collections.abc.Mapping: "a dict",
}


def checked_arguments(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Make an argument of the wrong type a `CGCNNError` that names it, before any work.

    Plain types, paths, functions, mappings and lists of those are checked, and so are the bounds
    of `Annotated[int, Within(...)]`. Anything else, such as a crystal, is left to the function.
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
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            value = _as_python_scalar(given)
            if not _fits(value, parameter.annotation):
                raise CGCNNError(
                    f"{name} must be {_described(parameter.annotation)}, not {reprlib.repr(value)}."
                )
            call.arguments[name] = value
        return function(*call.args, **call.kwargs)

    return checked


def one_or_more(*given: str | collections.abc.Iterable[str]) -> list[str]:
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


def _fits(value: Any, hint: Any) -> bool:
    kind = get_origin(hint) or hint
    parts = get_args(hint)
    if kind in (Union, types.UnionType):
        return any(_fits(value, part) for part in parts)
    if kind is Annotated:
        bounds = parts[1]
        if not _fits(value, parts[0]):
            return False
        return not isinstance(bounds, Within) or bounds.low <= value <= bounds.high
    if kind is Literal:
        return isinstance(value, str)  # the function knows best how to list the choices
    if kind in _COLLECTIONS:
        return _is_collection_of(value, parts[0] if parts else Any)
    if kind is bool:
        return isinstance(value, int)
    if kind in (int, float):
        wanted = numbers.Integral if kind is int else numbers.Real
        return isinstance(value, wanted) and not isinstance(value, bool)
    if kind in _WORDS:
        return isinstance(value, kind)
    # Of other classes, only a plain value is surely not one.
    if isinstance(kind, type) and kind not in (Any, object, inspect.Parameter.empty):
        return isinstance(value, kind) or not isinstance(value, int | float | types.NoneType)
    return True


def _is_collection_of(value: Any, item_hint: Any) -> bool:
    if isinstance(value, str):
        return _fits(value, item_hint)  # one name stands for a list of one
    if isinstance(value, os.PathLike):
        return _fits(value, item_hint)
    if isinstance(value, list | tuple | set) and _is_plain(item_hint):
        return all(_fits(item, item_hint) for item in value)
    # An iterator is not looked into, since that would use it up.
    iterable = hasattr(value, "__iter__") or hasattr(value, "__getitem__")
    return iterable and not isinstance(value, bytes)


def _is_plain(hint: Any) -> bool:
    kind = get_origin(hint) or hint
    if kind in (Union, types.UnionType):
        return all(map(_is_plain, get_args(hint)))
    return kind in _WORDS or kind is Annotated


def _described(hint: Any) -> str:
    kind = get_origin(hint) or hint
    parts = get_args(hint)
    if kind in (Union, types.UnionType):
        return ", or ".join(dict.fromkeys(map(_described, parts)))
    if kind is Annotated:
        bounds = f" that is {parts[1]}" if isinstance(parts[1], Within) else ""
        return _described(parts[0]) + bounds
    if kind is Literal:
        return f"one of {', '.join(map(repr, parts))}"
    if kind in _COLLECTIONS:
        is_plain = parts and _is_plain(parts[0])
        return f"a list in which each is {_described(parts[0])}" if is_plain else "a list"
    return _WORDS.get(kind) or getattr(kind, "__name__", str(kind))
