"""CSV, TSV and xlsx as people save them, as columns of text under a header."""

import csv
import io
import re
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from lzma import LZMAError
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

from ase_cgcnn.crystal.labels import is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import guess_note
from ase_cgcnn.io.text import (
    InputFile,
    as_number,
    code_page_of,
    decode,
    plain,
    read_bytes,
    too_large,
)
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

DELIMITERS = ",;\t|"
# In order of preference, as `column_key` spells them.
ID_NAMES = (
    *("id", "crystal_id", "material_id", "materials_id", "mp_id", "mpid", "cif_id", "structure_id"),
    *("entry_id", "mat_id", "jid", "mbid", "file", "filename", "file_name", "name", "folder"),
    *("cif", "structure", "material", "source", "path"),
)

_HEADER_WITHIN = 50  # rows
_SAMPLE = 50_000  # characters from which the delimiter is told
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_LARGEST_WORKBOOK = 4 * MAX_FILE_BYTES  # unpacked; its XML is several times the text in it
_DASHES = re.compile(r"(?i)[\[(]?[-—:=/ ]*[\])]?|#? ?units?:?")
_VALUE_WORDS = ("train", "val", "test", "true", "false")
# How openpyxl, csv and the unpackers meet what is not a table.
_NOT_A_TABLE = (
    *(OSError, EOFError, ValueError, KeyError, SyntaxError),
    *(csv.Error, BadZipFile, zlib.error, LZMAError),
)

# Names the columns after the id in a table that has no header, given how many there are.
ColumnNamer = Callable[[int], list[str] | None]


class _Line(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class TextTable:
    """A table's cells as they were written, a row for each crystal."""

    source: str
    delimiter: str  # empty for a workbook
    ids: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)  # where each row is in the file
    columns: dict[str, list[str]] = field(default_factory=dict)  # all but the ids, by header
    notes: list[str] = field(default_factory=list)


def column_key(header: str) -> str:
    """A header without the differences of case and spacing that people make."""
    return re.sub(r"[\s-]+", "_", header.strip(" #").lower())


def is_row_number(header: str) -> bool:
    """pandas and R give their row numbers no header, and pandas then makes one up."""
    return not header or bool(re.fullmatch(r"(?i)unnamed: \d+(\.\d+)?", header))


def is_units_row(id: str, cells: list[str]) -> bool:
    """Whether a row just under the header gives units, or is a rule, and is not a crystal's."""
    return bool(_DASHES.fullmatch(id)) and not any(
        _is_value(cell) and not _DASHES.fullmatch(cell) for cell in cells
    )


def read_table(
    file: InputFile,
    unnamed: ColumnNamer = lambda _: None,
    id_names: Sequence[str] = ID_NAMES,
    source: str | None = None,
) -> TextTable:
    """Find the header, which has one of `id_names`, and the rows under it.

    `source` is how messages name the file, if not by its path.
    """
    table = TextTable(source or str(file), delimiter="")
    try:
        data = read_bytes(file)
        if data.startswith(_OLD_EXCEL_START):
            raise CGCNNError("is an old Excel file. Save it as .xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            lines = _sheet_lines(data, id_names)
        else:
            text = plain(decode(data))
            lines, table.delimiter = _text_lines(text, id_names)
            if page := code_page_of(data):
                table.notes.append(guess_note(table.source, page))
        _fill(table, lines, unnamed, id_names)
    except CGCNNError as error:
        raise CGCNNError(" ".join([f"{table.source}: {error}", *table.notes])) from None
    except FileNotFoundError:
        raise CGCNNError(f"{table.source}: no such table. Check the path.") from None
    except _NOT_A_TABLE as error:
        raise CGCNNError(
            f"{table.source}: is not a table ({error}). Save it as CSV or .xlsx."
        ) from error
    return table


def _sheet_lines(data: bytes, id_names: Sequence[str]) -> list[_Line]:
    from openpyxl import load_workbook

    if sum(part.file_size for part in ZipFile(io.BytesIO(data)).infolist()) > _LARGEST_WORKBOOK:
        raise too_large()
    sheets = {}
    for sheet in load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()
        lines = [
            _Line(number, ["" if value is None else str(value) for value in values])
            for number, values in enumerate(sheet.values, start=1)
        ]
        if lines := _tidied(lines):
            sheets[sheet.title] = lines
    with_header = [name for name in sheets if _find_header(sheets[name], id_names) is not None]
    usable = with_header or list(sheets)
    if len(usable) > 1:
        raise CGCNNError(f"has several sheets ({', '.join(usable)}). Keep one, or save it as CSV.")
    return sheets[usable[0]] if usable else []


def _text_lines(text: str, id_names: Sequence[str]) -> tuple[list[_Line], str]:
    """The rows, and the delimiter that they were split at."""
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=\n)', text, re.IGNORECASE):  # Excel's
        return _split(text[hint.end() :], hint[1]), hint[1]
    sample = text[:_SAMPLE]
    fits = {delimiter: _fit(sample, delimiter, id_names) for delimiter in DELIMITERS}
    delimiter = max(fits, key=fits.__getitem__)
    if not fits[delimiter].split_rows:
        delimiter = " "
    return _split(text, delimiter), delimiter


class _Fit(NamedTuple):
    """How well a delimiter suits a text. The greatest wins."""

    finds_header: bool
    split_rows: int
    is_not_comma: bool  # in a tie, the commas are decimal ones


def _fit(sample: str, delimiter: str, id_names: Sequence[str]) -> _Fit:
    lines = _split(sample, delimiter) if delimiter in sample else []
    return _Fit(
        finds_header=_find_header(lines, id_names) is not None,
        split_rows=len([line for line in lines if len(line.cells) > 1]),
        is_not_comma=delimiter != ",",
    )


def _split(text: str, delimiter: str) -> list[_Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return _tidied([_Line(reader.line_num, cells) for cells in reader])


def _tidied(lines: list[_Line]) -> list[_Line]:
    """With no space around cells, and no empty rows."""
    stripped = (
        _Line(line.number, [plain(cell).replace("\0", "").strip() for cell in line.cells])
        for line in lines
    )
    return [line for line in stripped if any(line.cells)]


def _filled(cells: list[str]) -> int:
    return len([cell for cell in cells if cell])


def _find_header(lines: list[_Line], id_names: Sequence[str]) -> int | None:
    for i, line in enumerate(lines[:_HEADER_WITHIN]):
        if _filled(line.cells) > 1 and any(column_key(cell) in id_names for cell in line.cells):
            return i
    return None


def _fill(
    table: TextTable, lines: list[_Line], unnamed: ColumnNamer, id_names: Sequence[str]
) -> None:
    header_index = _find_header(lines, id_names)
    body = lines if header_index is None else lines[header_index + 1 :]
    body = [line for line in body if not line.cells[0].startswith("#")]
    if header_index is None:
        while body and _is_title(body[0].cells):
            body.pop(0)
        header = [id_names[0], *_implied_names(body, unnamed, id_names[0], table.delimiter)]
    else:
        header = lines[header_index].cells

    keys = [column_key(name) for name in header]
    twice = [key for key, count in Counter(keys).items() if key and count > 1]
    if twice:
        raise CGCNNError(f"has two columns named {twice[0]}. Rename or remove one.")
    id_column = keys.index(next(name for name in id_names if name in keys))
    kept = [i for i, name in enumerate(header) if keys[i] and not is_row_number(name)]
    kept.remove(id_column)
    table.columns = {header[i]: [] for i in kept}

    for line in body:
        if line.cells == header:
            continue  # tables joined end to end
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


def _check_all_under_headers(line: _Line, keys: list[str]) -> None:
    for i, cell in enumerate(line.cells[1:], start=1):  # the first may be a row number
        if cell and (i >= len(keys) or not keys[i]):
            raise CGCNNError(
                f"line {line.number} has a value, {cell[:30]!r}, under no header. Name every "
                "column; if numbers have decimal commas, put semicolons between columns."
            )


def _is_title(cells: list[str]) -> bool:
    return _filled(cells) < 2 and (len(cells) < 2 or not _is_value(cells[-1]))


def _is_value(cell: str) -> bool:
    """Whether this is plainly a label, and not a header or a unit."""
    return (
        as_number(cell.replace(",", ".")) is not None
        or (cell != "" and is_missing(cell))
        or cell.lower() in _VALUE_WORDS
        or bool(re.match(r"\[[\[\s]*[-+]?[\d.]+[\s,]", cell))
    )


def _implied_names(
    body: list[_Line], unnamed: ColumnNamer, id_name: str, delimiter: str
) -> list[str]:
    """For the columns after the first, in a table where no header was found."""
    width = max((i for line in body for i, cell in enumerate(line.cells) if cell), default=0)
    names = unnamed(width) if width else None
    second_cells = [line.cells[1] for line in body if len(line.cells) > 1]
    has_header = bool(second_cells) and not (
        _is_value(second_cells[0]) or second_cells[0] in second_cells[1:]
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
