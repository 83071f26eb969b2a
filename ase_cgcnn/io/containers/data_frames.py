"""The rows of a pandas `DataFrame`, and of a Parquet file."""

import json
from collections.abc import Iterator
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.rows import Row, indexed
from ase_cgcnn.io.tables import is_row_number
from ase_cgcnn.io.text import InputFile, cut_short, open_unpacked
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

PARQUET_START = b"PAR1"

_UNNAMED_INDEX = "__index_level_0__"  # what pandas calls it in a Parquet file
_BATCH_ROWS = 256
_READ_BYTES = 2**20  # of a column at a time; without this, Arrow reads a whole group of rows
_LARGEST_COLUMN = 32 * MAX_FILE_BYTES  # in one group of rows, unpacked
# Parquet can write a list of a billion zeros in a few bytes.
_MOST_VALUES = 20_000_000
_MOST_PACKING = 500  # values, or bytes, for each byte of the file


def is_data_frame(given: object) -> bool:
    return hasattr(type(given), "columns") and hasattr(type(given), "iloc")


def is_series(given: object) -> bool:
    return hasattr(type(given), "to_frame") and hasattr(type(given), "iloc")


def frame_rows(frame: Any) -> Iterator[Row]:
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


def parquet_rows(file: InputFile, name: str) -> Iterator[Row]:
    """`name` is what the file's crystals are called after."""
    try:
        import pyarrow
    except ImportError as error:
        raise CGCNNError("is Parquet, which needs pyarrow. Run: pip install pyarrow") from error
    try:
        yield from indexed(_parquet_pairs(file), name)
    except (CGCNNError, MemoryError):
        raise
    except pyarrow.ArrowNotImplementedError as error:
        raise CGCNNError(
            f"is Parquet that pyarrow cannot read ({str(error)[:80]}). Write it as JSON Lines."
        ) from error
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise cut_short(f"it is not valid Parquet ({' '.join(str(error).split())[:80]})") from error


def _parquet_pairs(file: InputFile) -> Iterator[tuple[Any, dict[str, Any]]]:
    from pyarrow import parquet

    with open_unpacked(file) as stream:
        metadata = parquet.read_metadata(stream)
        _check_packing(metadata)
        table = parquet.ParquetFile(
            stream,
            metadata=metadata,
            # A text that many rows share then stays one text.
            read_dictionary=[c.path for c in metadata.schema if c.path == c.name],
            buffer_size=_READ_BYTES,
            pre_buffer=False,
        )
        index_column = _index_column(metadata.metadata or {})
        position = 0
        for batch in table.iter_batches(_BATCH_ROWS, use_threads=False):
            batch.validate(full=True)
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


def _check_packing(metadata: Any) -> None:
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            usual = _MOST_PACKING * column.total_compressed_size
            size = column.total_uncompressed_size
            if (
                size > _LARGEST_COLUMN
                or size > max(MAX_FILE_BYTES, usual)
                or column.num_values > max(_MOST_VALUES, usual, _MOST_PACKING * group.num_rows)
            ):
                raise CGCNNError(
                    f"its column {column.path_in_schema[:40]} unpacks beyond the limit. "
                    "Write it with a smaller `row_group_size`."
                )
