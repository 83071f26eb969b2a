"""The rows of a pandas `DataFrame`, and of a Parquet file."""

import json
from collections.abc import Iterator
from typing import Any, BinaryIO

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.archives import UnpackLimit
from ase_cgcnn.io.containers.rows import TableRow, indexed
from ase_cgcnn.io.sheets import is_row_number
from ase_cgcnn.io.text import InputFile, cut_short, open_unpacked

PARQUET_START = b"PAR1"

_UNNAMED_INDEX = "__index_level_0__"  # what pandas calls it in a Parquet file
_BATCH_ROWS = 256
_READ_BYTES = 2**20  # of a column at a time; without this, Arrow reads a whole group of rows
# Bytes counted for what Parquet can write a billion times in a few bytes.
_ROW_COST = 1024
_VALUE_COST = 8


def is_data_frame(given: object) -> bool:
    return hasattr(type(given), "columns") and hasattr(type(given), "iloc")


def is_series(given: object) -> bool:
    return hasattr(type(given), "to_frame") and hasattr(type(given), "iloc")


def frame_rows(frame: Any) -> Iterator[TableRow]:
    """The index gives the ids, unless a column does."""
    names = list(map(str, frame.columns))
    for start in range(0, len(frame), _BATCH_ROWS):
        batch = frame.iloc[start : start + _BATCH_ROWS]
        rows = batch.itertuples(index=False, name=None)
        missing = batch.isna().to_numpy().tolist()
        pairs = []
        for index, row, row_missing in zip(batch.index, rows, missing, strict=True):
            named = zip(names, row, row_missing, strict=True)
            cells = {name: None if gap else cell for name, cell, gap in named}
            pairs.append((index, _without_row_numbers(cells)))
        yield from indexed(pairs, "")


def parquet_rows(file: InputFile, name: str, limit: UnpackLimit) -> Iterator[TableRow]:
    """`name` is what the file's crystals are called after."""
    try:
        import pyarrow
    except ImportError as error:
        raise CGCNNError("is Parquet, which needs pyarrow. Run: pip install pyarrow") from error
    try:
        yield from indexed(_parquet_pairs(file, limit), name)
    except (CGCNNError, MemoryError):
        raise
    except pyarrow.ArrowNotImplementedError as error:
        raise CGCNNError(
            f"is Parquet that pyarrow cannot read ({str(error)[:80]}). Write it as JSON Lines."
        ) from error
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise cut_short(f"it is not valid Parquet ({' '.join(str(error).split())[:80]})") from error


def _parquet_pairs(file: InputFile, limit: UnpackLimit) -> Iterator[tuple[Any, dict[str, Any]]]:
    from pyarrow import parquet

    with open_unpacked(file) as stream:
        metadata = parquet.read_metadata(stream)
        _check_size(stream, metadata, limit)
        index_column = _index_column(metadata.metadata or {})
        position = 0
        flat_columns = [column.path for column in metadata.schema if column.path == column.name]
        for batch in _batches(stream, metadata, flat_columns):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            for i in range(batch.num_rows):
                cells = {name: column[i].as_py() for name, column in columns.items()}
                index = cells.pop(index_column) if index_column in cells else position
                yield index, _without_row_numbers(cells)
                position += 1


def _index_column(file_metadata: dict[bytes, bytes]) -> str:
    try:
        column = json.loads(file_metadata[b"pandas"])["index_columns"][0]
    except (ValueError, LookupError, TypeError, RecursionError):
        return _UNNAMED_INDEX
    return column if isinstance(column, str) else _UNNAMED_INDEX


def _without_row_numbers(cells: dict[str, Any]) -> dict[str, Any]:
    return {name: cell for name, cell in cells.items() if not is_row_number(name)}


def _check_size(stream: BinaryIO, metadata: Any, limit: UnpackLimit) -> None:
    """Refuse a file that unpacks beyond the limit, before any of its rows is used."""
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        limit.spend(_ROW_COST * group.num_rows)
        shared = []
        for schema, column in zip(
            metadata.schema, map(group.column, range(group.num_columns)), strict=True
        ):
            values = column.num_values * max(_VALUE_COST, schema.length)
            limit.spend(max(values, column.total_uncompressed_size))
            if any("DICTIONARY" in encoding for encoding in column.encodings):
                shared.append(schema.path)
        # A text that many rows share is stored once, so only the rows tell its true size.
        for batch in _batches(stream, metadata, shared, row_groups=[number]):
            limit.spend(sum(map(_shared_text_size, batch.columns)))


def _shared_text_size(array: Any) -> int:
    from pyarrow import compute, types

    if types.is_dictionary(array.type):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if types.is_struct(array.type):
        return sum(map(_shared_text_size, array.flatten()))
    return _shared_text_size(array.values) if types.is_nested(array.type) else 0


def _batches(stream: BinaryIO, metadata: Any, shared: list[str], **which: Any) -> Iterator[Any]:
    """In the columns that are `shared`, a text that many rows have stays one text."""
    from pyarrow import parquet

    table = parquet.ParquetFile(
        stream, metadata=metadata, read_dictionary=shared, buffer_size=_READ_BYTES, pre_buffer=False
    )
    for batch in table.iter_batches(_BATCH_ROWS, use_threads=False, **which):
        batch.validate(full=True)
        yield batch
