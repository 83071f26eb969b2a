"""Each kind of source as references on the model's energy scale.

A store's structures are predicted and compared with its labels. A table has none, so it is compared
with the built-in references, which are the shipped model's predictions. The scale of any other
model is read from a few well-known crystals.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.stability.alignment import Alignment, Comparison, align
from ase_cgcnn.stability.builtin import builtin
from ase_cgcnn.stability.files import read_references
from ase_cgcnn.stability.references import BUILTIN, References

# A model's columns for some crystals, with NaN where it has no value.
Predict = Callable[[Crystals], Mapping[str, np.ndarray]]

# Lattice constants in Å of rock-salt ground states, with every anion that a scale may correct.
_ROCK_SALTS = {
    ("Li", "H"): 4.08,
    ("Na", "H"): 4.89,
    ("Ti", "C"): 4.33,
    ("Ti", "N"): 4.24,
    ("Zr", "N"): 4.58,
    ("Mg", "O"): 4.21,
    ("Ca", "O"): 4.81,
    ("Na", "F"): 4.63,
    ("Ca", "S"): 5.69,
    ("K", "Cl"): 6.29,
    ("Ca", "Se"): 5.92,
    ("Sr", "Se"): 6.24,
    ("Na", "Br"): 5.97,
    ("K", "Br"): 6.60,
    ("Ca", "Te"): 6.36,
    ("Ba", "Te"): 7.00,
    ("Na", "I"): 6.47,
    ("K", "I"): 7.07,
}
_PBE_EXPANSION = 1.01  # of a lattice constant, over the measured one
_LEAST_ROCK_SALTS = 3  # that a model must know the elements of, for its scale to be told
_BUILTIN_NAME = "the built-in references"


class Scale:
    """The energy scale of one model. `shipped` says that it predicted the built-in references."""

    def __init__(self, predict: Predict, shipped: bool) -> None:
        self._predict = predict
        self._shipped = shipped

    def references(self, source: str) -> tuple[References, list[str]]:
        """Those of one source on this scale, and notes for the user."""
        if source == BUILTIN:
            alignment = self._builtin
            notes = []
        else:
            file = read_references(Path(source))
            notes = file.notes
            if file.structures is None:
                alignment = self._table(source, file.references)
            else:
                comparison = self._compare(file.references.take(file.sampled), file.structures)
                # Without intervals, a model's own errors cannot be told from a shift.
                may_fit = bool(comparison.errors.any())
                alignment = _align(source, file.references, comparison, may_fit)
        if alignment.note:
            notes.append(alignment.note)
        return alignment.references, notes

    @cached_property
    def _builtin(self) -> Alignment:
        references = builtin().references
        if self._shipped:
            return Alignment(references, note=None, is_sure=True)
        salts = _rock_salts()
        own, known = _matches(Compositions.of_table(salts.compositions()), references)
        comparison = self._compare(references.take(known), salts.take(own))
        if len(comparison) < _LEAST_ROCK_SALTS:
            return _unchecked(_BUILTIN_NAME, references)
        return _align(_BUILTIN_NAME, references, comparison, may_fit=False)

    def _table(self, name: str, references: References) -> Alignment:
        if not self._builtin.is_sure:
            return _unchecked(name, references)
        predicted = self._builtin.references
        lowest = references.take(references.ground_states())
        own, known = _matches(lowest.compositions, predicted)
        if len(references) and not len(own):
            return _unchecked(name, references)
        shifts = predicted.energies[known] - lowest.energies[own]
        comparison = Comparison(lowest.compositions.take(own), shifts, predicted.errors[known])
        return _align(name, references, comparison, may_fit=self._shipped)

    def _compare(self, references: References, structures: Crystals) -> Comparison:
        if not len(structures):
            return Comparison(references.compositions, references.energies, references.errors)
        columns = self._predict(structures)
        energies = columns[FORMATION]
        errors = columns.get(f"{FORMATION}_high", energies) - energies
        comparison = Comparison(references.compositions, energies - references.energies, errors)
        return comparison.take(np.flatnonzero(np.isfinite(energies)))


def _align(name: str, references: References, comparison: Comparison, may_fit: bool) -> Alignment:
    return align(name, references, comparison, builtin().old_to_today, may_fit)


def _unchecked(name: str, references: References) -> Alignment:
    note = (
        f"the energy scale of {name} could not be compared with the model's, and is taken to be "
        "the same. References in a store can be compared, since they have structures"
    )
    return Alignment(references, note, is_sure=False)


def _matches(compositions: Compositions, among: References) -> tuple[np.ndarray, np.ndarray]:
    """The indices on each side of the compositions that both have."""
    _, own, other = np.intersect1d(
        compositions.keys(), among.compositions.keys(), return_indices=True
    )
    return own, other


def _rock_salts() -> Crystals:
    crystals = []
    for symbols, measured in _ROCK_SALTS.items():
        half = measured * _PBE_EXPANSION / 2
        cell = half * (1 - np.eye(3))
        positions = np.array([[0, 0, 0], [half, 0, 0]])
        numbers = np.array([NUMBERS[symbol] for symbol in symbols])
        crystals.append(Crystal(cell, positions, numbers, id="".join(symbols)))
    return Crystals.of(crystals)
