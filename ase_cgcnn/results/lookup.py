"""Which of a user's results, if any, is that of a candidate."""

from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.io.job_folders import read_candidate
from ase_cgcnn.matching.geometry import unit_metric
from ase_cgcnn.matching.primitive import primitive_cell
from ase_cgcnn.matching.same_crystal import CrystalIndex

# How far a relaxation may take a crystal, at unit volume an atom. Rock salt is further than this
# from both zinc blende and caesium chloride.
_MOST_STRETCH = 1.5  # a lattice vector's factor
_MOST_SHEAR = 0.3  # in the cosine of an angle of the cell
_MOST_SHIFT = 0.3  # of the atoms, as a root mean square


class ResultIndex:
    """Finds a result by its structure, or by that of the candidate which it was relaxed from.

    An id alone is never enough, since a search may give it to another crystal the next time.
    """

    def __init__(self) -> None:
        self._by_structure: CrystalIndex[int] = CrystalIndex()
        self._by_id: dict[str, list[tuple[Crystal, int]]] = {}

    def add(self, result: int, final: Crystal, start: Crystal) -> None:
        """Of results that are equally like a candidate, the one that was added first is found."""
        self._by_id.setdefault(start.id, []).append((start, result))
        for crystal in [final] if start is final else [start, final]:
            self._by_structure.add(primitive_cell(crystal), result)

    def find(self, candidate: Crystal) -> int | None:
        """The result that the candidate was relaxed to, or else one of the same crystal."""
        for namesake, result in self._by_id.get(candidate.id, ()):
            if _may_relax_to(candidate, namesake):
                return result
        return self._by_structure.find(primitive_cell(candidate))


def starting_crystal(final: Crystal) -> Crystal:
    """The candidate that a run's job was written for, or else the run's own structure."""
    start = (
        read_candidate(Path(final.source).parent) if final.calculation and final.source else None
    )
    if start is None:
        return final
    keys = Compositions.of_dicts([start.composition(), final.composition()]).keys()
    return start if keys[0] == keys[1] else final


def _may_relax_to(start: Crystal, end: Crystal) -> bool:
    """Whether they are one cell, strained, with the same atoms in order and near their places."""
    if not np.array_equal(start.numbers, end.numbers) or start.occupancies != end.occupancies:
        return False
    atoms = len(start.numbers)
    before, after = (unit_metric(each.cell @ each.cell.T, atoms) for each in (start, end))
    stretch = np.log(after.diagonal() / before.diagonal()) / 2
    shear = _cosines(after) - _cosines(before)
    shifts = end.fractions() - start.fractions()
    shifts -= shifts[0]
    shifts -= np.rint(shifts)
    shifts -= shifts.mean(axis=0)
    return bool(
        np.abs(stretch).max() < np.log(_MOST_STRETCH)
        and np.abs(shear).max() < _MOST_SHEAR
        and (shifts @ before * shifts).sum() / atoms < _MOST_SHIFT**2
    )


def _cosines(metric: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(metric.diagonal())
    return metric / np.outer(lengths, lengths)
