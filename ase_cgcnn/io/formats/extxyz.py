"""Extended XYZ, frame by frame. ASE's reader is ten times slower and stops at a bad frame."""

from collections.abc import Iterator
from typing import TextIO

import numpy as np

from ase_cgcnn.crystal.checks import check_count
from ase_cgcnn.crystal.convert import from_arrays
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.extxyz_header import (
    DEFAULT_PROPERTIES,
    FLAG_COLUMNS,
    KIND_COLUMNS,
    NUMBER_COLUMNS,
    PAIR,
    POSITION_COLUMNS,
    REAL_COLUMNS,
    SYMBOL_COLUMNS,
    Layout,
    cell_of,
    is_true,
    periodic_of,
    read_header,
    read_layout,
    unquoted,
)
from ase_cgcnn.io.formats.fields import integer, is_count, reals, vectors
from ase_cgcnn.io.text import InputFile, cut_short, open_lines, plain, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

_MOST_BLANK_LINES = 10_000  # between frames; a file of nothing else must fail quickly
_BATCH_CHARACTERS = 2**16
_USUAL_COUNTS = {f"{count}\n": count for count in range(1, 500)}  # quicker than parsing the line


def split(file: InputFile) -> Iterator[str]:
    """Each frame's comment line and atom lines."""
    with open_lines(file) as stream:
        lines: list[str] = []
        start = 0
        blank_lines = 0
        while True:
            if start == len(lines):
                lines = stream.readlines(_BATCH_CHARACTERS)
                start = 0
                if not lines:
                    return
            count = _USUAL_COUNTS.get(lines[start]) or _atom_count(lines[start])
            start += 1
            if count is None:
                blank_lines += 1
                if blank_lines > _MOST_BLANK_LINES:
                    raise cut_short("it goes on with nothing but blank lines")
                continue
            blank_lines = 0
            if start + count >= len(lines):
                lines = _rest_of_frame(lines[start:], stream, count)
                start = 0
            yield "".join(lines[start : start + count + 1])
            start += count + 1


def _atom_count(line: str) -> int | None:
    """From a frame's first line. None if that is blank."""
    text = plain(line).strip(" \t\n\x1a\x00")
    if not text:
        return None
    if not is_count(text):
        raise cut_short(f"a frame starts with {text[:40]!r}, not its number of atoms")
    count = int(text)
    if count:  # an empty frame fails by itself, and spares the rest
        check_count(count)
    return count


def _rest_of_frame(lines: list[str], stream: TextIO, count: int) -> list[str]:
    size = 0
    while len(lines) <= count:
        more = stream.readlines(_BATCH_CHARACTERS)
        if not more:
            raise cut_short(f"a frame of {count} atoms ends after {max(len(lines) - 1, 0)}")
        size += sum(map(len, more))
        if size > MAX_FILE_BYTES:
            raise too_large()
        lines += more
    return lines


def parse(frame: str) -> Crystal:
    comment, _, body = frame.partition("\n")
    header = read_header(comment)
    layout = read_layout(header.properties)
    arrays = _arrays(plain(body), layout)
    periodic = periodic_of(header.pbc)
    crystal = from_arrays(cell_of(header), periodic, arrays, header.info, layout.unread)
    crystal.written = header.written
    return crystal


def id_in(frame: str) -> str | None:
    """The id of a frame that cannot be parsed, if it has one."""
    pairs = PAIR.findall(frame.partition("\n")[0])
    return next((unquoted(value) for key, value in pairs if key == "id"), None)


def _arrays(body: str, layout: Layout) -> dict[str, np.ndarray]:
    """The columns that are read, under ASE's names."""
    rows = [line.split() for line in body.removesuffix("\n").split("\n")] if body else []
    check_count(len(rows))
    if min(map(len, rows)) < layout.width:
        raise cut_short(f"an atom's line has fewer than its {layout.width} columns")
    position = layout.first_of(POSITION_COLUMNS)
    if position is None or not layout.first_of(SYMBOL_COLUMNS + NUMBER_COLUMNS):
        raise CGCNNError(f"its Properties lack species or pos. Write {DEFAULT_PROPERTIES}.")
    arrays = {
        "positions": vectors([row[position] for row in rows], "the coordinates"),
        "numbers": np.array(_atomic_numbers(rows, layout)),
    }
    for name, column in layout.columns.items():
        if name not in FLAG_COLUMNS + REAL_COLUMNS + KIND_COLUMNS:
            continue
        words = [word for row in rows for word in row[column]]
        if name in FLAG_COLUMNS:
            values = np.array(list(map(is_true, words)))
        elif name in KIND_COLUMNS:
            values = np.array(words)
        else:
            values = np.array(reals(words, f"the column {name}"))
        arrays[name] = values if len(words) == len(rows) else values.reshape(len(rows), -1)
    return arrays


def _atomic_numbers(rows: list[list[str]], layout: Layout) -> list[int]:
    """Beside a column of atomic numbers, the species may be mere names or atom types."""
    symbol_column = layout.first_of(SYMBOL_COLUMNS)
    number_column = layout.first_of(NUMBER_COLUMNS)
    symbols = [row[symbol_column.start] for row in rows] if symbol_column else []
    if number_column is None:
        if "1" in symbols and is_count(symbols[0]):
            raise CGCNNError("its species are numbers, which may be atom types. Name the elements.")
        return [
            _atomic_number(symbol) if is_count(symbol) else strict_element_of(symbol)
            for symbol in symbols
        ]
    numbers = [_atomic_number(row[number_column.start]) for row in rows]
    named = [NUMBERS.get(symbol) for symbol in symbols]
    if symbols and None not in named and named != numbers:
        raise CGCNNError("its species and its Z name different elements. Remove one column.")
    return numbers


def _atomic_number(word: str) -> int:
    """0, which is refused as a dummy, for a number that is no element's."""
    number = integer(word, "the atomic numbers")
    return number if 0 < number < ELEMENTS else 0
