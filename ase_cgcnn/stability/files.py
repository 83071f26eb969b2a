"""A user's calculated energies, from a store, a table of formulas, or calculated crystals."""

import os
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.crystal.labels import PREDICTED_BY, is_missing
from ase_cgcnn.energies.calculations import Calculations, calculations_among
from ase_cgcnn.energies.offsets import sample_rows
from ase_cgcnn.energies.sources import CALCULATED, ENERGY_SOURCE, LOWEST_ENERGY, PREDICTED
from ase_cgcnn.energies.stated import (
    FORMATION_ENERGIES,
    FORMATION_LABELS,
    TOTAL_LABELS,
    TOTALS,
    StatedEnergy,
)
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.contents import holds_structures
from ase_cgcnn.io.files import OF_RUNS, find_files
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.io.sheets import column_key
from ase_cgcnn.io.tables import TextTable, read_table
from ase_cgcnn.io.text import as_number
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.stability.references import References

_HDF5_SIGNATURE = b"\x89HDF"
_TABLE_SUFFIXES = frozenset((".csv", ".tsv", ".txt", ".xlsx"))
# As the Materials Project, pymatgen and Matbench Discovery name them, in order of preference.
_FORMULA_HEADERS = (
    *("formula", "formula_pretty", "pretty_formula", "reduced_formula", "full_formula"),
    *("chemical_formula", "composition"),
)
_UNIT = re.compile(r"[(\[]eV/atom[)\]]", re.IGNORECASE)
# Databases hold a few failed calculations. More impossible energies than this mean another unit.
_MOST_IMPOSSIBLE = 0.05
_LOWEST_ELEMENT = -0.5  # eV/atom; no correction moves an element so far
_QUOTED = 3  # of the inputs that are no result


def read_calculations(source: Inputs, as_results: bool = False) -> tuple[Calculations, list[str]]:
    """The energies of one source as they are stated, and notes for the user.

    Args:
        source: The path of a store or a table, or calculated crystals in any form.
        as_results: Keep every structure, and no row of a table that is marked as predicted. A hull
            needs only the formulas, and a sample of structures to check their scale.
    """
    if not isinstance(source, str | os.PathLike):
        return _read_crystals(source, "the results")
    path = Path(source)
    if not path.is_file():
        return _read_crystals(path, str(path))
    try:
        with path.open("rb") as file:
            is_store = file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise CGCNNError(f"{path}: cannot be read ({error.strerror}). Check its path.") from error
    if is_store or path.suffix == ".h5":
        return _read_store(path, as_results), []
    if not _holds_structures(path):
        return _read_table(path, (*FORMATION_LABELS, *TOTAL_LABELS), as_results)
    if not as_results and _TABLE_SUFFIXES.intersection(path.suffixes):
        with suppress(CGCNNError):  # formulas are far quicker to read than structures
            return _read_table(path, FORMATION_LABELS, as_results)
    return _read_crystals(path, str(path))


def _holds_structures(path: Path) -> bool:
    return holds_structures(next(find_files([str(path)])))


def _read_crystals(inputs: Inputs, name: str) -> tuple[Calculations, list[str]]:
    crystals = Crystals.join(list(InputStream(inputs, OF_RUNS).crystals()))
    calculations, _, causes = calculations_among(crystals)
    errors = crystals.errors | {row: crystals.error_at(row, causes[row]) for row in causes}
    examples = " ".join(errors[row] for row in sorted(errors)[:_QUOTED])
    if not len(calculations):
        raise CGCNNError(f"{name}: holds no finished calculation. {examples or 'Check the path.'}")
    if not errors:
        return calculations, []
    return calculations, [f"{name}: {len(errors):,} of {len(crystals):,} were left out. {examples}"]


def _read_store(path: Path, as_results: bool) -> Calculations:
    from ase_cgcnn.store.reader import Store

    with Store(path) as store:
        if store.kinds.get(FORMATION) != "number":
            raise CGCNNError(
                f"{path}: has no {FORMATION} labels. Build it with them, or with --calculated."
            )
        energies = store.label(FORMATION)
        kept = np.flatnonzero(np.isfinite(energies))
        if as_results and PREDICTED_BY in store.kinds:
            has_sources = ENERGY_SOURCE in store.kinds
            if not has_sources or (store.label(ENERGY_SOURCE) != CALCULATED).any():
                raise CGCNNError(f"{path}: holds predicted energies. Give only calculations.")
        compositions = Compositions.of_dicts(
            amounts for run in store.runs(kept) for amounts in store.compositions(run)
        )
        sampled = np.arange(len(kept))
        if not as_results:
            lowest = References(compositions, energies[kept]).ground_states()
            kept = kept[lowest]
            compositions = compositions.take(lowest)
            sampled = sample_rows(compositions)
        crystals = list(store.each_crystal(kept[sampled]))
    stated = [StatedEnergy(energy, FORMATION_ENERGIES) for energy in energies[kept].tolist()]
    return Calculations.of(compositions, stated, dict(zip(sampled.tolist(), crystals, strict=True)))


def _read_table(
    path: Path, names: tuple[str, ...], as_results: bool
) -> tuple[Calculations, list[str]]:
    """The energies are under the first of `names` that the table has."""
    table = read_table(path, id_names=_FORMULA_HEADERS)
    headers = {column_key(_UNIT.sub("", header)): header for header in table.columns}
    name = next((name for name in names if name in headers), None)
    if name is None:
        raise CGCNNError(
            f"{path}: has no column {FORMATION} or energy_per_atom. A table of energies needs "
            "one, in eV/atom, and a column formula."
        )
    header = headers[name]
    kind = FORMATION_ENERGIES if name in FORMATION_LABELS else TOTALS

    formulas = []
    stated = []
    # A hull may be made of predicted formation energies, as the built-in one is.
    takes_any = kind == FORMATION_ENERGIES and not as_results
    is_left_out = [False] * len(table.ids) if takes_any else _predicted_rows(table)
    rows = zip(table.lines, table.ids, table.columns[header], is_left_out, strict=True)
    for line, formula, cell, left_out in rows:
        if not is_missing(cell) and not left_out:
            formulas.append(_composition(formula, f"{path}: line {line}"))
            stated.append(StatedEnergy(_energy(cell, f"{path}: line {line}"), kind))
    if not stated:
        raise CGCNNError(f"{path}: has no value under {header} that was calculated. Fill it in.")

    calculations = Calculations.of(Compositions.of_dicts(formulas), stated)
    notes = table.notes
    if blank := len(table.ids) - len(stated):
        notes.append(f"{path}: rows with no calculated {header} were left out ({blank:,})")
    if kind == FORMATION_ENERGIES:
        notes += _check_formation_energies(calculations, path)
    return calculations, notes


def _predicted_rows(table: TextTable) -> list[bool]:
    if ENERGY_SOURCE in table.columns:
        return [source == PREDICTED for source in table.columns[ENERGY_SOURCE]]
    return [PREDICTED_BY in table.columns] * len(table.ids)


def _check_formation_energies(calculations: Calculations, path: Path) -> list[str]:
    """Refuse numbers that cannot be such, and note those that hardly can."""
    energies = calculations.energies
    if np.mean(energies < LOWEST_ENERGY) > _MOST_IMPOSSIBLE:
        raise CGCNNError(
            f"{path}: has energies down to {min(energies):g}, lower than any formation energy in "
            "eV/atom. Convert kJ/mol or energies for a formula unit, and call a column of total "
            "energies energy_per_atom."
        )
    if (energies[calculations.compositions.sizes == 1] < _LOWEST_ELEMENT).any():
        return [
            f"{path}: has an element far below 0, which is every element's formation energy. Such "
            "rows were left out. Check that these are not total energies"
        ]
    return []


def _composition(formula: str, place: str) -> dict[int, float]:
    amounts = parse_formula(unicodedata.normalize("NFKC", formula))  # which lowers subscripts
    if amounts is None:
        raise CGCNNError(
            f"{place}: {formula[:40]!r} is not a formula. Write it like Ca(OH)2 or Li0.5CoO2."
        )
    return amounts


def _energy(cell: str, place: str) -> float:
    energy = as_number(cell.replace(",", "."))
    if energy is None:
        raise CGCNNError(
            f"{place}: {cell[:40]!r} is not a number. Give it in eV/atom, with no unit."
        )
    return energy
