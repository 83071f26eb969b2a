"""From the text in a table's cells to numbers, truth values, vectors and classes."""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.labels import as_tensor, is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.sheets import column_key
from ase_cgcnn.io.tables import TextTable
from ase_cgcnn.io.text import as_number, is_serial_number, plain
from ase_cgcnn.properties import PROPERTIES

_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_MISSING_AMONG_NUMBERS = ("na", "none", "n.a.", "missing")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([,.' ])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?")
_FULL_WIDTH = re.compile("[０-９]")
_CODE = re.compile(r"(?=\D*+\d)(?=[^A-Za-z]*+[A-Za-z])[\w-]++", re.ASCII)
_LIST_OF_NUMBERS = re.compile(r"\[(?:[-+.,\d\s()\[\]eE]|nan)++(?<=\])")
_LONGEST_VECTOR = 20_000  # characters
_LONGEST_SYMBOL = 2  # `Co` and `CO` are two classes, though `Metal` and `METAL` are one

Numbers = dict[str, float | None]  # each distinct cell's value; None if it is no number


def label_name(header: str) -> str:
    """`Band Gap` is the known property `band_gap`. Other headers stay as they are."""
    key = column_key(header)
    return key if key in PROPERTIES or key == "split" else header


def is_code(cell: str) -> bool:
    """Whether this has digits and yet is plainly a name, as `007` and `A7` are."""
    return is_serial_number(cell) or (bool(_CODE.fullmatch(cell)) and as_number(cell) is None)


def cell_value(cell: str, delimiter: str) -> Label | np.ndarray | list[str] | None:
    """One cell, where the rest of its column is not known. A list is for what can be no label."""
    if "." in cell and (number := as_number(cell)) is not None:  # as most cells are
        return number
    text = plain(unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.search(cell) else cell).strip()
    if is_missing(text) or text in ("inf", "-inf"):
        return None
    if is_serial_number(text):
        return cell
    if _WHOLE.fullmatch(text):
        return int(text)
    if _DECIMAL_COMMA.fullmatch(text) and (delimiter == ";" or not _GROUPED.fullmatch(text)):
        text = text.replace(",", ".")
    if (number := as_number(text)) is not None:
        return number
    if text.startswith("[") and (vector := _as_vector(text)) is not None:
        return vector
    return [cell] if _LIST_OF_NUMBERS.fullmatch(text) else _TRUTH.get(text.lower(), cell)


def column_values(table: TextTable, header: str) -> list[Label | np.ndarray | None]:
    """A column as truth values, numbers, vectors or text, whichever all of its cells are."""
    cells = table.columns[header]
    present = {cell for cell in cells if not is_missing(cell)}
    if any(as_number(cell.replace(",", ".")) is not None for cell in present):
        present = {cell for cell in present if cell.lower() not in _MISSING_AMONG_NUMBERS}
    values: Mapping[str, Label | np.ndarray | None]
    if all(cell.lower() in _TRUTH for cell in present):
        values = {cell: _TRUTH[cell.lower()] for cell in present}
    elif label_name(header) not in PROPERTIES and any(map(is_serial_number, present)):
        values = {cell: cell for cell in present}
    else:
        values = (
            _as_numbers(table, header, present)
            or _as_vectors(table, header, present)
            or _as_classes(table, header, present)
        )
    return [values.get(cell) for cell in cells]


def _as_vector(cell: str) -> np.ndarray | None:
    """From `[1, 2]`, `(1, 2)`, `1 2`, or `[[1. 2.] [3. 4.]]` as NumPy prints a matrix."""
    if len(cell) > _LONGEST_VECTOR:
        return None
    text = re.sub(r"\bnp\.(?:float|int)\d*\(([^()]*)\)", r"\1", cell)
    text = text.replace("(", "[").replace(")", "]")
    if not text.startswith("["):
        if "," in text or len(text.split()) < 2:
            return None
        text = f"[{text}]"
    tokens: list[str] = []
    for token in re.findall(r"[\[\]]|[^\[\]\s,;]+", text):
        if tokens and tokens[-1] != "[" and token != "]":
            tokens.append(",")
        if token in "[]":
            tokens.append(token)
        elif (number := as_number(token)) is not None:
            tokens.append(repr(number))
        elif token.lower() in ("nan", "none", "null"):
            tokens.append("null")
        else:
            return None
    try:
        return as_tensor(json.loads("".join(tokens)))
    except (ValueError, RecursionError):
        return None


def _as_vectors(table: TextTable, header: str, present: set[str]) -> dict[str, np.ndarray | None]:
    """Empty unless every cell is a vector. One that is in brackets but unreadable is None."""
    vectors = {cell: _as_vector(cell) for cell in present}
    odd = [cell for cell in table.columns[header] if cell in vectors and vectors[cell] is None]
    if not odd or all(re.match(r"\[[\[\s]*[-+.\d]", cell) for cell in present):
        return vectors
    if len(odd) < len(vectors) / 2:
        raise _refusal(table, header, odd[0], "among vectors. Write one like [1, 2], or NA.")
    return {}


def _as_classes(table: TextTable, header: str, present: set[str]) -> dict[str, str]:
    """Refuses a column that is meant to be numbers."""
    cells = [cell for cell in table.columns[header] if cell in present]
    readings = (_read_with(".", present), _read_with(",", present))
    numbers = min(readings, key=lambda reading: list(reading.values()).count(None))
    odd = [cell for cell in cells if numbers[cell] is None]
    is_known_number = column_key(header) in PROPERTIES.keys() - {"is_metal"}
    if is_known_number or len(odd) < len(cells) / 2:
        reason = "among numbers. Write a number or NA, or leave it empty."
        raise _refusal(table, header, odd[0], reason)

    commonest: dict[str, str] = {}
    spellings = {}
    for cell, _ in Counter(cells).most_common():
        key = unicodedata.normalize("NFKC", cell)  # macOS keeps an accent apart from its letter
        key = key.casefold() if len(key) > _LONGEST_SYMBOL else key
        spellings[cell] = commonest.setdefault(key, cell)
    return spellings


def _as_numbers(table: TextTable, header: str, present: set[str]) -> Numbers:
    """Empty unless every cell is a number, with one kind of decimal mark."""
    with_point = _read_with(".", present)
    with_comma = _read_with(",", present)
    complete = [reading for reading in (with_point, with_comma) if None not in reading.values()]
    if len(complete) < 2 or with_point == with_comma:
        return complete[0] if complete else {}

    # Every such value looks like 1,234 or 1.234. The rest of the table may show the habit.
    others = (cell for cells in table.columns.values() for cell in cells)
    has_decimal_commas = any(
        _DECIMAL_COMMA.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in others
    )
    unclear = next(
        cell for cell in table.columns[header] if with_point.get(cell) != with_comma.get(cell)
    )
    if "," in unclear and (has_decimal_commas or table.delimiter == ";"):
        return with_comma
    if "," not in unclear and not has_decimal_commas:
        return with_point
    reason = "which may have decimals or thousands. Use a point, and no grouping."
    raise _refusal(table, header, unclear, reason)


def _read_with(decimal_mark: str, cells: set[str]) -> Numbers:
    return {cell: _number(cell, decimal_mark) for cell in cells}


def _number(cell: str, decimal_mark: str) -> float | None:
    # Spreadsheets can write a negative number as (1.5) or 1.5-.
    cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", unicodedata.normalize("NFKC", cell))
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped[1] != decimal_mark:
        cell = cell.replace(grouped[1], "")
    if decimal_mark == "," and "." in cell:
        return None
    return as_number(cell.replace(decimal_mark, "."))


def _refusal(table: TextTable, header: str, cell: str, reason: str) -> CGCNNError:
    line = table.lines[table.columns[header].index(cell)]
    return CGCNNError(f"{table.source}: line {line} has {cell[:30]!r} under {header}, {reason}")
