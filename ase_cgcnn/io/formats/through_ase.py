"""Databases, trajectories and every other format that is left to ASE."""

import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import ase_guards
from ase_cgcnn.io.text import (
    PACKED_SUFFIXES,
    InputFile,
    check_size,
    cut_short,
    decode,
    open_unpacked,
    plain,
    read_bytes,
    read_head,
)

if TYPE_CHECKING:
    import sqlite3

    from ase import Atoms

_DATABASES = ("db", "aselmdb")
_OPENED_BY_NAME = (*_DATABASES, "gpw", "abinit-gsr", "netcdftrajectory")
_SQLITE_JOURNAL_MODE = slice(18, 19)  # in the file's header
_WRITE_AHEAD = b"\2"
_MOST_READS_AT_THE_END = 1_000


def split(file: InputFile, name: str) -> Iterator["Atoms"]:
    """Each structure of a file in the format that ASE calls `name`, with its results in `info`."""
    with _frames(file, name) as frames:
        while (atoms := _next_frame(frames, name)) is not None:
            ase_guards.check_atoms(name, atoms)
            _detach_results(atoms)
            yield atoms


@contextmanager
def _frames(file: InputFile, name: str) -> Iterator[Iterator["Atoms"]]:
    is_plain_file = isinstance(file, Path) and file.suffix.lower() not in PACKED_SUFFIXES
    if not (is_plain_file and name in (*_DATABASES, "traj")):  # those are streamed
        check_size(file)
    if name in _OPENED_BY_NAME:
        if not isinstance(file, Path):
            raise CGCNNError("can be read only from a file of its own. Unpack the archive.")
        with tempfile.TemporaryDirectory() as folder:
            path = file if is_plain_file else _unpacked_copy(file, Path(folder))
            yield _read(str(path.absolute()), name, {})
    elif name in ase_guards.BINARY:
        with open_unpacked(file) as stream:
            yield _read(stream, name, {})
    else:
        text, options = ase_guards.prepared(name, plain(decode(read_bytes(file))))
        yield _read(_Text(text, str(file) if isinstance(file, Path) else file.name), name, options)


def _unpacked_copy(file: Path, folder: Path) -> Path:
    with open_unpacked(file) as source, (folder / "unpacked").open("wb") as target:
        shutil.copyfileobj(source, target)
    return folder / "unpacked"


class _Text(io.StringIO):
    """Some of ASE's readers wait for ever for a line that a cut file lacks."""

    def __init__(self, text: str, name: str) -> None:
        super().__init__(text)
        self.name = name  # by which a few formats find the files that they include
        self._reads_at_the_end = 0

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        line = super().readline(size)
        self._reads_at_the_end = 0 if line else self._reads_at_the_end + 1
        if self._reads_at_the_end > _MOST_READS_AT_THE_END:
            raise cut_short("it ends within a section")
        return line


def _read(source: Any, name: str, options: dict[str, Any]) -> Iterator["Atoms"]:
    from ase.io.formats import ioformats

    if name in (*_DATABASES, "json"):
        yield from _rows(source, name)
        return
    every_frame = () if ioformats[name].single else (slice(None),)
    for frame in ioformats[name].read(source, *every_frame, **options):
        yield frame["atoms"] if isinstance(frame, dict) else frame


def _rows(source: Any, name: str) -> Iterator["Atoms"]:
    from ase.db import connect

    options: dict[str, Any] = {"readonly": True} if name == "aselmdb" else {}
    database = connect(source, type=name, use_lock_file=False, **options)
    database.serial = True  # or else, under MPI, every rank gets the rows of the first
    if name == "db":  # ASE would write its tables into a database that lacks them
        database._connect = partial(_read_only_database, source)
    for row in database.select():
        atoms = row.toatoms()
        atoms.info = {**row.data, **row.key_value_pairs}
        yield atoms


def _read_only_database(path: str) -> "sqlite3.Connection":
    import sqlite3

    # SQLite takes no host in a URI, so that of a network share goes into the path.
    uri = re.sub(r"^file://(?!/)", "file:////", Path(path).as_uri())
    # Even to read one with a write-ahead log, SQLite leaves two files, unless it is told that
    # nobody is writing. A writer would have made the log already.
    logs_ahead = read_head(Path(path))[_SQLITE_JOURNAL_MODE] == _WRITE_AHEAD
    is_at_rest = logs_ahead and not Path(f"{Path(path).resolve()}-wal").exists()
    connection = sqlite3.connect(f"{uri}?mode=ro&immutable={is_at_rest:d}", uri=True)
    if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'systems'").fetchall():
        connection.close()
        raise CGCNNError("is an SQLite file, but no ASE database. Export its structures as CSV.")
    return connection


def _next_frame(frames: Iterator["Atoms"], name: str) -> "Atoms | None":
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return next(frames, None)
    except (CGCNNError, MemoryError, PermissionError):
        raise
    except ImportError as error:
        raise CGCNNError(
            f"needs the package {error.name} to be read. Install it, or convert the file to extxyz."
        ) from error
    except Exception as error:  # ASE's readers fail in every way, on sound files too
        detail = f"{type(error).__name__}: {error}"[:160]
        raise CGCNNError(
            f"could not be read by ASE as {name} ({detail}). If the file is whole, "
            "export it as CIF, POSCAR or extxyz."
        ) from error


def _detach_results(atoms: "Atoms") -> None:
    """A calculator may not survive being sent to a worker; its single numbers become labels."""
    results = getattr(atoms.calc, "results", {})
    atoms.calc = None
    atoms.info = {key: value for key, value in results.items() if np.isscalar(value)} | atoms.info
    if np.shape(results.get("magmoms", 0.0))[:1] == (len(atoms),):
        atoms.arrays["magmoms"] = np.array(results["magmoms"])
