"""Rows without structures: dicts, JSON Lines and CSV."""

import json
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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
_LINE_END = "\r\n"


def format_rows(table: ResultTable, _model: Model) -> list[Row]:
    """With None in any of the user's columns that a row lacks."""
    names = [name for name in table.cells if name != "id"]
    columns = [table.cells[name] for name in names]
    own = dict.fromkeys(table.label_kinds())
    return [
        dict(zip(names, cells, strict=True)) | own | labels
        for labels, *cells in zip(table.labels, *columns, strict=True)
    ]


def format_json(table: ResultTable, model: Model) -> list[str]:
    return [json.dumps(row).removeprefix("{") for row in format_rows(table, model)]


@contextmanager
def write_json(path: Path, _context: Context) -> Iterator[WriteRow]:
    with open_text(path) as file:
        yield lambda id, rest: file.write(f'{{"id": {json.dumps(id)}, {rest}\n')


def format_csv(table: ResultTable, _model: Model) -> list[tuple[str, dict[str, str]]]:
    """Each row's usual cells as one text, and the user's own by name."""
    templates = []
    columns = []
    for name, kind in table.kinds.items():
        numbers = table.predictions.columns.get(name)
        if kind == "number" and numbers is not None and not np.isnan(table.numbers(name)).any():
            templates.append("%.6g")  # as `csv_cell` has it, but for the whole row at once
            columns.append(numbers.tolist())
        elif name != "id":
            templates.append("%s")
            columns.append(_cells(table.cells[name]))
    template = ",".join(templates)
    usual = [template % cells for cells in zip(*columns, strict=True)]
    own = [{name: _own_cell(value) for name, value in row.items()} for row in table.labels]
    return list(zip(usual, own, strict=True))


@contextmanager
def write_csv(path: Path, context: Context) -> Iterator[WriteRow]:
    """One of the user's columns may first occur in a late row. The file is then widened."""
    usual = len(context.kinds)
    own: list[str] = []
    rows_by_width: Counter[int] = Counter()

    def write(id: str, formatted: tuple[str, dict[str, str]]) -> None:
        if len(context.kinds) > usual + len(own):
            own[:] = list(context.kinds)[usual:]
        if not rows_by_width:
            file.write(_header(context))
        text, labels = formatted
        cells = [_cell(id), text, *[labels.get(name, "") for name in own]]
        file.write(",".join(cells) + _LINE_END)
        rows_by_width[usual + len(own)] += 1

    with open_text(path) as file:
        yield write
        if not rows_by_width:
            file.write(_header(context))
    if rows_by_width and min(rows_by_width) < len(context.kinds):
        _widen(path, context, rows_by_width)


def _widen(path: Path, context: Context, rows_by_width: Counter[int]) -> None:
    """Write the file again under the final header, with empty cells after the early rows."""
    end = _LINE_END.encode()
    with tempfile.TemporaryFile(dir=path.parent) as narrow, path.open("r+b") as file:
        shutil.copyfileobj(file, narrow)
        narrow.seek(0)
        records = _records(narrow)
        next(records)
        file.seek(0)
        file.write(_header(context).encode(errors="backslashreplace"))
        for width, rows in rows_by_width.items():
            padding = b"," * (len(context.kinds) - width)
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


def _header(context: Context) -> str:
    return ",".join(map(_cell, context.kinds)) + _LINE_END


def _cell(value: Any) -> str:
    text = csv_cell(value)
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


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
    """The user's numbers keep all their digits."""
    return _cell(value) if isinstance(value, str) else str(value)
