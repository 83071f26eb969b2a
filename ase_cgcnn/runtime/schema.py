"""Dataclasses from TOML or JSON, with every key, type and range checked."""

import dataclasses
import difflib
import math
import types
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from ase_cgcnn.errors import CGCNNError

Record = TypeVar("Record")
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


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


_hints: Callable[[type], dict[str, Any]] = cache(partial(get_type_hints, include_extras=True))


def parse(record: type[Record], values: Any, prefix: str = "") -> Record:
    """An instance of the dataclass `record`. In errors, `prefix` goes before each key."""
    if not isinstance(values, Mapping):
        raise CGCNNError(f"{prefix.rstrip('.') or 'the top level'} must be a table of settings.")
    hints = _hints(record)
    for key in values:
        if key not in hints:
            raise unknown("key", f"{prefix}{key}", (prefix + name for name in hints))
    return record(**{key: _value(hints[key], value, prefix + key) for key, value in values.items()})


def _value(hint: Any, value: Any, key: str) -> Any:
    if hint is Any or hint is type(value):
        return value
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin is Annotated:
        plain_hint, bounds = arguments
        number = _value(plain_hint, value, key)
        if not (bounds.low <= number <= bounds.high and math.isfinite(number)):
            raise CGCNNError(f"{key} is {value}; it must be {bounds}.")
        return number
    if origin in (Union, types.UnionType):
        if value is None and types.NoneType in arguments:
            return None
        return _value(type(value) if type(value) in arguments else arguments[0], value, key)
    if origin is Literal:
        if str(value).lower() not in arguments:
            raise unknown(key, value, arguments)
        return str(value).lower()
    if origin is list:
        if not isinstance(value, list | tuple):
            raise CGCNNError(f"{key} must be a list in square brackets, not {value!r}.")
        return [_value(arguments[0], item, key) for item in value]
    if origin is dict:
        if not isinstance(value, Mapping):
            raise CGCNNError(f"{key} must be a table, not {value!r}.")
        return {name: _value(arguments[1], item, f"{key}.{name}") for name, item in value.items()}
    if dataclasses.is_dataclass(hint):
        return parse(hint, value, f"{key}.")  # type: ignore[arg-type]
    if hint is float and type(value) is int:
        return float(value)
    if not isinstance(value, hint) or (hint is int and isinstance(value, bool)):
        raise CGCNNError(f"{key} must be {_WORDS[hint]}, not {value!r}.")
    return value
