"""CSV, TSV and xlsx as people save them, as rows of text under a header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from ase_cgcnn.crystal.labels import is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import as_number, decode, plain, read_bytes, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

# In order of preference, as `column_key` spells them.
_ID_NAMES = (
    *("id", "crystal_id", "material_id", "materials_id", "mp_id", "mpid", "cif_id", "structure_id"),
    *("file", "filename", "file_name", "name", "cif", "structure", "material", "source", "path"),
)
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50

Row = tuple[int, list[str]]  # its line number and cells


@dataclass
class Table:
    path: Path
    ids: list[str]
    lines: list[int]
    columns: dict[str, list[str]]  # every column but the ids, by its header
    delimiter: str  # empty for a workbook


def column_key(header: str) -> str:
    return re.sub(r"[\s-]+", "_", header.strip(" #").lower())


def read_table(path: Path, unnamed: Callable[[int], list[str] | None]) -> Table:
    """`unnamed(n)` names the n columns after the id of a table that has no header, if it may."""
    try:
        data = read_bytes(path)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise CGCNNError("is an old Excel file. Save it as .xlsx or CSV.")
        rows, delimiter = (_sheet_rows(data), "") if data.startswith(b"PK") else _text_rows(data)
        return _tabulate(path, rows, delimiter, unnamed)
    except CGCNNError as error:
        raise CGCNNError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise CGCNNError(f"{path}: no such table. Check the path.") from None
    except (OSError, EOFError, ValueError, KeyError, SyntaxError, csv.Error, BadZipFile) as error:
        raise CGCNNError(f"{path}: is not a table ({error}). Save it as CSV or .xlsx.") from error


def _sheet_rows(data: bytes) -> list[Row]:
    from openpyxl import load_workbook

    if (
        sum(member.file_size for member in ZipFile(io.BytesIO(data)).infolist())
        > 4 * MAX_FILE_BYTES
    ):
        raise too_large()
    sheets = {}
    for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        sheet.reset_dimensions()
        cells = (["" if v is None else str(v) for v in row] for row in sheet.values)
        if sheet.sheet_state == "visible" and (rows := _tidy(list(enumerate(cells, start=1)))):
            sheets[sheet.title] = rows
    usable = {name: rows for name, rows in sheets.items() if _header_at(rows) is not None} or sheets
    if len(usable) > 1:
        raise CGCNNError(f"has several sheets ({', '.join(usable)}). Keep one, or save it as CSV.")
    return next(iter(usable.values()), [])


def _text_rows(data: bytes) -> tuple[list[Row], str]:
    text = plain(decode(data))
    declared = re.match(r'"?sep=(.)"?[ \t]*\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]

    def split(part: str, delimiter: str) -> list[Row]:
        reader = csv.reader(
            io.StringIO(part), delimiter=delimiter, skipinitialspace=delimiter != "\t"
        )
        return _tidy([(reader.line_num, cells) for cells in reader])

    sample = text[:50_000]

    @cache
    def fitness(delimiter: str) -> tuple[bool, int, bool]:
        rows = split(sample, delimiter) if delimiter in sample else []
        # With a tie, the commas are decimal ones.
        return _header_at(rows) is not None, sum(len(c) > 1 for _, c in rows), delimiter != ","

    delimiter = declared[1] if declared else max(_DELIMITERS, key=fitness)
    if not fitness(delimiter)[1]:
        delimiter = " "
    return split(text, delimiter), delimiter


def _tidy(rows: list[Row]) -> list[Row]:
    stripped = (
        (line, [plain(cell).replace("\0", "").strip() for cell in cells]) for line, cells in rows
    )
    return [(line, cells) for line, cells in stripped if any(cells)]


def _header_at(rows: list[Row]) -> int | None:
    for at, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
        if sum(map(bool, cells)) > 1 and any(column_key(cell) in _ID_NAMES for cell in cells):
            return at
    return None


def _tabulate(
    path: Path, rows: list[Row], delimiter: str, unnamed: Callable[[int], list[str] | None]
) -> Table:
    at = _header_at(rows)
    body = [row for row in rows[0 if at is None else at + 1 :] if not row[1][0].startswith("#")]
    if at is not None:
        header = rows[at][1]
    else:
        while (
            body
            and sum(map(bool, body[0][1])) < 2
            and not _is_value(body[0][1][-1], len(body[0][1]))
        ):
            body.pop(0)  # a title
        header = _implied_header(body, unnamed)
    keys = [column_key(cell) for cell in header]
    id_column = keys.index(next(name for name in _ID_NAMES if name in keys))
    twice = [key for key, count in Counter(keys).items() if key and count > 1]
    if twice:
        raise CGCNNError(f"has two columns named {twice[0]}. Rename or remove one.")

    # A first column with no name is a row number, as pandas and R write it.
    named = [at for at, key in enumerate(keys) if key and at != id_column and key != "unnamed:_0"]
    table = Table(path, [], [], {header[at]: [] for at in named}, delimiter)
    for line, cells in body:
        if cells == header:
            continue  # tables joined end to end
        stray = [c for at, c in enumerate(cells) if c and at and (at >= len(keys) or not keys[at])]
        if stray:
            raise CGCNNError(
                f"line {line} has a value, {stray[0][:30]!r}, under no header. Name every column; "
                "if numbers have decimal commas, put semicolons between columns."
            )
        cells = cells + [""] * (len(keys) - len(cells))
        if not cells[id_column]:
            if not table.ids and not any(map(_is_value, cells)):
                continue  # units under the header
            raise CGCNNError(f"line {line} has no id. Give it one, or remove the line.")
        table.ids.append(cells[id_column])
        table.lines.append(line)
        for at in named:
            table.columns[header[at]].append(cells[at])
    if not table.ids:
        raise CGCNNError("has no rows. Give a header with an `id` column, then a row a crystal.")
    return table


def _is_value(cell: str, width: int = 2) -> bool:
    return width > 1 and (
        as_number(cell.replace(",", ".")) is not None
        or (is_missing(cell) and bool(cell))
        or cell.lower() in ("train", "val", "test", "true", "false")
    )


def _implied_header(body: list[Row], unnamed: Callable[[int], list[str] | None]) -> list[str]:
    width = max((at for _, cells in body for at, cell in enumerate(cells) if cell), default=0)
    names = unnamed(width) if width else None
    first, later = (body[0][1][1:2] if body else []), [c[1] for _, c in body[1:] if len(c) > 1]
    has_header = first and not _is_value(first[0]) and first[0] not in later
    if names is None or has_header:
        shown = ", ".join(body[0][1][:8]) if body else "nothing"
        raise CGCNNError(
            f"has no column named id (its first row has {shown}). "
            "Put a header above the rows, and name the column of crystals `id`."
        )
    return ["id", *names]
