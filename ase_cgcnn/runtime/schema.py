"""Values checked against annotations: settings from TOML or JSON, and a function's arguments."""

import dataclasses
import difflib
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from ase_cgcnn.errors import CGCNNError

Record = TypeVar("Record")

_COLLECTIONS = (list, tuple, Sequence, Iterable)
_PLAIN_TYPES: dict[Any, str] = {
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    os.PathLike: "a path",
    NoneType: "None",
    Callable: "a function",
    Mapping: "a dict (in TOML, a table)",
}
_hints: Callable[[type], dict[str, Any]] = cache(partial(get_type_hints, include_extras=True))


@dataclasses.dataclass(frozen=True)
class Within:
    """Closed bounds on a number, for use in `Annotated`."""

    low: float
    high: float = math.inf

    def __str__(self) -> str:
        if math.isinf(self.high):
            return f"at least {self.low:g}"
        return f"at least {self.low:g} and at most {self.high:g}"


def unknown(kind: str, name: object, known: Iterable[str]) -> CGCNNError:
    """The error for a name that is not among the `known`, with the nearest of them."""
    names = list(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return CGCNNError(f"unknown {kind} {name!r}.{hint} Known: {', '.join(names) or 'none'}.")


def check(name: str, value: Any, hint: Any) -> None:
    """Raise a `CGCNNError` that has the `name`, if the value surely does not fit the annotation.

    Plain types, bounds and lists of those are checked. A crystal, say, is left to its reader.
    """
    if not _fits(value, hint):
        raise CGCNNError(f"{name} must be {_described(hint)}, not {reprlib.repr(value)}.")


def parse(record: type[Record], values: Any, prefix: str = "") -> Record:
    """An instance of the dataclass `record`, from a table of TOML or JSON.

    In errors, `prefix` goes before each key.
    """
    check(prefix.rstrip(".") or "the top level", values, Mapping)
    hints = _hints(record)
    for key in values:
        if key not in hints:
            raise unknown("key", f"{prefix}{key}", (prefix + name for name in hints))
    return record(**{key: _built(hints[key], value, prefix + key) for key, value in values.items()})


def _built(hint: Any, value: Any, key: str) -> Any:
    if hint is Any or hint is type(value):
        return value
    kind: Any = get_origin(hint) or hint
    parts = get_args(hint)
    if kind in (Union, UnionType):
        return _built(type(value) if type(value) in parts else parts[0], value, key)
    if kind is Literal:
        if str(value).lower() not in parts:
            raise unknown(key, value, parts)
        return str(value).lower()
    if kind is list:
        if not isinstance(value, list | tuple):
            raise CGCNNError(f"{key} must be a list in square brackets, not {value!r}.")
        return [_built(parts[0], item, key) for item in value]
    if kind is dict:
        check(key, value, Mapping)
        return {name: _built(parts[1], item, f"{key}.{name}") for name, item in value.items()}
    if dataclasses.is_dataclass(kind):
        return parse(hint, value, f"{key}.")
    check(key, value, hint)
    if kind is Annotated and math.isinf(value):
        raise CGCNNError(f"{key} must be finite.")
    return parts[0](value) if kind is Annotated else kind(value)


def _fits(value: Any, hint: Any) -> bool:
    kind = get_origin(hint) or hint
    parts = get_args(hint) or (Any,)
    if kind in (Union, UnionType):
        return any(_fits(value, part) for part in parts)
    if kind is Annotated:
        return _fits(value, parts[0]) and parts[1].low <= value <= parts[1].high
    if kind is Literal:
        return isinstance(value, str)  # the function knows best how to list the choices
    if kind in _COLLECTIONS:
        if isinstance(value, str | os.PathLike):  # one name stands for a list of one
            return _fits(value, parts[0])
        if isinstance(value, list | tuple | set) and _is_plain(parts[0]):
            return all(_fits(item, parts[0]) for item in value)
        # An iterator is not looked into, since that would use it up.
        is_iterable = hasattr(value, "__iter__") or hasattr(value, "__getitem__")
        return is_iterable and not isinstance(value, bytes)
    if kind in (int, float):
        wanted = numbers.Integral if kind is int else numbers.Real
        return isinstance(value, wanted) and not isinstance(value, bool)
    if kind in _PLAIN_TYPES:
        return isinstance(value, int if kind is bool else kind)
    # Of any other class, only a number or None is surely no instance.
    is_class = isinstance(kind, type) and kind not in (Any, object)
    return not is_class or not isinstance(value, int | float | NoneType)


def _is_plain(hint: Any) -> bool:
    kind = get_origin(hint) or hint
    if kind in (Union, UnionType):
        return all(map(_is_plain, get_args(hint)))
    return kind in _PLAIN_TYPES or kind is Annotated


def _described(hint: Any) -> str:
    kind = get_origin(hint) or hint
    parts = get_args(hint) or (Any,)
    if kind in (Union, UnionType):
        return ", or ".join(dict.fromkeys(map(_described, parts)))
    if kind is Annotated:
        return f"{_described(parts[0])} that is {parts[1]}"
    if kind is Literal:
        return f"one of {', '.join(map(repr, parts))}"
    if kind in _COLLECTIONS:
        is_plain = _is_plain(parts[0])
        return f"a list in which each is {_described(parts[0])}" if is_plain else "a list"
    return _PLAIN_TYPES.get(kind) or getattr(kind, "__name__", str(kind))
