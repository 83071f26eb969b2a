"""Rows with their structures: extended XYZ, an ASE database and the report."""

import re
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.crystal.convert import from_plain, to_atoms, to_plain
from ase_cgcnn.io.formats.extxyz_writer import frame_text, info_text
from ase_cgcnn.models.predictions import SITE_ENERGIES, Row
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.outputs import open_text
from ase_cgcnn.screening.entries import Context, RowWithStructure
from ase_cgcnn.screening.table import ResultTable, renamed
from ase_cgcnn.screening.writers.tables import WriteRow, format_rows

# Names that mean something of their own to ASE's readers or to ours.
_RESERVED = frozenset(
    ("energy", "free_energy", "Lattice", "Properties", "pbc", "occupancy", "crystal_id")
) | {SITE_ENERGIES}
_BEFORE_INFO = re.compile(r"Properties=\S+ ")
_LARGEST_INTEGER = 2**63 - 1  # that SQLite holds


def format_frames(table: ResultTable, model: Model) -> list[tuple[str, str] | None]:
    """Each frame's text before and after its id. A failed input has none."""
    frames: list[tuple[str, str] | None] = []
    for i, entry in enumerate(_entries(table, model)):
        if entry.crystal is None:
            frames.append(None)
            continue
        info = _info(entry.row | table.numerals(i), model)
        arrays = {} if entry.sites is None else {SITE_ENERGIES: entry.sites}
        energy = _cell_energy(entry, model)
        if energy is not None:
            info["energy"] = energy
            if model.energy in model.site_targets:
                arrays["energies"] = arrays[SITE_ENERGIES]
        text = frame_text(entry.crystal, info, arrays)
        cut = next(_BEFORE_INFO.finditer(text)).end()
        frames.append((text[:cut], text[cut:]))
    return frames


@contextmanager
def write_frames(path: Path, _context: Context) -> Iterator[WriteRow]:
    def write(id: str, frame: tuple[str, str] | None) -> None:
        if frame:
            before, after = frame
            file.write(f"{before}{info_text({'id': id})} {after}")

    with open_text(path) as file:
        yield write


def format_entries(table: ResultTable, model: Model) -> list[dict[str, Any]]:
    """For the writers that take a `RowWithStructure`."""
    return [
        {
            "row": entry.row,
            "crystal": None if entry.crystal is None else to_plain(entry.crystal),
            "sites": None if entry.sites is None else entry.sites.tolist(),
        }
        for entry in _entries(table, model)
    ]


@contextmanager
def write_page(path: Path, context: Context) -> Iterator[WriteRow]:
    from ase_cgcnn.screening.report import write_report

    with write_report(path, context) as write:
        yield lambda id, formatted: write(_entry(id, formatted, context))


@contextmanager
def write_database(path: Path, context: Context) -> Iterator[WriteRow]:
    from ase.calculators.singlepoint import SinglePointCalculator
    from ase.db import connect

    def write(id: str, formatted: dict[str, Any]) -> None:
        entry = _entry(id, formatted, context)
        if entry.crystal is None:
            return
        atoms = to_atoms(entry.crystal)
        energy = _cell_energy(entry, context.model)
        if energy is not None:
            atoms.calc = SinglePointCalculator(atoms, energy=energy)
        info = _info(entry.row, context.model)
        data = {**info, **atoms.info}
        if entry.sites is not None:
            data[SITE_ENERGIES] = entry.sites
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*also a .*chemical formula")  # a column such as `K`
            database.write(atoms, _searchable(info), data=data)

    try:
        # Without `serial`, ASE writes on the first MPI rank alone.
        with connect(path, type="db", use_lock_file=False, serial=True) as database:
            title = f"Predicted by ase-cgcnn with the model {context.model.name}"
            database.metadata = {"title": title}
            yield write
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


def _entries(table: ResultTable, model: Model) -> Iterator[RowWithStructure]:
    predictions = table.predictions
    site_target = next(iter(model.site_targets), None)
    for i, row in enumerate(format_rows(table, model)):
        entry = RowWithStructure(row, table.crystal(i))
        if site_target and row[site_target] is not None:
            entry.sites = predictions.sites[site_target][predictions.crystals.sites_of(i)]
        yield entry


def _entry(id: str, formatted: dict[str, Any], context: Context) -> RowWithStructure:
    crystal = formatted["crystal"]
    sites = formatted["sites"]
    return RowWithStructure(
        dict.fromkeys(context.kinds) | formatted["row"] | {"id": id},
        None if crystal is None else from_plain(crystal),
        None if sites is None else np.array(sites),
    )


def _info(row: Row, model: Model) -> Row:
    """The cells that have a value, under names that a reader will not take for something else."""
    info = {**row, "warnings": "; ".join(row["warnings"])}
    info = {name: value for name, value in info.items() if value is not None and value != ""}
    if _RESERVED.isdisjoint(info):
        return info
    return renamed(info, _RESERVED - model.targets.keys())


def _cell_energy(entry: RowWithStructure, model: Model) -> float | None:
    if entry.crystal is None or model.energy is None or entry.row[model.energy] is None:
        return None
    return entry.row[model.energy] * float(entry.crystal.total_occupancy().sum())


def _searchable(info: Row) -> Row:
    """What ASE takes as key-value pairs: no reserved key, and no text that reads as a number."""
    from ase.db.core import convert_str_to_int_float_bool_or_str, reserved_keys, word

    pairs = {}
    for key, value in {"crystal_id": info["id"], **info}.items():
        if not word.match(key) or key in reserved_keys:
            continue
        read = convert_str_to_int_float_bool_or_str(value) if isinstance(value, str) else value
        is_too_large = isinstance(read, int) and abs(read) > _LARGEST_INTEGER
        is_nan = read != read
        if str(read) == str(value) and not is_too_large and not is_nan:
            pairs[key] = read
    return pairs
