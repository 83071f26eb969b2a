"""CSV and TSV with a column of structures, as CDVAE, MatterGen and pandas write them."""

import re
from collections.abc import Iterator
from itertools import dropwhile

from ase_cgcnn.io.containers.cells import holds_structure
from ase_cgcnn.io.containers.rows import TableRow, is_id_name, is_structure_name
from ase_cgcnn.io.sheets import DELIMITERS, Line, Sheet, is_row_number, is_units_row, open_csv
from ase_cgcnn.io.text import InputFile, as_number, decode, plain, suffix_of
from ase_cgcnn.io.values import cell_value, is_code, label_name
from ase_cgcnn.properties import PROPERTIES

_SUFFIXES = (".csv", ".tsv", ".tab")
_CIF_START = re.compile(r"(?i)(\s*#.*\n)*+\s*data_\S*\s+[_#l]")


def find_sheet(file: InputFile, head: bytes) -> Sheet | None:
    """None unless the file is a table with structures among its first rows."""
    text = decode(head)
    if suffix_of(file) not in _SUFFIXES:
        names = re.split(f"[{DELIMITERS}]", text.partition("\n")[0])
        if len(names) < 2 or not any(is_structure_name(name.strip('" ')) for name in names):
            return None
    if _CIF_START.match(text):
        return None
    sheet = open_csv(file, _find_header, verbatim=True)
    return sheet if sheet.header else None


def csv_rows(sheet: Sheet) -> Iterator[TableRow]:
    """Each row under the header, with its numbers, truth values and lists converted."""
    _, header = sheet.header or (0, [])
    names = [label_name(plain(name)) for name in header]
    row_numbers = set(filter(is_row_number, names))
    ids = set(filter(is_id_name, names))
    # Beside A7 or 007, the cells 1E5 and 1.10 are no numbers either.
    codes = {
        name
        for line in sheet.first_lines
        if any(map(holds_structure, line.cells))
        for name, cell in zip(names, line.cells, strict=False)
        if name not in PROPERTIES and is_code(cell)
    }

    def gives_units(line: Line) -> bool:
        cells = list(map(plain, line.cells))
        id = next((cell for name, cell in zip(names, cells, strict=False) if name in ids), "")
        return is_units_row(id, cells) and not any(map(holds_structure, cells))

    for _, cells in dropwhile(gives_units, sheet.body()):
        row = TableRow({})
        for name, cell in zip(names, cells, strict=False):
            if name in row_numbers:
                # pandas gives its index no header. One that is text names the rows.
                is_name = as_number(cell) is None and "\n" not in cell
                row.index = row.index or (cell if is_name else "")
            elif name in ids or name in codes or holds_structure(cell):
                row.cells[name] = cell
            else:
                row.cells[name] = cell_value(cell, sheet.delimiter)
                row.written[name] = cell
        if any(cells[len(names) :]):
            row.fault = (
                f"its row has {len(cells):,} cells under {len(names):,} headers. Name every "
                "column; if numbers have decimal commas, put semicolons between columns."
            )
        yield row


def _find_header(lines: list[Line]) -> Line | None:
    for i, (_, cells) in enumerate(lines):
        for column, cell in enumerate(cells):
            if holds_structure(cell):
                return _header_among(lines[:i], column, len(cells))
    return None


def _header_among(lines: list[Line], column: int, width: int) -> Line:
    """From the lines above the first structure, which is in `column` of `width` columns."""
    for line in lines:
        names = line.cells
        is_title = sum(map(bool, names)) < min(2, width - 1)
        is_remark = names[0].startswith("#") and len(names) != width
        if column < len(names) and names[column] and not is_title and not is_remark:
            return line
    # With no header, a first column that is not the structure is taken for the id.
    names = ["cif" if i == column else f"column_{i}" for i in range(width)]
    return Line(0, ["id", *names[1:]] if column else names)
