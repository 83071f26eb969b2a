"""From a table's row, or a JSON document, to a crystal with the row's id and labels."""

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
from ase_cgcnn.io.items import Note
from ase_cgcnn.io.tables import column_key

# What data sets call the structure, or the part of a record that has it. The first is preferred.
STRUCTURE_NAMES = (
    *("structure", "final_structure", "relaxed_structure", "cif", "atoms", "poscar"),
    *("computed_structure_entry", "cse", "entry", "attributes", "output", "data"),
    *("initial_structure", "init_structure", "unrelaxed_structure"),
)
SEARCHED_ROWS = 1000  # a table with no structure in so many rows has none
_LONGEST_GAP = 100_000  # rows with no structure, after which the rest is not a table either
_DEEPEST = 3  # as in a row's entry's output's structure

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
        *("dimension_types", "nperiodic_dimensions", "structure_features", "elements_ratios"),
        *("numbers", "positions", "cell", "info", "initial_magmoms", "tags", "constraints"),
    )
)


@dataclass(slots=True)
class Row:
    """One row of a table, or one document of a list."""

    cells: Any  # a mapping by column; or a bare structure; or, in a faulty table, anything
    index: str = ""  # the table's name for the row, which is the id if no cell gives one
    is_counted: bool = False  # the index only counts rows, so a structure's own id wins over it
    fault: str = ""  # why its cells cannot be trusted


@dataclass(slots=True)
class JsonLine:
    """A row that is left for a worker to decode."""

    text: str


@dataclass(slots=True)
class SortedRow:
    """A row's cells, sorted by what they are for."""

    structure: Any = None
    column: str = ""  # that the structure is from
    id: str = ""
    is_counted: bool = False  # as in `Row`
    info: dict[str, Any] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    other_structures: list[str] = field(default_factory=list)  # their columns
    warnings: list[str] = field(default_factory=list)
    calculation: Calculation | None = None

    def __len__(self) -> int:
        """Its size in characters, roughly."""
        values = (self.structure, *self.info.values())
        return sum(len(value) for value in values if isinstance(value, str))


@dataclass(slots=True)
class _Unusable:
    """A row that gives no structure."""

    id: str
    cause: str
    is_faulty: bool  # it could not be decoded, as opposed to having none


def holds_structure(value: Any, depth: int = 0) -> bool:
    """Whether this is a structure, or a document with one in it."""
    if value is None or isinstance(value, int | float | list):
        return False
    if cells.is_structure(value) or cells.is_document_text(value) or _is_entry(value):
        return True
    if not isinstance(value, Mapping) or depth >= _DEEPEST:
        return False
    return any(holds_structure(inner, depth + 1) for inner in value.values())


def preference(column: object) -> tuple[bool, int]:
    """Sorts the columns that hold structures. Labels belong to the relaxed one, so it leads."""
    key = _key(column)
    rank = STRUCTURE_NAMES.index(key) if key in STRUCTURE_NAMES else len(STRUCTURE_NAMES)
    return bool(_UNRELAXED.search(key)), rank


def is_structure_name(column: object) -> bool:
    return _key(column) in STRUCTURE_NAMES


def is_id_name(column: object) -> bool:
    return _key(column) in _ID_NAMES


def indexed(pairs: Iterable[tuple[Any, Any]], name: str) -> Iterator[Row]:
    """Rows from pairs of a pandas index and cells. A count from 0 is no id outside its table."""
    is_count = None
    for index, row_cells in pairs:
        text = _id_text(index) or str(index)
        if is_count is None:
            is_count = text == "0"
        yield Row(row_cells, f"{name}@{text}" if is_count and name else text, is_count)


def row_records(
    rows: Iterable[Row | JsonLine | Note], source: str
) -> Iterator[Record | Crystal | Note]:
    """An item for each row, with an empty id if it has none. Nothing if no row has a structure."""
    rest = iter(rows)
    leading = _up_to_a_structure(rest)
    if not leading:
        return
    first = leading[-1]
    if isinstance(first, SortedRow) and first.other_structures:
        yield _choice_note(first, source)
    gap = 0
    for row in chain(leading, rest):
        if isinstance(row, Row):
            row = _sorted_or_unusable(row)
        gap = gap + 1 if isinstance(row, _Unusable) else 0
        if gap >= _LONGEST_GAP:
            raise CGCNNError(f"has {gap:,} rows on end with no structure. Remove them.")
        if isinstance(row, Note):
            yield row
        elif isinstance(row, JsonLine):
            yield Record(_parse_line, row.text, "", source)
        elif isinstance(row, _Unusable):
            yield Record(_refuse, row.cause, row.id, source)
        else:
            yield _record(row, source)


def parse_document(document: Any) -> Crystal:
    """The crystal of a single row. Raises `CGCNNError` if it has none."""
    sorted_row = _sorted(Row(document))
    if sorted_row.structure is None:
        raise CGCNNError(_no_structure(document))
    return _parse_sorted(sorted_row)


def _up_to_a_structure(rows: Iterator[Row | JsonLine | Note]) -> list[SortedRow | _Unusable | Note]:
    """The rows up to the first that has a structure. Empty if there is none, and no fault."""
    leading: list[SortedRow | _Unusable | Note] = []
    for row in islice(rows, SEARCHED_ROWS):
        leading.append(row if isinstance(row, Note) else _sorted_or_unusable(row))
        if isinstance(leading[-1], SortedRow):
            return leading
    for unusable in leading:
        if isinstance(unusable, _Unusable) and unusable.is_faulty:
            raise CGCNNError(unusable.cause)
    return []


def _sorted_or_unusable(row: Row | JsonLine) -> SortedRow | _Unusable:
    try:
        row = Row(loads(row.text)) if isinstance(row, JsonLine) else row
        sorted_row = _sorted(row)
    except CGCNNError as error:
        own_id = "" if isinstance(row, JsonLine) else _own_id(row.cells) or row.index
        return _Unusable(own_id, str(error), is_faulty=True)
    if sorted_row.structure is None:
        return _Unusable(sorted_row.id, _no_structure(row.cells), is_faulty=False)
    return sorted_row


def _record(row: SortedRow, source: str) -> Record | Crystal:
    if isinstance(row.structure, str):
        return Record(_parse_sorted, row, row.id, source)
    # Sending decoded JSON to a worker would cost as much as parsing it here.
    try:
        crystal = _parse_sorted(row)
    except Exception as error:  # one row must never end a job
        return Record(_refuse, cause(error), row.id, source)
    crystal.source = source
    return crystal


def _choice_note(row: SortedRow, source: str) -> Note:
    others = ", ".join(row.other_structures[:5])
    return Note(
        f"{source or 'the table'}: the structures under {row.column} were read, and not those "
        f"under {others}. To read others, keep only their column."
    )


def _no_structure(row_cells: Any) -> str:
    columns = list(map(str, row_cells))[:8] if isinstance(row_cells, Mapping) else []
    among = f" among {', '.join(columns)[:200]}" if columns else ""
    return f"holds no structure{among}. Give CIF text, or pymatgen's `Structure.as_dict()`."


def _refuse(message: str) -> Crystal:
    raise CGCNNError(message)


def _parse_line(line: str) -> Crystal:
    return parse_document(loads(line))


def _parse_sorted(row: SortedRow) -> Crystal:
    crystal = describe(cells.parse(row.structure), row.info, row.left_out)
    if row.id and not (row.is_counted and crystal.id):
        crystal.id = row.id
    crystal.warnings += row.warnings
    crystal.calculation = row.calculation
    return crystal


def _sorted(row: Row) -> SortedRow:
    if row.fault:
        raise CGCNNError(row.fault)
    sorted_row = SortedRow()
    _sort_cells(row.cells, sorted_row, depth=0)
    id_column = _id_column(sorted_row.info)
    if id_column is None:
        sorted_row.id = row.index
        sorted_row.is_counted = row.is_counted
        return sorted_row
    sorted_row.id = _id_text(sorted_row.info[id_column])
    if _key(id_column).endswith("id"):
        del sorted_row.info[id_column]
    sorted_row.info["id"] = sorted_row.id  # so that any other id stays a label
    return sorted_row


def _sort_cells(value: Any, row: SortedRow, depth: int) -> None:
    """Find the structure, and collect the labels on the way to it. Outer ones win."""
    if cells.is_document_text(value):
        value = cells.decode_document(value)
    elif _is_entry(value):
        value = value.as_dict()
    if cells.is_structure(value):
        row.structure = value
        if isinstance(value, Mapping):
            _collect({name: value[name] for name in value if name not in _STRUCTURE_PARTS}, row)
        return
    if not isinstance(value, Mapping) or depth >= _DEEPEST:
        return
    holders = [name for name, cell in value.items() if holds_structure(cell, depth + 1)]
    _collect({name: cell for name, cell in value.items() if name not in holders}, row)
    if not holders:
        return
    row.calculation = from_entry(value) or row.calculation
    chosen, *others = sorted(holders, key=preference)
    row.column = row.column or str(chosen)
    row.other_structures += map(str, others)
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


def _is_entry(value: Any) -> bool:
    """Whether this is a pymatgen `ComputedStructureEntry`, or the like."""
    return hasattr(value, "structure") and hasattr(value, "as_dict")


def _own_id(row_cells: Any) -> str:
    column = _id_column(row_cells) if isinstance(row_cells, Mapping) else None
    return "" if column is None else _id_text(row_cells[column])


def _id_column(info: Mapping[str, Any]) -> str | None:
    columns = [name for name in info if is_id_name(name) and _id_text(info[name])]
    return min(columns, key=lambda name: _ID_NAMES.index(_key(name)), default=None)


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
