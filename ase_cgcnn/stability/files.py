"""References from a user's store or table."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.crystal.labels import is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.tables import column_key, read_table
from ase_cgcnn.io.text import as_number
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.stability.references import LOWEST_ENERGY, References

_HDF5_SIGNATURE = b"\x89HDF"
# Enough structures to show the energy scale of each element's compounds, and few enough to predict
# in a second or two.
_SAMPLE = 800
_SAMPLE_FOR_ELEMENT = 12

# As the Materials Project, pymatgen and Matbench Discovery name them, in order of preference.
_FORMULA_HEADERS = (
    *("formula", "formula_pretty", "pretty_formula", "reduced_formula", "full_formula"),
    *("chemical_formula", "composition"),
)
_ENERGY_HEADERS = (FORMATION, "e_form_per_atom")
_UNIT = re.compile(r"[(\[]eV/atom[)\]]", re.IGNORECASE)
# Databases hold a few failed calculations. More impossible energies than this mean another unit.
_MOST_IMPOSSIBLE = 0.05
_LOWEST_ELEMENT = -0.5  # eV/atom; no correction moves an element so far


@dataclass
class ReferenceFile:
    references: References  # compounds only
    # A table has no structures. A store gives those of `references.take(sampled)`.
    structures: Crystals | None = None
    sampled: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    notes: list[str] = field(default_factory=list)


def read_references(path: Path) -> ReferenceFile:
    try:
        with path.open("rb") as file:
            is_store = file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError as error:
        raise CGCNNError(f"{path}: cannot be read ({error.strerror}). Check its path.") from error
    return _read_store(path) if is_store or path.suffix == ".h5" else _read_table(path)


def _read_store(path: Path) -> ReferenceFile:
    from ase_cgcnn.store.reader import Store

    with Store(path) as store:
        if store.kinds.get(FORMATION) != "number":
            raise CGCNNError(f"{path}: has no {FORMATION} labels. Build it with them for --hull.")
        energies = store.label(FORMATION)
        labelled = np.flatnonzero(np.isfinite(energies))
        compositions = Compositions.of_dicts(
            amounts for run in store.runs(labelled) for amounts in store.compositions(run)
        )
        everything = References(compositions, energies[labelled])
        kept = everything.ground_states()
        kept = kept[compositions.sizes[kept] > 1]
        references = everything.take(kept)

        sampled = _sample(references.compositions)
        runs = store.runs(labelled[kept[sampled]])
        structures = Crystals.of([crystal for run in runs for crystal in store.crystals(run)])
    return ReferenceFile(references, structures, sampled)


def _sample(compositions: Compositions) -> np.ndarray:
    """Sorted indices, drawn at random but for a few of every element."""
    order = np.random.default_rng(0).permutation(len(compositions))
    shuffled = compositions.take(order)
    owners = shuffled.owners
    chosen = [order[:_SAMPLE]]
    for number in np.unique(shuffled.numbers):
        chosen.append(order[owners[shuffled.numbers == number][:_SAMPLE_FOR_ELEMENT]])
    return np.unique(np.concatenate(chosen))


def _read_table(path: Path) -> ReferenceFile:
    table = read_table(path, id_names=_FORMULA_HEADERS)
    headers = {column_key(_UNIT.sub("", header)): header for header in table.columns}
    header = next((headers[name] for name in _ENERGY_HEADERS if name in headers), None)
    if header is None:
        raise CGCNNError(
            f"{path}: has no column {FORMATION}. A table for --hull needs that, in eV/atom, and a "
            "column formula."
        )

    compositions = []
    energies = []
    for line, formula, cell in zip(table.lines, table.ids, table.columns[header], strict=True):
        if not is_missing(cell):
            compositions.append(_composition(formula, f"{path}: line {line}"))
            energies.append(_energy(cell, f"{path}: line {line}"))
    if not energies:
        raise CGCNNError(f"{path}: has no value under {header}. Fill that column in.")

    everything = References(Compositions.of_dicts(compositions), np.array(energies))
    if np.mean(everything.energies < LOWEST_ENERGY) > _MOST_IMPOSSIBLE:
        raise CGCNNError(
            f"{path}: has energies down to {min(energies):g}, lower than any formation energy in "
            "eV/atom. Convert total energies, kJ/mol or energies for a formula unit."
        )
    is_element = everything.compositions.sizes == 1
    file = ReferenceFile(everything.take(np.flatnonzero(~is_element)), notes=table.notes)
    if blank := len(table.ids) - len(energies):
        file.notes.append(f"{path}: rows with no {header} were left out ({blank:,})")
    if (everything.energies[is_element] < _LOWEST_ELEMENT).any():
        file.notes.append(
            f"{path}: has an element far below 0, which is every element's formation energy. Such "
            "rows were left out. Check that these are not total energies"
        )
    return file


def _composition(formula: str, place: str) -> dict[int, float]:
    amounts = parse_formula(unicodedata.normalize("NFKC", formula))  # which lowers subscripts
    if amounts is None:
        raise CGCNNError(
            f"{place}: {formula[:40]!r} is not a formula. Write it like Ca(OH)2 or Li0.5CoO2."
        )
    return amounts


def _energy(cell: str, place: str) -> float:
    energy = as_number(cell.replace(",", "."))
    if energy is None or not math.isfinite(energy):
        raise CGCNNError(
            f"{place}: {cell[:40]!r} is not a number. Give it in eV/atom, with no unit."
        )
    return energy
