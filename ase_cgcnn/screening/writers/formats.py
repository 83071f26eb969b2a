"""Each format, by the suffix of its files."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.entries import Context
from ase_cgcnn.screening.table import ResultTable
from ase_cgcnn.screening.writers import structures, tables
from ase_cgcnn.screening.writers.tables import WriteRow


@dataclass(frozen=True)
class Format:
    format: Callable[[ResultTable, Model], list[Any]]
    open: Callable[[Path, Context], AbstractContextManager[WriteRow]]
    holds_structures: bool


_EXTXYZ = Format(structures.format_frames, structures.write_frames, holds_structures=True)
_FORMATS = {
    ".csv": Format(tables.format_csv, tables.write_csv, holds_structures=False),
    ".jsonl": Format(tables.format_json, tables.write_json, holds_structures=False),
    ".extxyz": _EXTXYZ,
    ".xyz": _EXTXYZ,
    ".db": Format(structures.format_entries, structures.write_database, holds_structures=True),
    ".html": Format(structures.format_entries, structures.write_page, holds_structures=True),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in _FORMATS:
        raise unknown(f"format of {path}:", path.suffix, _FORMATS)
    return _FORMATS[path.suffix.lower()]


def holds_structures(path: str) -> bool:
    return format_of(Path(path)).holds_structures


@contextmanager
def writing(path: Path, context: Context) -> Iterator[WriteRow]:
    """The file appears at `path` only once it is whole."""
    with (
        replacing(path, "add --resume to the same command") as draft,
        format_of(path).open(draft, context) as write,
    ):
        yield write
