"""Extended XYZ, frame by frame. ASE's reader is ten times slower and stops at a bad frame."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ase_cgcnn.crystal.checks import check_count, surely_valid_cells
from ase_cgcnn.crystal.convert import from_arrays
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import integer, is_count, is_real, real, reals, vectors
from ase_cgcnn.io.text import InputFile, as_number, cut_short, open_lines, plain, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LENGTH

_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_VALUE = rf"{_QUOTED}|'[^']*+'|\{{[^{{}}]*+\}}|\[(?:[^\[\]]|\[[^\[\]]*+\])*+\]|\S++"
_PAIR = re.compile(rf'({_QUOTED}|[^\s="]++)(?:\s*+=(?:\s++(?![^\s="]++=))?({_VALUE})?)?')
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,300}", re.ASCII)
_TRUTH = {
    **dict.fromkeys(("T", "True", "true", "TRUE"), True),
    **dict.fromkeys(("F", "False", "false", "FALSE"), False),
}
_JSON_MARK = "_JSON "  # how ASE writes a value that is neither text nor numbers
_DEFAULT_PROPERTIES = "species:S:1:pos:R:3"
_MOST_BLANK_LINES = 10_000  # between frames; a file of nothing else must fail quickly
_BATCH_CHARACTERS = 2**16

_SYMBOL_COLUMNS = ("species", "symbols", "element")
_NUMBER_COLUMNS = ("z", "numbers")
_POSITION_COLUMNS = ("pos", "positions")
_FLAG_COLUMNS = ("move_mask", "selective_dynamics")
_REAL_COLUMNS = ("occupancy", "occupancies", "initial_magmoms", "magmoms", "magmom")
_KIND_COLUMNS = ("spacegroup_kinds", "tags")
_READ_COLUMNS = frozenset(
    _SYMBOL_COLUMNS
    + _NUMBER_COLUMNS
    + _POSITION_COLUMNS
    + _FLAG_COLUMNS
    + _REAL_COLUMNS
    + _KIND_COLUMNS
)


@dataclass(slots=True)
class _Header:
    """A frame's comment line. The three keys that describe the structure stay as text."""

    lattice: str | None
    properties: str
    pbc: str
    info: dict[str, Any]


@dataclass(frozen=True, slots=True)
class _Layout:
    """The columns of the atom lines."""

    columns: dict[str, slice]  # by lower-case name
    width: int
    unread: tuple[str, ...]  # the names of those that a crystal has no place for
    is_plain: bool  # a symbol and a position come first, and nothing after them is read

    def first_of(self, names: Sequence[str]) -> slice | None:
        return next((self.columns[name] for name in names if name in self.columns), None)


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
            count = _atom_count(lines[start])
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


def _rest_of_frame(lines: list[str], stream: Any, count: int) -> list[str]:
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
    header = _header(comment)
    layout = _layout(header.properties)
    arrays = _arrays(plain(body), layout)
    return from_arrays(_cell(header), _periodic(header.pbc), arrays, header.info, layout.unread)


def parse_plain(frames: Sequence[str]) -> list[Crystal | None]:
    """What `parse` gives, several times quicker, for ordinary frames; None for all others.

    The numbers of all frames are converted and checked at once, and each crystal's arrays are
    views of those.
    """
    rows: list[int] = []
    headers: list[_Header] = []
    counts: list[int] = []
    cell_words: list[str] = []
    atom_words: list[str] = []  # symbol, x, y, z, symbol, ...
    for row, frame in enumerate(frames):
        comment, _, body = frame.partition("\n")
        try:
            header = _header(comment)
            layout = _layout(header.properties)
        except CGCNNError:
            continue
        lattice = (header.lattice or "").split()
        words = body.split()
        count = body.count("\n")
        is_ordinary = layout.is_plain and header.pbc == "T T T" and "occupancy" not in header.info
        if not (is_ordinary and len(lattice) == 9 and 0 < len(words) == count * layout.width):
            continue
        if layout.width > 4:
            starts = range(0, len(words), layout.width)
            words = [word for start in starts for word in words[start : start + 4]]
        rows.append(row)
        headers.append(header)
        counts.append(count)
        cell_words += lattice
        atom_words += words

    crystals: list[Crystal | None] = [None] * len(frames)
    if not rows:
        return crystals
    numbers = np.array([NUMBERS.get(symbol, 0) for symbol in atom_words[::4]], dtype=np.int64)
    del atom_words[::4]
    positions = _reals_or_nan(atom_words).reshape(-1, 3)
    cells = _reals_or_nan(cell_words).reshape(-1, 3, 3)
    ends = np.cumsum(counts)
    valid_atoms = (numbers > 0) & (np.abs(positions) <= MAX_LENGTH).all(axis=1)
    valid = surely_valid_cells(cells) & np.logical_and.reduceat(valid_atoms, ends - counts)
    for row, header, cell, count, end, is_valid in zip(
        rows, headers, cells, counts, ends.tolist(), valid.tolist(), strict=True
    ):
        if is_valid:
            crystal = Crystal(cell, positions[end - count : end], numbers[end - count : end])
            crystals[row] = describe(crystal, header.info, _layout(header.properties).unread)
    return crystals


def _reals_or_nan(words: list[str]) -> np.ndarray:
    try:
        return np.fromiter(map(float, words), np.float64, len(words))
    except ValueError:
        return np.array([real(word) for word in words], dtype=np.float64)  # None becomes NaN


def id_in(frame: str) -> str | None:
    """The id of a frame that cannot be parsed, if it has one."""
    pairs = _PAIR.findall(frame.partition("\n")[0])
    return next((_unquoted(value) for key, value in pairs if key == "id"), None)


def _header(comment: str) -> _Header:
    if not comment.isascii() and ("attice=\u201c" in comment or "\xa0" in comment):
        comment = plain(comment)  # it went through a word processor
    header = _Header(None, _DEFAULT_PROPERTIES, "T T T", {})
    for key, quoted in _PAIR.findall(comment):
        if not quoted:
            continue
        text = _unquoted(quoted)
        name = key.lower()
        if name == "lattice":
            header.lattice = text
        elif name == "properties":
            header.properties = text
        elif name == "pbc":
            header.pbc = text
        elif key == "id" and not text.startswith(_JSON_MARK):
            header.info[key] = text  # 007 is not 7
        else:
            header.info[_unquoted(key)] = _value(text)
    return header


def _unquoted(text: str) -> str:
    if text[0] in "\"'" and text[0] == text[-1] and len(text) > 1:
        text = text[1:-1]
    return re.sub(r'\\(["\\])', r"\1", text) if "\\" in text else text


def _value(text: str) -> Any:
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


def _cell(header: _Header) -> np.ndarray:
    if header.lattice is None:
        return np.zeros((3, 3))
    entries = reals(_list_words(header.lattice), "the lattice")
    if len(entries) != 9:
        raise CGCNNError(f"its Lattice has {len(entries)} numbers. Give all nine.")
    return np.reshape(entries, (3, 3))


def _periodic(pbc: str) -> list[bool]:
    flags = _list_words(pbc)
    if len(flags) == 1:
        flags = [flags[0]] * 3
    if len(flags) != 3 or not all(flag[0] in "TtFf01" for flag in flags):
        raise CGCNNError('its pbc is not three of T and F. Write pbc="T T T" for a crystal.')
    return list(map(_is_true, flags))


def _is_true(flag: str) -> bool:
    return flag[0] in "Tt1"


@lru_cache(maxsize=64)
def _layout(properties: str) -> _Layout:
    fields = properties.split(":")
    if len(fields) % 3 or not all(is_count(count) and int(count) for count in fields[2::3]):
        raise CGCNNError(f"its Properties are not name:type:count. Write {_DEFAULT_PROPERTIES}.")
    columns = {}
    unread = []
    width = 0
    for name, kind, count in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
        is_charge = name.lower() in _NUMBER_COLUMNS and kind == "R"
        if name.lower() in _READ_COLUMNS and not is_charge:
            columns[name.lower()] = slice(width, width + int(count))
        else:
            unread.append(name)
        width += int(count)
    is_plain = columns == {"species": slice(0, 1), "pos": slice(1, 4)}
    return _Layout(columns, width, tuple(unread), is_plain)


def _arrays(body: str, layout: _Layout) -> dict[str, np.ndarray]:
    """The columns that are read, under ASE's names."""
    rows = [line.split() for line in body.removesuffix("\n").split("\n")] if body else []
    check_count(len(rows))
    if min(map(len, rows)) < layout.width:
        raise cut_short(f"an atom's line has fewer than its {layout.width} columns")
    position = layout.first_of(_POSITION_COLUMNS)
    if position is None or not layout.first_of(_SYMBOL_COLUMNS + _NUMBER_COLUMNS):
        raise CGCNNError(f"its Properties lack species or pos. Write {_DEFAULT_PROPERTIES}.")
    arrays = {
        "positions": vectors([row[position] for row in rows], "the coordinates"),
        "numbers": np.array(_atomic_numbers(rows, layout)),
    }
    for name, column in layout.columns.items():
        if name not in _FLAG_COLUMNS + _REAL_COLUMNS + _KIND_COLUMNS:
            continue
        words = [word for row in rows for word in row[column]]
        if name in _FLAG_COLUMNS:
            values = np.array(list(map(_is_true, words)))
        elif name in _KIND_COLUMNS:
            values = np.array(words)
        else:
            values = np.array(reals(words, f"the column {name}"))
        arrays[name] = values if len(words) == len(rows) else values.reshape(len(rows), -1)
    return arrays


def _atomic_numbers(rows: list[list[str]], layout: _Layout) -> list[int]:
    """Beside a column of atomic numbers, the species may be mere names or atom types."""
    symbol_column = layout.first_of(_SYMBOL_COLUMNS)
    number_column = layout.first_of(_NUMBER_COLUMNS)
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
