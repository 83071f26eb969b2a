"""A table of labels or references, as columns of text with an id for each row."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import dropwhile
from lzma import LZMAError
from zipfile import BadZipFile

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import guess_note
from ase_cgcnn.io.sheets import (
    Line,
    Sheet,
    column_key,
    is_row_number,
    is_units_row,
    is_value,
    open_csv,
    open_workbook,
)
from ase_cgcnn.io.text import InputFile, check_size, read_head

# In order of preference, as `column_key` spells them.
ID_NAMES = (
    *("id", "crystal_id", "material_id", "materials_id", "mp_id", "mpid", "cif_id", "structure_id"),
    *("entry_id", "mat_id", "jid", "mbid", "file", "filename", "file_name", "name", "folder"),
    *("cif", "structure", "material", "source", "path"),
)

_HEADER_WITHIN = 50  # rows
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_WORKBOOK_START = b"PK\x03\x04"
# How openpyxl and the unpackers meet what is not a table.
_NOT_A_TABLE = (
    *(OSError, EOFError, ValueError, KeyError, SyntaxError),
    *(BadZipFile, zlib.error, LZMAError),
)

# Names the columns after the id in a table that has no header, given how many there are.
ColumnNamer = Callable[[int], list[str] | None]


@dataclass
class TextTable:
    """A table's cells as they were written, a row for each crystal."""

    source: str
    delimiter: str  # empty for a workbook
    ids: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # where each row is in the file
    columns: dict[str, list[str]] = field(default_factory=dict)  # all but the ids, by header
    notes: list[str] = field(default_factory=list)


def read_table(
    file: InputFile,
    unnamed: ColumnNamer = lambda _: None,
    id_names: Sequence[str] = ID_NAMES,
    source: str | None = None,
) -> TextTable:
    """Read a whole table. Any fault in it is a `CGCNNError` that names the file.

    Args:
        file: CSV, TSV or xlsx.
        unnamed: Names the columns of a table with no header. By default, that is refused.
        id_names: What the column of ids may be called. The header is the first row with one.
        source: How messages name the file, if not by its path.
    """
    table = TextTable(source or str(file), delimiter="")
    try:
        check_size(file)
        head = read_head(file)
        if head.startswith(_OLD_EXCEL_START):
            raise CGCNNError("is an old Excel file. Save it as .xlsx or CSV.")
        open_sheet = open_workbook if head.startswith(_WORKBOOK_START) else open_csv
        sheet = open_sheet(file, partial(_find_header, id_names=id_names))
        table.delimiter = sheet.delimiter
        if sheet.page:
            table.notes.append(guess_note(table.source, sheet.page))
        _fill(table, sheet, unnamed, id_names)
    except CGCNNError as error:
        raise CGCNNError(" ".join([f"{table.source}: {error}", *table.notes])) from None
    except FileNotFoundError:
        raise CGCNNError(f"{table.source}: no such table. Check the path.") from None
    except _NOT_A_TABLE as error:
        raise CGCNNError(
            f"{table.source}: is not a table ({error}). Save it as CSV or .xlsx."
        ) from error
    return table


def _find_header(lines: list[Line], id_names: Sequence[str]) -> Line | None:
    for line in lines[:_HEADER_WITHIN]:
        if _filled(line) > 1 and any(column_key(cell) in id_names for cell in line.cells):
            return line
    return None


def _filled(line: Line) -> int:
    return sum(map(bool, line.cells))


def _fill(table: TextTable, sheet: Sheet, unnamed: ColumnNamer, id_names: Sequence[str]) -> None:
    body = [line for line in sheet.body() if not line.cells[0].startswith("#")]
    if sheet.header:
        header = sheet.header.cells
    else:
        body = list(dropwhile(_is_title, body))
        header = [id_names[0], *_implied_names(body, unnamed, id_names[0], table.delimiter)]

    keys = [column_key(name) for name in header]
    id_column = keys.index(next(name for name in id_names if name in keys))
    kept = [i for i, name in enumerate(header) if keys[i] and not is_row_number(name)]
    kept.remove(id_column)
    table.columns = {header[i]: [] for i in kept}

    for line in body:
        cells = line.cells + [""] * (len(header) - len(line.cells))
        id = cells[id_column]
        if not table.ids and is_units_row(id, cells):
            continue
        _check_all_under_headers(line, keys)
        if not id:
            raise CGCNNError(f"line {line.number} has no id. Give it one, or remove the line.")
        table.ids.append(id)
        table.lines.append(line.number)
        for i in kept:
            table.columns[header[i]].append(cells[i])
    if not table.ids:
        raise CGCNNError(
            f"has no rows. Give a header with a column `{id_names[0]}`, then a row a crystal."
        )


def _check_all_under_headers(line: Line, keys: list[str]) -> None:
    for i, cell in enumerate(line.cells[1:], start=1):  # the first may be a row number
        if cell and (i >= len(keys) or not keys[i]):
            raise CGCNNError(
                f"line {line.number} has a value, {cell[:30]!r}, under no header. Name every "
                "column; if numbers have decimal commas, put semicolons between columns."
            )


def _is_title(line: Line) -> bool:
    return _filled(line) < 2 and (len(line.cells) < 2 or not is_value(line.cells[-1]))


def _implied_names(
    body: list[Line], unnamed: ColumnNamer, id_name: str, delimiter: str
) -> list[str]:
    """For the columns after the first, in a table where no header was found."""
    width = max((i for line in body for i, cell in enumerate(line.cells) if cell), default=0)
    names = unnamed(width) if width else None
    second_cells = [line.cells[1] for line in body if len(line.cells) > 1]
    has_header = bool(second_cells) and not (
        is_value(second_cells[0]) or second_cells[0] in second_cells[1:]
    )
    # `a,1,5` may be two labels or one with a decimal comma, unless another number has a point.
    has_point = any("." in cell for line in body for cell in line.cells[1:])
    is_ambiguous = width > 1 and delimiter == "," and not has_point
    is_ragged = width > 1 and any(len(line.cells) <= width for line in body)
    if names is None or has_header or is_ambiguous or is_ragged:
        shown = ", ".join(body[0].cells[:8]) if body else "nothing"
        raise CGCNNError(
            f"has no column named {id_name} (its first row has {shown}). "
            f"Put a header above the rows, and name the column of crystals `{id_name}`."
        )
    return names
