"""CSV and TSV with a column of structures, as CDVAE, MatterGen and pandas write them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import CodePage, guess_code_page, guess_note
from ase_cgcnn.io.containers.rows import (
    SEARCHED_ROWS,
    Row,
    holds_structure,
    is_id_name,
    is_structure_name,
)
from ase_cgcnn.io.items import Note
from ase_cgcnn.io.tables import DELIMITERS, column_key, is_row_number, is_units_row
from ase_cgcnn.io.text import (
    BLOCK,
    InputFile,
    as_number,
    cut_short,
    declared_encoding,
    decode,
    open_lines,
    open_unpacked,
    plain,
    without_packing,
)
from ase_cgcnn.io.values import cell_value, label_name
from ase_cgcnn.runtime.limits import MAX_LINE_BYTES

_SUFFIXES = (".csv", ".tsv", ".tab")
_MOST_COLUMNS = 10_000
_SCANNED_BLOCKS = 64  # for text that is not UTF-8: the first 256 MB


@dataclass(frozen=True)
class Layout:
    """How a table of structures is written."""

    delimiter: str
    header: list[str]
    header_row: int  # counted from 0, among all of the file's rows


def find_layout(file: InputFile, head: bytes) -> Layout | None:
    """None unless the file is a table with structures among its first rows."""
    text = decode(head)
    is_table = without_packing(file.name).lower().endswith(_SUFFIXES)
    first_cells = re.split(f"[{re.escape(DELIMITERS)}]", text.partition("\n")[0])
    names = [cell.strip('" ') for cell in first_cells[:_MOST_COLUMNS]]
    if not is_table and (len(names) < 2 or not any(map(is_structure_name, names))):
        return None
    if re.match(r"(?i)(\s*#.*\n)*+\s*data_\S*\s+[_#l]", text):  # a CIF, whatever its name
        return None
    layouts = [_layout(text, delimiter) for delimiter in DELIMITERS if delimiter in text]
    widest = max(filter(None, layouts), key=lambda layout: len(layout.header), default=None)
    return widest or _layout(text, ",")


def csv_rows(file: InputFile, head: bytes, layout: Layout, source: str) -> Iterator[Row | Note]:
    """Each row after the header, with its numbers, truth values and lists converted."""
    header = layout.header
    keys = [column_key(name) for name in header if name]
    if len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise CGCNNError(f"has two columns named {twice}. Rename or remove one.")
    page = None if declared_encoding(head) else _code_page(file)
    if page:
        yield Note(guess_note(source, page))

    names = list(map(label_name, header))
    has_rows = False
    blank = 0
    with open_lines(file, page) as lines:
        rows = _rows(lines, layout.delimiter, strict=True)
        for row_cells in islice(rows, layout.header_row + 1, None):
            stripped = [cell if "\n" in cell else plain(cell).strip() for cell in row_cells]
            blank = 0 if any(stripped) else blank + 1
            if 0 < blank <= SEARCHED_ROWS or stripped == header:
                continue
            if has_rows or not _is_units(stripped, header):
                has_rows = True
                yield _row(stripped, names, layout.delimiter)


def _layout(text: str, delimiter: str) -> Layout | None:
    """From the first row that has a structure, and the header that lies above it."""
    above: list[list[str]] = []
    try:
        for row_cells in islice(_rows(io.StringIO(text), delimiter, strict=False), SEARCHED_ROWS):
            column = next((i for i, cell in enumerate(row_cells) if holds_structure(cell)), None)
            if column is not None:
                return _with_header(above, column, len(row_cells), delimiter)
            above.append([plain(cell).strip() for cell in row_cells])
    except CGCNNError:
        return None
    # The first structure may be cut off before it shows what it is.
    has_column = above and any(column_key(name) in ("cif", "structure") for name in above[0])
    is_cut_in_a_cell = len(above) > 1 and any(len(cell) > len(text) / 2 for cell in above[-1])
    return Layout(delimiter, above[0], 0) if has_column and is_cut_in_a_cell else None


def _with_header(above: list[list[str]], column: int, width: int, delimiter: str) -> Layout:
    for number, names in enumerate(above):
        is_title = sum(map(bool, names)) < min(2, width - 1)
        is_remark = names and names[0].startswith(("#", "sep=")) and len(names) != width
        if column < len(names) and names[column] and not is_title and not is_remark:
            return Layout(delimiter, names, number)
    # With no header, a first column that is not the structure is taken for the id.
    names = ["cif" if i == column else f"column_{i}" for i in range(width)]
    return Layout(delimiter, ["id", *names[1:]] if column else names, -1)


def _rows(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    size = 0

    def bounded() -> Iterator[str]:
        nonlocal size
        for line in lines:
            size += len(line)
            if size > MAX_LINE_BYTES or line.count(delimiter) > MAX_LINE_BYTES // 8:
                raise CGCNNError(
                    f"has a row longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                    "Check that its quotes are closed."
                )
            yield line

    reader = csv.reader(
        bounded(), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict
    )
    try:
        for row_cells in reader:
            size = 0
            yield row_cells
    except csv.Error as error:
        raise cut_short(f"its quotes do not pair up at line {reader.line_num:,}") from error


def _code_page(file: InputFile) -> CodePage | None:
    """A table can be ASCII for thousands of rows, so its head does not tell."""
    with open_unpacked(file) as stream:
        for _ in range(_SCANNED_BLOCKS):
            block = stream.read(BLOCK) + stream.readline(BLOCK)
            if not block.isascii():
                return guess_code_page(block)
    return None


def _is_units(row_cells: list[str], header: list[str]) -> bool:
    ids = [cell for name, cell in zip(header, row_cells, strict=False) if is_id_name(name)]
    has_structure = any(map(holds_structure, row_cells))
    return not has_structure and is_units_row(ids[0] if ids else "", row_cells)


def _row(row_cells: list[str], header: list[str], delimiter: str) -> Row:
    fault = ""
    if any(row_cells[len(header) :]):
        fault = (
            f"its row has {len(row_cells):,} cells under {len(header):,} headers. Name every "
            "column; if numbers have decimal commas, put semicolons between columns."
        )
    values: dict[str, Any] = {}
    index = ""
    for name, cell in zip(header, row_cells, strict=False):
        if is_row_number(name):
            # pandas gives its index no header. One that is text names the rows.
            index = index or ("" if as_number(cell) is not None or "\n" in cell else cell)
        elif is_id_name(name) or holds_structure(cell):
            values[name] = cell
        else:
            values[name] = cell_value(cell, delimiter)
    return Row(values, index, fault=fault)
