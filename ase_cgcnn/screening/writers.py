"""The formats that `screen` writes, each as a stream."""

import csv
import json
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.io.formats.extxyz_writer import frame_text
from ase_cgcnn.models.predictions import SITE_ENERGIES, Row
from ase_cgcnn.runtime.outputs import csv_cell, open_text, replacing
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.entries import Context, Entry, Write
from ase_cgcnn.screening.report import write_report


@contextmanager
def _csv(path: Path, context: Context) -> Iterator[Write]:
    with open_text(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(csv_cell, context.kinds))
        yield lambda entry: writer.writerow(map(csv_cell, entry.row.values()))


@contextmanager
def _json_lines(path: Path, context: Context) -> Iterator[Write]:
    with open_text(path) as file:
        yield lambda entry: file.write(json.dumps(entry.row) + "\n")


def _info(row: Row) -> Row:
    return {
        key: "; ".join(v) if key == "warnings" else v
        for key, v in row.items()
        if v not in (None, [], "")
    }


def _energy(entry: Entry, context: Context) -> float | None:
    name = context.model.energy
    return (
        entry.row[name] * float(entry.crystal.total_occupancy().sum())
        if name and entry.crystal
        else None
    )


@contextmanager
def _extxyz(path: Path, context: Context) -> Iterator[Write]:
    model = context.model

    def write(entry: Entry) -> None:
        if entry.crystal is None:
            return
        info, arrays = _info(entry.row), {}
        if entry.sites is not None:
            arrays[SITE_ENERGIES] = entry.sites
        if (energy := _energy(entry, context)) is not None:
            info["energy"] = energy
            if model.energy in model.site_targets:
                arrays["energies"] = arrays[SITE_ENERGIES]
        file.write(frame_text(entry.crystal, info, arrays))

    with open_text(path) as file:
        yield write


@contextmanager
def _database(path: Path, context: Context) -> Iterator[Write]:
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.db import connect

    def write(entry: Entry) -> None:
        if entry.crystal is None:
            return
        atoms, info = to_atoms(entry.crystal), _info(entry.row)
        if (energy := _energy(entry, context)) is not None:
            atoms.calc = SinglePointCalculator(atoms, energy=energy)
        sites = {} if entry.sites is None else {SITE_ENERGIES: entry.sites}
        database.write(atoms, _searchable(info), data={**info, **atoms.info, **sites})

    try:
        with connect(path, type="db", use_lock_file=False) as database:
            database.metadata = {
                "title": f"Predicted by ase-cgcnn with the model {context.model.name}"
            }
            yield write
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


def _searchable(info: Row) -> Row:
    """What ASE takes as key-value pairs: no reserved key, and no text that reads as a number."""
    from ase.db.core import convert_str_to_int_float_bool_or_str, reserved_keys, word

    pairs = {}
    for key, value in {"crystal_id": info["id"], **info}.items():
        if word.match(key) and key not in reserved_keys:
            read = convert_str_to_int_float_bool_or_str(value) if isinstance(value, str) else value
            if (
                str(read) == str(value)
                and not (isinstance(read, int) and abs(read) >= 2**63)
                and read == read
            ):
                pairs[key] = read
    return pairs


@dataclass(frozen=True)
class Format:
    open: Callable[[Path, Context], AbstractContextManager[Write]]
    holds_structures: bool


_FORMATS = {
    ".csv": Format(_csv, False),
    ".jsonl": Format(_json_lines, False),
    ".extxyz": Format(_extxyz, True),
    ".xyz": Format(_extxyz, True),
    ".db": Format(_database, True),
    ".html": Format(write_report, True),
}


def format_of(path: Path) -> Format:
    if path.suffix.lower() not in _FORMATS:
        raise unknown(f"format of {path}:", path.suffix, _FORMATS)
    return _FORMATS[path.suffix.lower()]


@contextmanager
def writing(path: Path, context: Context) -> Iterator[Write]:
    with (
        replacing(path, "add --resume to the same command") as draft,
        format_of(path).open(draft, context) as write,
    ):
        yield write
