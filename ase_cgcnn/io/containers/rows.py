"""From a table's row, or a JSON document, to a crystal with the row's id and labels.

The reader of each kind of table gives `TableRow`s. `row_records` sorts their cells into a
structure, an id and labels, and `_parse` makes the crystal, in a worker if it is from text.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import lru_cache
from itertools import chain, islice
from typing import Any

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.labels import ID_KEYS, as_tensor, describe, is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers import cells
from ase_cgcnn.io.containers.json_stream import loads
from ase_cgcnn.io.formats.records import Record, cause
from ase_cgcnn.io.formats.vasp_settings import from_entry
from ase_cgcnn.io.sheets import SEARCHED_ROWS, column_key

# What data sets call the structure, or the part of a record that has it. The first is preferred.
STRUCTURE_NAMES = (
    *("structure", "final_structure", "relaxed_structure", "cif", "atoms", "poscar"),
    *("computed_structure_entry", "cse", "entry", "attributes", "output", "data"),
    *("initial_structure", "init_structure", "unrelaxed_structure"),
)
_LONGEST_GAP = 100_000  # rows with no structure, after which the rest is not a table either

_UNRELAXED = re.compile(r"init|unrelaxed|input|^orig|^org$")
# In order of preference. Those that do not end in `id` stay labels too.
_ID_NAMES = (
    *ID_KEYS,
    *("entry_id", "mat_id", "jid", "immutable_id", "mbid", "materialid", "materials_id", "mp_id"),
    *("mpid", "cif_id", "structure_id", "task_id", "file", "filename", "file_name", "name"),
)
_HOLDS_LABELS = ("data", "properties", "info")  # as in pymatgen's entries
# The parts of a bare structure, for when they lie among a row's other cells.
_STRUCTURE_PARTS = frozenset(
    (
        *("lattice", "sites", "charge", "properties"),
        *("lattice_mat", "coords", "elements", "abc", "angles", "cartesian", "props"),
        *("lattice_vectors", "cartesian_site_positions", "species_at_sites", "species"),
        *("fractional_site_positions", "site_coordinate_span"),
        *("dimension_types", "nperiodic_dimensions", "structure_features", "elements_ratios"),
        *("numbers", "positions", "cell", "info", "initial_magmoms", "tags", "constraints"),
    )
)


@dataclass(slots=True)
class TableRow:
    """One row of a table, or one document of a list."""

    cells: Any  # a mapping by column; or a bare structure; or, in a faulty table, anything
    index: str = ""  # the table's name for the row, which is the id if no cell gives one
    is_counted: bool = False  # the index only counts rows, so a structure's own id wins over it
    fault: str = ""  # why its cells cannot be trusted
    written: dict[str, str] = field(default_factory=dict)  # the text of the cells it converted


@dataclass(slots=True)
class SortedRow:
    """A row's cells, sorted by what they are for."""

    id: str
    is_counted: bool = False  # these three as in `TableRow`
    fault: str = ""
    written: dict[str, str] = field(default_factory=dict)
    structure: Any = None
    columns: list[str] = field(default_factory=list)  # with structures; the first is read
    info: dict[str, Any] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    calculation: Calculation | None = None

    def __len__(self) -> int:
        """Its size in characters, roughly."""
        values = (self.structure, *self.info.values())
        return sum(len(value) for value in values if isinstance(value, str))


def preference(column: object) -> tuple[bool, int]:
    """Sorts the columns that hold structures. Labels belong to the relaxed one, so it leads."""
    key = _key(column)
    rank = STRUCTURE_NAMES.index(key) if key in STRUCTURE_NAMES else len(STRUCTURE_NAMES)
    return bool(_UNRELAXED.search(key)), rank


def is_structure_name(column: object) -> bool:
    return _key(column) in STRUCTURE_NAMES


def is_id_name(column: object) -> bool:
    return _key(column) in _ID_NAMES


def indexed(pairs: Iterable[tuple[Any, Any]], name: str) -> Iterator[TableRow]:
    """Rows from pairs of a pandas index and cells. A count from 0 is no id outside its table."""
    is_count = None
    for index, row_cells in pairs:
        text = _id_text(index) or str(index)
        if is_count is None:
            is_count = text == "0"
        yield TableRow(row_cells, f"{name}@{text}" if is_count and name else text, is_count)


def row_records(
    rows: Iterable[TableRow | str], source: str, notes: list[str]
) -> Iterator[Record | Crystal]:
    """An item for each row, with an empty id if it has none. Nothing if no row has a structure.

    Args:
        rows: One that is a `str` is a line of JSON, which is left for a worker to decode.
        source: The table's file, or empty for one in memory.
        notes: Gets what the user should know of the whole table.
    """
    rest = iter(rows)
    leading = _up_to_a_structure(rest)
    if not leading:
        return
    chosen, *others = leading[-1].columns or [""]
    if others:
        notes.append(
            f"{source or 'the table'}: the structures under {chosen} were read, and not those "
            f"under {', '.join(others[:5])}. To read others, keep only their column."
        )
    gap = 0
    for row in chain(leading, rest):
        if isinstance(row, str):
            yield Record(_parse_line, row, "", source)
            continue
        sorted_row = _sorted(row) if isinstance(row, TableRow) else row
        gap = gap + 1 if sorted_row.structure is None else 0
        if gap >= _LONGEST_GAP:
            raise CGCNNError(f"has {gap:,} rows on end with no structure. Remove them.")
        yield _record(sorted_row, source)


def parse_document(document: Any) -> Crystal:
    """The crystal of a single row. Raises `CGCNNError` if it has none."""
    return _parse(_sorted(TableRow(document)))


def _up_to_a_structure(rows: Iterator[TableRow | str]) -> list[SortedRow]:
    """The rows up to the first that has a structure. Empty if there is none, and no fault."""
    leading = []
    for row in islice(rows, SEARCHED_ROWS):
        leading.append(_sorted(row))
        if leading[-1].structure is not None:
            return leading
    for sorted_row in leading:
        if sorted_row.fault:
            raise CGCNNError(sorted_row.fault)
    return []


def _record(row: SortedRow, source: str) -> Record | Crystal:
    if row.structure is None or isinstance(row.structure, str):
        return Record(_parse, row, row.id, source)
    # Sending decoded JSON to a worker would cost as much as parsing it here.
    try:
        crystal = _parse(row)
    except Exception as error:  # one row must never end a job
        return Record(_parse, SortedRow(row.id, fault=cause(error)), row.id, source)
    crystal.source = source
    return crystal


def _parse_line(line: str) -> Crystal:
    return _parse(_sorted(line))


def _parse(row: SortedRow) -> Crystal:
    if row.fault:
        raise CGCNNError(row.fault)
    if row.structure is None:
        among = ", ".join(islice(row.info, 8))[:200] or "its cells"
        raise CGCNNError(
            f"holds no structure among {among}. Give CIF text, or pymatgen's `Structure.as_dict()`."
        )
    crystal = describe(cells.parse(row.structure), row.info, row.left_out)
    if row.id and not (row.is_counted and crystal.id):
        crystal.id = row.id
    crystal.warnings += row.warnings
    crystal.calculation = row.calculation
    texts = {name: str(cell) for name, cell in row.info.items() if isinstance(cell, str | int)}
    for name, text in (texts | row.written).items():
        is_changed = text != str(crystal.labels.get(name, ""))
        if is_changed and name != "id" and not is_structure_name(name):
            crystal.written[name] = text
    return crystal


def _sorted(row: TableRow | str) -> SortedRow:
    """What is wrong with a row becomes its `fault`, so that it keeps its id."""
    sorted_row = SortedRow("")
    try:
        row = TableRow(loads(row)) if isinstance(row, str) else row
        sorted_row = SortedRow(row.index, row.is_counted, row.fault, row.written)
        _sort_cells(row.cells, sorted_row, depth=0)
    except CGCNNError as error:
        sorted_row.fault = sorted_row.fault or str(error)
    info = sorted_row.info
    if id_columns := [name for name in info if is_id_name(name) and _id_text(info[name])]:
        id_column = min(id_columns, key=lambda name: _ID_NAMES.index(_key(name)))
        sorted_row.id = _id_text(info[id_column])
        sorted_row.is_counted = False
        if _key(id_column).endswith("id"):
            del info[id_column]
        info["id"] = sorted_row.id  # so that any other id stays a label
    return sorted_row


def _sort_cells(value: Any, row: SortedRow, depth: int) -> None:
    """Find the structure, and collect the labels on the way to it. Outer ones win."""
    value = cells.as_document(value)
    if cells.is_structure(value):
        row.structure = value
        if isinstance(value, Mapping):
            _collect({name: value[name] for name in value if name not in _STRUCTURE_PARTS}, row)
        return
    if not isinstance(value, Mapping) or depth >= cells.DEEPEST:
        return
    holders = [name for name, cell in value.items() if cells.holds_structure(cell, depth + 1)]
    _collect({name: cell for name, cell in value.items() if name not in holders}, row)
    if not holders:
        return
    row.calculation = from_entry(value) or row.calculation
    chosen, *others = sorted(holders, key=preference)
    row.columns += map(str, others if row.columns else [chosen, *others])
    for name in value:
        is_structure_column = is_structure_name(name) and "structure" in _key(name)
        if is_structure_column and preference(name) < preference(chosen):
            row.warnings.append(f"it has no structure under {name}, so {chosen} was read")
    _sort_cells(value[chosen], row, depth + 1)


def _collect(values: Mapping[Any, Any], row: SortedRow, nested: bool = False) -> None:
    for column, value in values.items():
        name = str(column)
        if name.startswith("@") or value is None:  # pymatgen's and monty's own keys
            continue
        if isinstance(value, str | int | float | np.generic):
            row.info.setdefault(name, value)
        elif isinstance(value, date):
            row.info.setdefault(name, value.isoformat())
        elif isinstance(value, Decimal):
            row.info.setdefault(name, float(value))
        elif (tensor := as_tensor(value)) is not None:
            row.info.setdefault(name, tensor)
        elif not isinstance(value, Mapping) or (value and (nested or name not in _HOLDS_LABELS)):
            row.left_out.append(name)
    if not nested:
        for name in _HOLDS_LABELS:
            if isinstance(values.get(name), Mapping):
                _collect(values[name], row, nested=True)


def _id_text(value: Any) -> str:
    """Empty for what is no id. pandas makes floats of whole numbers when one is missing."""
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0") if np.isfinite(value) else ""
    if isinstance(value, str):
        return "" if is_missing(value) else value
    return str(value) if isinstance(value, int | np.integer) else ""


@lru_cache(maxsize=1024)
def _key(column: object) -> str:
    return column_key(str(column))
