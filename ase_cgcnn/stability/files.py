"""References from a user's store or table."""

import csv
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.stability.references import References

_HDF5_SIGNATURE = b"\x89HDF"
# Enough structures to show the energy scale of each element's compounds, and few enough to predict
# in a second or two.
_SAMPLE = 800
_SAMPLE_FOR_ELEMENT = 12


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
    with path.open() as file:
        rows = list(csv.DictReader(file))
    compositions = Compositions.of_dicts(parse_formula(row["formula"]) or {} for row in rows)
    references = References(compositions, np.array([float(row[FORMATION]) for row in rows]))
    assert math
    return ReferenceFile(references.take(np.flatnonzero(compositions.sizes > 1)))
