"""Extended XYZ, frame by frame. ASE's reader is ten times slower and stops at a bad frame."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.crystal.checks import check_count
from ase_cgcnn.crystal.convert import from_arrays
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import as_number, cut_short, numbers, open_lines, plain, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_VALUE = rf"{_QUOTED}|'[^']*+'|\{{[^{{}}]*+\}}|\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\S++"
_PAIR = re.compile(rf'({_QUOTED}|[^\s="]++)(?:\s*+=(?:\s++(?![^\s="]++=))?({_VALUE})?)?')
_TRUTH = {"T": True, "True": True, "true": True, "TRUE": True}
_TRUTH |= {"F": False, "False": False, "false": False, "FALSE": False}
_MOST_BLANK_LINES = 10_000
_OTHER_COLUMNS = {"spacegroup_kinds": int, "tags": int, "occupancy": float, "occupancies": float}


def split(path: Path) -> Iterator[str]:
    """Each frame's comment line and atom lines."""
    with open_lines(path) as lines:
        blank = 0
        for line in lines:
            first = plain(line).strip(" \t\n\x1a\x00")
            blank = 0 if first else blank + 1
            if 0 < blank < _MOST_BLANK_LINES:
                continue
            if not (first.isascii() and first.isdigit() and len(first) < 16):
                raise cut_short(f"a frame starts with {first[:40]!r}, not its number of atoms")
            if int(first):
                check_count(int(first))
            frame: list[str] = []
            wanted, size = int(first) + 1, 0
            for part in islice(lines, wanted):
                frame.append(part)
                size += len(part)
                if size > MAX_FILE_BYTES:
                    raise too_large()
            if len(frame) < wanted:
                raise cut_short(f"a frame of {first} atoms ends after {max(len(frame) - 1, 0)}")
            yield "".join(frame)


def parse(frame: str) -> Crystal:
    comment, _, body = frame.partition("\n")
    if "attice=\u201c" in comment or "\xa0" in comment:
        comment = plain(comment)
    texts = {_unquote(key): _unquote(value) for key, value in _PAIR.findall(comment) if value}
    special = {
        key.lower(): texts.pop(key)
        for key in list(texts)
        if key.lower() in ("lattice", "properties", "pbc")
    }
    cell = np.zeros((3, 3))
    if "lattice" in special:
        entries = numbers(_words(special["lattice"]), "the lattice")
        if len(entries) != 9:
            raise CGCNNError(f"its Lattice has {len(entries)} numbers. Give all nine.")
        cell = np.reshape(entries, (3, 3))
    flags = _words(special.get("pbc", "T"))
    periodic = [flag[0] in "Tt1" for flag in (flags * 3)[:3]]
    if len(flags) not in (1, 3) or not all(flag[0] in "TtFf01" for flag in flags):
        raise CGCNNError('its pbc is not three of T and F. Write pbc="T T T" for a crystal.')
    arrays = _columns(plain(body), special.get("properties", "species:S:1:pos:R:3"))
    info = {
        key: text if key == "id" and not text.startswith("_JSON ") else _value(text)
        for key, text in texts.items()
    }
    return from_arrays(cell, periodic, arrays, info)


def _words(text: str) -> list[str]:
    return re.sub(r"[\[\]{}]|,(?!\d+(?:\s|$))", " ", plain(text)).split()


def _unquote(text: str) -> str:
    if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'":
        text = text[1:-1]
    return re.sub(r'\\(["\\])', r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
    if (number := as_number(text)) is not None:
        return int(text) if text.lstrip("+-").isdigit() else number
    if text.startswith("_JSON "):
        return json.loads(text[6:])
    words = text.split()
    if len(words) > 1 and all(as_number(word) is not None for word in words):
        return None  # an array, such as a stress
    return _TRUTH.get(text, text)


def _columns(body: str, properties: str) -> dict[str, np.ndarray]:
    fields = properties.split(":")
    if len(fields) % 3 or not all(count.isdigit() for count in fields[2::3]):
        raise CGCNNError("its Properties are not name:type:count. Write species:S:1:pos:R:3.")
    column, width = {}, 0
    for name, count in zip(fields[::3], fields[2::3], strict=True):
        column[name.lower()], width = width, width + int(count)
    rows = [line.split() for line in body.removesuffix("\n").split("\n")] if body else []
    check_count(len(rows))
    if min(map(len, rows)) < width:
        raise cut_short(f"an atom's line has fewer than its {width} columns")

    place = column.get("pos", column.get("positions"))
    element = column.get("species", column.get("symbols", column.get("z", column.get("numbers"))))
    if place is None or element is None:
        raise CGCNNError("its Properties lack species or pos. Write species:S:1:pos:R:3.")
    coordinates = [word for row in rows for word in row[place : place + 3]]
    names = [row[element] for row in rows]
    if "species" in column and "z" not in column and names[0].isdigit() and "1" in names:
        raise CGCNNError("its species are numbers, which may be atom types. Name the elements.")
    arrays = {
        "positions": np.reshape(numbers(coordinates, "the coordinates"), (-1, 3)),
        "numbers": np.array([int(n) if n.isdigit() else strict_element_of(n) for n in names]),
    }
    for name, kind in _OTHER_COLUMNS.items():
        if name in column:
            arrays[name] = np.array([kind(row[column[name]]) for row in rows])
    return arrays


def id_in(frame: str) -> str | None:
    """The id of a frame that cannot be parsed, if it has one."""
    pairs = _PAIR.findall(frame.partition("\n")[0])
    return next((_unquote(value) for key, value in pairs if key == "id"), None)
