"""The rows of a JSON file, however pandas, matminer, pymatgen or a database laid them out."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, count, islice
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.cells import SHORTEST_STRUCTURE, holds_structure, is_structure
from ase_cgcnn.io.containers.json_stream import (
    MOST_LONG_COLUMNS,
    SHORT,
    LongArray,
    LongObject,
    load_lazily,
    load_whole,
    loads,
)
from ase_cgcnn.io.containers.rows import (
    TableRow,
    indexed,
    is_id_name,
    is_structure_name,
    preference,
)
from ase_cgcnn.io.sheets import SEARCHED_ROWS
from ase_cgcnn.io.text import InputFile, decode, open_lines, open_text, suffix_of

_START = re.compile(r'\s*+(\{\s*+"|\[\s*+(?:null\s*+,\s*+)*+[{\["])')
_ASE_DATABASE = re.compile(r'\s*\{\s*"\d+":\s*\{')
_STRUCTURE_MARK = re.compile(r'"(sites|lattice|lattice_mat|lattice_vectors)\\?"|_cell_length_a')
_OPTIMADE_HEADER = re.compile(r'\{\s*"x-optimade"')
_LISTS_OF_SITES = ("sites", "coords", "positions", "species_at_sites")
_SNIFFED_BYTES = 256
_SAMPLED_ENTRIES = 100  # from which a column is told from a document


def is_json(head: bytes) -> bool:
    """Whether a file that starts so is JSON, and not an ASE database, which ASE reads."""
    start = decode(head[:_SNIFFED_BYTES])
    is_database = _ASE_DATABASE.match(start) and b'"ctime"' in head and b'"sites"' not in head
    return bool(_START.match(start)) and not is_database


def promises_structures(head: bytes) -> bool:
    """Whether JSON that starts so is meant to hold structures, so that a fault in it matters."""
    return bool(_STRUCTURE_MARK.search(decode(head)))


def json_rows(file: InputFile, head: bytes, name: str) -> Iterator[TableRow | str]:
    """The rows, if it is a table at all. `name` is what the file's crystals are called after."""
    if _is_json_lines(file, head):
        yield from _lines(file)
        return
    opener = partial(open_text, file, head)
    document = load_lazily(opener)
    if isinstance(document, dict) and any(map(_is_long, document.values())):
        is_bare = any(isinstance(document.get(part), LongArray) for part in _LISTS_OF_SITES)
        if is_bare or _is_one_document(document):
            document = load_whole(opener)
    yield from document_rows(document, name)


def document_rows(document: Any, name: str) -> Iterator[TableRow]:
    """The rows of a list, of a mapping by id, of a table by columns, or of a single document."""
    if _is_array(document):
        return map(_listed_row, document)
    if isinstance(document, LongObject):
        return _rows_by_id(document.items())
    if _is_one_document(document):
        return iter([TableRow(document)])
    if _is_array(document.get("data")) and ("columns" in document or "index" in document):
        return _split_rows(document, name)
    if columns := [key for key, value in document.items() if _is_column(value)]:
        column = min(columns, key=preference)
        if _are_columns(document, columns, column):
            return _column_rows(document, column, name)
    elif lists := [key for key, value in document.items() if _is_structure_list(value)]:
        return _list_rows(document, lists, name)
    return _rows_by_id(document.items())


def _is_json_lines(file: InputFile, head: bytes) -> bool:
    with open_text(file, head) as stream:
        first = stream.readline(SHORT).strip()
        following = stream.read(_SNIFFED_BYTES).lstrip()
    if not first.startswith("{"):
        return False
    if suffix_of(file) in (".jsonl", ".ndjson"):
        return len(first) > 1
    return first.endswith("}") and following.startswith("{")


def _lines(file: InputFile) -> Iterator[TableRow | str]:
    with open_lines(file) as lines:
        texts = filter(None, (line.strip(" \t\n\x1a\x00") for line in lines))
        first = next(texts, "")
        if _OPTIMADE_HEADER.match(first):
            yield from filter(_may_be_optimade_structure, texts)
            return
        for text in chain([first], texts):
            yield text if len(text) >= SHORTEST_STRUCTURE else TableRow(None)


def _may_be_optimade_structure(line: str) -> bool:
    """OPTIMADE's other lines describe the database, or are references and the like."""
    try:
        entry = loads(line)
    except CGCNNError:
        return True  # to be reported
    return isinstance(entry, Mapping) and entry.get("type") == "structures"


def _is_array(value: Any) -> bool:
    return isinstance(value, list | LongArray)


def _is_object(value: Any) -> bool:
    return isinstance(value, Mapping | LongObject)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def _is_long(value: Any) -> bool:
    return isinstance(value, LongArray | LongObject)


def _listed_row(entry: Any) -> TableRow:
    if isinstance(entry, list):
        return TableRow({f"column_{i}": cell for i, cell in enumerate(entry)})
    return TableRow(entry)


def _is_one_document(document: Mapping[Any, Any]) -> bool:
    if is_structure(document):
        return True
    holders = [key for key, value in document.items() if _is_row(value)]
    has_id = any(is_id_name(key) and not _is_object(document[key]) for key in document)
    return any(map(is_structure_name, holders)) or (len(holders) == 1 and has_id)


def _is_row(value: Any) -> bool:
    content = _sample(value) if isinstance(value, LongObject) else value
    return holds_structure(content) and not _is_column(content)


def _sample(value: Mapping[Any, Any] | LongObject) -> dict[Any, Any]:
    if isinstance(value, LongObject):
        return value.sample(_SAMPLED_ENTRIES)
    return dict(islice(value.items(), _SAMPLED_ENTRIES))


def _is_column(value: Any) -> bool:
    """Whether this maps ids to structures, as opposed to a document that has other things too."""
    if not _is_object(value):
        return False
    entries = _sample(value)
    holders = [key for key, cell in entries.items() if holds_structure(cell)]
    if not holders or is_structure(entries) or any(map(is_structure_name, holders)):
        return False
    # A row that failed is null, or now and then a word.
    others = [key for key in entries if key not in holders and not _is_blank(entries[key])]
    return not others or (len(holders) > len(others) and not any(map(is_id_name, others)))


def _is_structure_list(value: Any) -> bool:
    if not _is_array(value):
        return False
    return any(holds_structure(_listed_row(entry).cells) for entry in islice(value, SEARCHED_ROWS))


def _are_columns(document: Mapping[Any, Any], columns: list[Any], chosen: Any) -> bool:
    """False for groups of rows, and for rows that have nothing but structures in them."""
    if len(columns) == 1:
        return True
    first_keys = {next(iter(document[column].items()))[0] for column in columns}
    return len(first_keys) == 1 and (is_structure_name(chosen) or len(columns) < len(document))


def _rows_by_id(entries: Iterable[tuple[Any, Any]]) -> Iterator[TableRow]:
    """Entries with no structure are passed over, as they may say anything about the file."""
    passed = 0
    for key, value in entries:
        if _is_column(value):
            passed = 0
            yield from (TableRow(row_cells, str(id)) for id, row_cells in value.items())
        elif _is_row(value):
            passed = 0
            yield TableRow(value.whole() if isinstance(value, LongObject) else value, str(key))
        else:
            passed += 1
            if _lacks_its_structure(value) or passed > SEARCHED_ROWS:
                yield TableRow(value, str(key))  # to be reported, or to end the search


def _lacks_its_structure(value: Any) -> bool:
    if not isinstance(value, Mapping):
        return False
    return any(is_structure_name(key) and _is_blank(cell) for key, cell in value.items())


def _split_rows(document: Mapping[Any, Any], name: str) -> Iterator[TableRow]:
    """pandas' `split`, which matminer and Matbench use. A `Series` has no `columns`."""
    columns = document.get("columns")
    index: Any = document.get("index")
    rows = document["data"]
    if not _is_array(index):
        index = count()
    elif len(index) != len(rows):
        raise CGCNNError("its index and its data differ in length. Export the table again.")

    def named(row: Any) -> Any:
        if isinstance(columns, list) and isinstance(row, list):
            return dict(zip(map(str, columns), row, strict=False))
        return row

    return indexed(zip(index, map(named, rows), strict=False), name)


def _column_rows(document: Mapping[Any, Any], chosen: Any, name: str) -> Iterator[TableRow]:
    """pandas' default: each column maps the index to its cells."""
    short = {key: value for key, value in document.items() if isinstance(value, Mapping)}
    long = {
        key: value.items()
        for key, value in document.items()
        if isinstance(value, LongObject) and key != chosen
    }
    _check_long_columns(len(long))

    def cells_at(index: Any, structure: Any) -> dict[Any, Any]:
        row_cells = {key: column[index] for key, column in short.items() if index in column}
        for key, column in long.items():
            own_index, row_cells[key] = next(column, (None, None))
            if own_index != index:
                raise CGCNNError(
                    f"its columns {chosen} and {key} do not list the same rows in the same order. "
                    "Write it as JSON Lines."
                )
        return row_cells | {chosen: structure}

    return indexed(((i, cells_at(i, cell)) for i, cell in document[chosen].items()), name)


def _list_rows(document: Mapping[Any, Any], lists: list[Any], name: str) -> Iterator[TableRow]:
    """Lists of structures under keys: one after another, or else side by side as columns."""
    lengths = {len(value) if _is_array(value) else None for value in document.values()}
    is_one_table = len(lists) == 1 or any(map(is_structure_name, lists))
    if len(document) > 1 and len(lengths) == 1 and is_one_table:
        _check_long_columns(sum(map(_is_long, document.values())))
        rows = zip(*document.values(), strict=True)
        return (TableRow(dict(zip(document, row, strict=True))) for row in rows)
    entries = chain.from_iterable(document[key] for key in lists)
    if isinstance(document.get("schema"), Mapping):  # pandas' `table`
        return indexed((_without_index(entry) for entry in entries), name)
    return map(_listed_row, entries)


def _without_index(entry: Any) -> tuple[Any, Any]:
    index = entry.pop("index", "") if isinstance(entry, dict) else ""
    return index, entry


def _check_long_columns(columns: int) -> None:
    if columns > MOST_LONG_COLUMNS:
        raise CGCNNError(f"has over {MOST_LONG_COLUMNS} long columns. Write it as JSON Lines.")
