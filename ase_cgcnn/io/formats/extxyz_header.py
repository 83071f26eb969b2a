"""The comment line of an extended XYZ frame: its cell, its columns and its labels."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ase_cgcnn.crystal.labels import ID_KEYS, is_plain_key
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import is_count, is_real, reals
from ase_cgcnn.io.text import as_number, cut_short, is_serial_number, plain

_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_VALUE = rf"{_QUOTED}|'[^']*+'|\{{[^{{}}]*+\}}|\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\S++"
# A key and its value, each still quoted. A key that stands alone has an empty value.
PAIR = re.compile(rf'({_QUOTED}|[^\s="]++)(?:\s*+=(?:\s++(?![^\s="]++=))?({_VALUE})?)?')
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,300}", re.ASCII)
_TRUTH = {
    **dict.fromkeys(("T", "True", "true", "TRUE"), True),
    **dict.fromkeys(("F", "False", "false", "FALSE"), False),
}
_JSON_MARK = "_JSON "  # how ASE writes a value that is neither text nor numbers
DEFAULT_PROPERTIES = "species:S:1:pos:R:3"

SYMBOL_COLUMNS = ("species", "symbols", "element")
NUMBER_COLUMNS = ("z", "numbers")
POSITION_COLUMNS = ("pos", "positions")
FLAG_COLUMNS = ("move_mask", "selective_dynamics")
REAL_COLUMNS = ("occupancy", "occupancies", "initial_magmoms", "magmoms", "magmom")
KIND_COLUMNS = ("spacegroup_kinds", "tags")
_READ_COLUMNS = frozenset(
    SYMBOL_COLUMNS + NUMBER_COLUMNS + POSITION_COLUMNS + FLAG_COLUMNS + REAL_COLUMNS + KIND_COLUMNS
)


@dataclass(slots=True)
class Header:
    """A frame's comment line. The three keys that describe the structure stay as text."""

    lattice: str | None
    properties: str
    pbc: str
    info: dict[str, Any]
    written: dict[str, str]  # as `Crystal.written`


@dataclass(frozen=True, slots=True)
class Layout:
    """The columns of the atom lines."""

    columns: dict[str, slice]  # by lower-case name
    width: int
    unread: tuple[str, ...]  # the names of those that a crystal has no place for
    is_plain: bool  # a symbol and a position come first, and nothing after them is read

    def first_of(self, names: Sequence[str]) -> slice | None:
        return next((self.columns[name] for name in names if name in self.columns), None)


def read_header(comment: str) -> Header:
    if not comment.isascii() and ("attice=\u201c" in comment or "\xa0" in comment):
        comment = plain(comment)  # it went through a word processor
    header = Header(None, DEFAULT_PROPERTIES, "T T T", {}, {})
    for key, quoted in PAIR.findall(comment):
        if not quoted:
            continue
        text = unquoted(quoted)
        name = key.lower()
        if name == "lattice":
            header.lattice = text
        elif name == "properties":
            header.properties = text
        elif name == "pbc":
            header.pbc = text
        else:
            label = unquoted(key)
            header.info[label] = value_of(key, text)
            if is_respelled(label, text, header.info[label]):
                header.written[label] = text
    return header


def value_of(key: str, text: str) -> Any:
    """The number, truth value, list or text that an unquoted value stands for."""
    if key == "id" and not text.startswith(_JSON_MARK):
        return text  # 007 is not 7
    value = _typed(text)
    return text if key in ID_KEYS and _spells_otherwise(text, value) else value


def is_respelled(key: str, text: str, value: Any) -> bool:
    """Whether this label is a number that Python writes in another way, as it does `1E5`."""
    return _spells_otherwise(text, value) and is_plain_key(key)


def _spells_otherwise(text: str, value: Any) -> bool:
    return type(value) in (int, float) and str(value) != text and not text.startswith(_JSON_MARK)


def unquoted(text: str) -> str:
    if text[0] in "\"'" and text[0] == text[-1] and len(text) > 1:
        text = text[1:-1]
    return re.sub(r'\\(["\\])', r"\1", text) if "\\" in text else text


def _typed(text: str) -> Any:
    if text.startswith("0") and is_serial_number(text):
        return text
    if (number := as_number(text)) is not None:
        return int(text) if _WHOLE_NUMBER.fullmatch(text) else number
    if text.startswith(_JSON_MARK):
        try:
            return json.loads(text.removeprefix(_JSON_MARK))
        except (ValueError, RecursionError):
            raise cut_short(f"the value {text[:40]!r} is not valid JSON") from None
    if " " in text or text.startswith(("[", "{")):
        words = _list_words(text)
        if len(words) > 1 and all(map(is_real, words)):
            return reals(words, "a value")
    return _TRUTH.get(text, text)


def _list_words(text: str) -> list[str]:
    """The entries of `1 2`, `[1, 2]` or `{1 2}`. The comma of `1,5` is left for an error."""
    return re.sub(r"[\[\]{}]|,(?!\d+(?:\s|$))", " ", plain(text)).split()


def cell_of(header: Header) -> np.ndarray:
    if header.lattice is None:
        return np.zeros((3, 3))
    entries = reals(_list_words(header.lattice), "the lattice")
    if len(entries) != 9:
        raise CGCNNError(f"its Lattice has {len(entries)} numbers. Give all nine.")
    return np.reshape(entries, (3, 3))


def periodic_of(pbc: str) -> list[bool]:
    flags = _list_words(pbc)
    if len(flags) == 1:
        flags = [flags[0]] * 3
    if len(flags) != 3 or not all(flag[0] in "TtFf01" for flag in flags):
        raise CGCNNError('its pbc is not three of T and F. Write pbc="T T T" for a crystal.')
    return list(map(is_true, flags))


def is_true(flag: str) -> bool:
    return flag[0] in "Tt1"


@lru_cache(maxsize=64)
def read_layout(properties: str) -> Layout:
    fields = properties.split(":")
    if len(fields) % 3 or not all(is_count(count) and int(count) for count in fields[2::3]):
        raise CGCNNError(f"its Properties are not name:type:count. Write {DEFAULT_PROPERTIES}.")
    columns = {}
    unread = []
    width = 0
    for name, kind, count in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
        is_charge = name.lower() in NUMBER_COLUMNS and kind == "R"
        if name.lower() in _READ_COLUMNS and not is_charge:
            columns[name.lower()] = slice(width, width + int(count))
        else:
            unread.append(name)
        width += int(count)
    is_plain = columns == {"species": slice(0, 1), "pos": slice(1, 4)}
    return Layout(columns, width, tuple(unread), is_plain)
