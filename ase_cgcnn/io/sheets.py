"""Rows of text under a header, from CSV, TSV and xlsx as people save them.

Tables of labels, of references and of structures are all read here. They differ in how their
header is known, which is the caller's `HeaderFinder`.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple
from zipfile import ZipFile

from ase_cgcnn.crystal.labels import is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import CodePage
from ase_cgcnn.io.text import (
    BLOCK,
    InputFile,
    as_number,
    cut_short,
    find_code_page,
    open_lines,
    plain,
    read_bytes,
    too_large,
)
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES, MAX_LINE_BYTES

DELIMITERS = ",;\t|"
SEARCHED_ROWS = 1000  # a table shows what it is within so many rows

_LARGEST_WORKBOOK = 4 * MAX_FILE_BYTES  # unpacked; its XML is several times the text in it
_EXCELS_HINT = re.compile(r'(?i)"?sep=(.)"?[ \t]*\n')
_PADDING = " \t\n\xa0\u2009\u202f\u3000\u200b\ufeff\x1a\0"
_DASHES = re.compile(r"(?i)[\[(]?[-—:=/ ]*[\])]?|#? ?units?:?")
_VALUE_WORDS = ("train", "val", "test", "true", "false")


class Line(NamedTuple):
    """A row that is not empty."""

    number: int  # where it ends in its file, counted from 1
    cells: list[str]


HeaderFinder = Callable[[list[Line]], Line | None]  # takes the first rows


@dataclass
class Sheet:
    """A table whose header has been looked for."""

    header: Line | None
    first_lines: list[Line]  # among which it was looked for; the last may be cut off
    lines: Iterable[Line]  # all of them, which can be gone through once
    delimiter: str = ""  # empty for a workbook
    page: CodePage | None = None  # if its text is not Unicode

    def body(self) -> Iterator[Line]:
        """The rows under the header, without its repeats where tables are joined end to end."""
        start, names = self.header or (0, [])
        for key, count in Counter(map(column_key, names)).items():
            if key and count > 1:
                raise CGCNNError(f"has two columns named {key}. Rename or remove one.")
        return (line for line in self.lines if line.number > start and line.cells != names)


def column_key(header: str) -> str:
    """A header without the differences of case and spacing that people make."""
    return re.sub(r"[\s-]+", "_", header.strip(" #").lower())


def is_row_number(header: str) -> bool:
    """pandas and R give their row numbers no header, and pandas then makes one up."""
    return not header or bool(re.fullmatch(r"(?i)unnamed: \d+(\.\d+)?", header))


def is_units_row(id: str, cells: list[str]) -> bool:
    """Whether a row just under the header gives units, or is a rule, and is not a crystal's."""
    return bool(_DASHES.fullmatch(id)) and not any(
        is_value(cell) and not _DASHES.fullmatch(cell) for cell in cells
    )


def is_value(cell: str) -> bool:
    """Whether this is plainly a label, and not a header or a unit."""
    return (
        as_number(cell.replace(",", ".")) is not None
        or (cell != "" and is_missing(cell))
        or cell.lower() in _VALUE_WORDS
        or bool(re.match(r"\[[\[\s]*[-+]?[\d.]+[\s,]", cell))
    )


def open_csv(file: InputFile, find_header: HeaderFinder, verbatim: bool = False) -> Sheet:
    """Find the delimiter and the header. The rows are read only as they are asked for.

    Args:
        file: Text in any encoding, with one of `DELIMITERS` or spaces between its columns.
        find_header: Is tried with each delimiter, and the widest header wins.
        verbatim: For cells that hold whole files. Quotes must pair up, and typographic ones and
            dashes stay as they are.
    """
    page = find_code_page(file)
    with open_lines(file, page) as text:
        start = text.read(BLOCK)

    def read_lines(delimiter: str) -> Iterator[Line]:
        with open_lines(file, page) as text:
            yield from _split(text, delimiter, verbatim, strict=verbatim)

    def sheet_with(delimiter: str) -> Sheet:
        lines = _split(io.StringIO(start), delimiter, verbatim, strict=False)
        first = list(islice(lines, SEARCHED_ROWS))
        return Sheet(find_header(first), first, read_lines(delimiter), delimiter, page)

    if hint := _EXCELS_HINT.match(start):
        return sheet_with(hint[1])
    present = [delimiter for delimiter in DELIMITERS if delimiter in start]
    best = max(map(sheet_with, present or ","), key=_fit)
    return best if best.header or _split_rows(best) else sheet_with(" ")


def open_workbook(file: InputFile, find_header: HeaderFinder) -> Sheet:
    """The one visible sheet of an xlsx file that has a header, or else its only sheet."""
    from openpyxl import load_workbook

    data = io.BytesIO(read_bytes(file))
    if sum(part.file_size for part in ZipFile(data).infolist()) > _LARGEST_WORKBOOK:
        raise too_large()
    sheets = {}
    for sheet in load_workbook(data, read_only=True, data_only=True).worksheets:
        if sheet.sheet_state != "visible":
            continue
        sheet.reset_dimensions()
        rows = (["" if v is None else plain(str(v)).strip() for v in row] for row in sheet.values)
        if lines := [Line(number, row) for number, row in enumerate(rows, start=1) if any(row)]:
            sheets[sheet.title] = Sheet(find_header(lines), lines, lines)
    usable = [name for name in sheets if sheets[name].header] or list(sheets)
    if len(usable) > 1:
        raise CGCNNError(f"has several sheets ({', '.join(usable)}). Keep one, or save it as CSV.")
    return sheets[usable[0]] if usable else Sheet(None, [], [])


def _fit(sheet: Sheet) -> tuple[int, int, bool]:
    """How well its delimiter suits a text. In a tie, the commas are decimal ones."""
    columns = len(sheet.header.cells) if sheet.header else 0
    return columns, _split_rows(sheet), sheet.delimiter != ","


def _split_rows(sheet: Sheet) -> int:
    return sum(len(line.cells) > 1 for line in sheet.first_lines)


def _split(text: Iterable[str], delimiter: str, verbatim: bool, strict: bool) -> Iterator[Line]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    row_size = 0

    def bounded() -> Iterator[str]:
        nonlocal row_size
        for line in text:
            row_size += len(line)
            if row_size > MAX_LINE_BYTES or line.count(delimiter) > MAX_LINE_BYTES // 8:
                raise CGCNNError(
                    f"has a row longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                    "Check that its quotes are closed."
                )
            if not reader.line_num and _EXCELS_HINT.match(line):
                line = ""
            yield line if verbatim else plain(line).replace("\0", "")

    reader = csv.reader(
        bounded(), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict
    )
    try:
        for row in reader:
            row_size = 0
            # The first line of a POSCAR may be blank.
            cells = [cell if verbatim and "\n" in cell else cell.strip(_PADDING) for cell in row]
            if any(cells):
                yield Line(reader.line_num, cells)
    except csv.Error as error:
        raise cut_short(f"its quotes do not pair up at line {reader.line_num:,}") from error
