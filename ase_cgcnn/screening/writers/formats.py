"""Each output's format: a file's by its suffix, and a folder's by `--write-as`."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import Paths, as_list
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.outputs import check_output, replacing
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.entries import Context
from ase_cgcnn.screening.table import ResultTable
from ase_cgcnn.screening.writers import jobs, structures, tables
from ase_cgcnn.screening.writers.tables import WriteRow

_FOR_A_FOLDER = "For a file or a job for each row, give -o FOLDER/ --write-as cif, poscar or vasp."


@dataclass(frozen=True)
class Format:
    format: Callable[[ResultTable, Model], list[Any]]
    open: Callable[[Path, Context], AbstractContextManager[WriteRow]]
    holds_structures: bool = True


_EXTXYZ = Format(structures.format_frames, structures.write_frames)
_FORMATS = {
    ".csv": Format(tables.format_csv, tables.write_csv, holds_structures=False),
    ".jsonl": Format(tables.format_json, tables.write_json, holds_structures=False),
    ".extxyz": _EXTXYZ,
    ".xyz": _EXTXYZ,
    ".db": Format(structures.format_entries, structures.write_database),
    ".html": Format(structures.format_entries, structures.write_page),
}


@dataclass(frozen=True)
class Destination:
    """A file or a folder that the rows go to."""

    path: Path
    format: Format
    is_folder: bool = False

    @property
    def journal(self) -> Path:
        """Where a run that has this as its first output keeps its progress."""
        if self.is_folder:
            return self.path / ".resume"
        return self.path.with_name(self.path.name + ".resume")

    @contextmanager
    def open(self, context: Context) -> Iterator[WriteRow]:
        """A file appears only once it is whole."""
        if self.is_folder:
            with self.format.open(self.path, context) as write:
                yield write
            return
        with (
            replacing(self.path, "add --resume to the same command") as draft,
            self.format.open(draft, context) as write,
        ):
            yield write


def outputs_of(paths: Paths, write_as: jobs.WriteAs | None) -> list[Destination]:
    """What the user gave as `output`, each once."""
    if write_as is not None and write_as not in jobs.SUFFIXES:
        raise unknown("--write-as", write_as, jobs.SUFFIXES)
    outputs = {Path(path): _output(path, write_as) for path in as_list(paths)}
    if write_as and not any(output.is_folder for output in outputs.values()):
        raise CGCNNError(f"--write-as needs a folder to write to. {_FOR_A_FOLDER}")
    return list(outputs.values())


def _output(given: str, write_as: jobs.WriteAs | None) -> Destination:
    path = Path(given)
    is_folder = given.endswith(("/", os.sep)) or path.is_dir()
    if write_as and (is_folder or not path.suffix):
        if path.is_file():
            raise CGCNNError(f"{path}: is a file. Give --write-as a folder with another name.")
        folder = Format(structures.format_entries, partial(jobs.write_jobs, write_as))
        output = Destination(path, folder, is_folder=True)
        check_output(output.journal if path.is_dir() else path)
        return output
    if is_folder:
        raise CGCNNError(f"{given}: is a folder. Give the output a file name. {_FOR_A_FOLDER}")
    if path.suffix.lower() not in _FORMATS:
        raise CGCNNError(f"{unknown(f'format of {path}:', path.suffix, _FORMATS)} {_FOR_A_FOLDER}")
    return Destination(path, _FORMATS[path.suffix.lower()])
