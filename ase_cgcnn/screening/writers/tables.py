"""Rows without structures: dicts, JSON Lines and CSV."""

import json
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.outputs import csv_cell, open_text
from ase_cgcnn.screening.entries import Context
from ase_cgcnn.screening.table import ResultTable

WriteRow = Callable[[str, Any], object]  # takes an id, and what `format` made of its row

_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_SIGNED_NUMBER = re.compile(r"[-+](?:[\d.,]+(?:[eEdD][-+]?\d+)?|inf|-)?")  # or a dash for none
_LINE_END = "\r\n"


def format_rows(table: ResultTable, _model: Model) -> list[Row]:
    """With None in any of the user's columns that a row lacks."""
    names = [name for name in table.kinds if name != "id"]
    columns = [table.values(name) for name in names]
    own = dict.fromkeys(table.label_kinds())
    return [
        dict(zip(names, cells, strict=True)) | own | labels
        for labels, *cells in zip(table.labels, *columns, strict=True)
    ]


def format_json(table: ResultTable, model: Model) -> list[str]:
    """Each row's text after its id."""
    texts = []
    for i, row in enumerate(format_rows(table, model)):
        if numerals := table.numerals(i):
            pairs = [
                f"{json.dumps(name)}: {numerals.get(name) or json.dumps(value)}"
                for name, value in row.items()
            ]
            texts.append(", ".join(pairs) + "}")
        else:
            texts.append(json.dumps(row).removeprefix("{"))
    return texts


@contextmanager
def write_json(path: Path, _context: Context) -> Iterator[WriteRow]:
    with open_text(path) as file:
        yield lambda id, rest: file.write(f'{{"id": {json.dumps(id)}, {rest}\n')


def format_csv(table: ResultTable, _model: Model) -> list[tuple[str, dict[str, str]]]:
    """Each row's usual cells as one text, and the user's own by name."""
    names = [name for name in table.kinds if name != "id"]
    parts = []
    for are_numbers, group in groupby(names, key=lambda name: table.kinds[name] == "number"):
        if are_numbers:
            parts.append(_number_cells(np.array([table.numbers(name) for name in group]).T))
        else:
            parts += [_cells(table.values(name)) for name in group]
    usual = [",".join(cells) for cells in zip(*parts, strict=True)]
    labels = table.written_labels()
    own = [{name: _own_cell(value) for name, value in row.items()} for row in labels]
    return list(zip(usual, own, strict=True))


@contextmanager
def write_csv(path: Path, context: Context) -> Iterator[WriteRow]:
    """One of the user's columns may first occur in a late row. The file is then widened."""
    usual = len(context.kinds)
    columns: dict[str, object] = {}  # only its keys, which keep their order
    rows_by_width: Counter[int] = Counter()

    def write(id: str, formatted: tuple[str, dict[str, str]]) -> None:
        text, labels = formatted
        columns.update(context.kinds)
        columns.update(labels)
        if not rows_by_width:
            file.write(_header(columns))
        cells = [_cell(id), text, *[labels.get(name, "") for name in list(columns)[usual:]]]
        file.write(",".join(cells) + _LINE_END)
        rows_by_width[len(columns)] += 1

    with open_text(path) as file:
        yield write
        columns.update(context.kinds)
        if not rows_by_width:
            file.write(_header(columns))
    if rows_by_width and min(rows_by_width) < len(columns):
        _widen(path, list(columns), rows_by_width)


def _widen(path: Path, columns: list[str], rows_by_width: Counter[int]) -> None:
    """Write the file again under the final header, with empty cells after the early rows."""
    end = _LINE_END.encode()
    with tempfile.TemporaryFile(dir=path.parent) as narrow, path.open("r+b") as file:
        shutil.copyfileobj(file, narrow)
        narrow.seek(0)
        records = _records(narrow)
        next(records)
        file.seek(0)
        file.write(_header(columns).encode(errors="backslashreplace"))
        for width, rows in rows_by_width.items():
            padding = b"," * (len(columns) - width)
            for _ in range(rows):
                file.write(next(records).removesuffix(end) + padding + end)


def _records(file: BinaryIO) -> Iterator[bytes]:
    """A line break within quotes ends no record."""
    record = b""
    for line in file:
        record += line
        if record.count(b'"') % 2 == 0:
            yield record
            record = b""


def _header(columns: Iterable[str]) -> str:
    return ",".join(map(_cell, columns)) + _LINE_END


def _cell(value: Any) -> str:
    return _quoted(csv_cell(value))


def _quoted(text: str) -> str:
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _number_cells(numbers: np.ndarray) -> list[str]:
    """As `csv_cell` writes them, but a row of neighbouring columns at a time."""
    template = ",".join(["%.6g"] * numbers.shape[1])
    return [(template % tuple(row)).replace("nan", "") for row in numbers.tolist()]


def _cells(values: Iterable[Any]) -> list[str]:
    """Most text columns repeat one value, such as the source."""
    cells = []
    previous = None
    cell = ""
    for value in values:
        if value != previous:
            previous = value
            cell = _cell(value)
        cells.append(cell)
    return cells


def _own_cell(value: Label) -> str:
    """The user's numbers keep all their digits, and their sign starts no formula."""
    if not isinstance(value, str):
        return str(value)
    return _quoted(value) if _SIGNED_NUMBER.fullmatch(value) else _cell(value)
