"""Which of a user's results, if any, is that of a candidate."""

import math
from collections import defaultdict
from pathlib import Path

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.io.job_folders import read_candidate
from ase_cgcnn.matching.overlay import Tolerance
from ase_cgcnn.matching.same_crystal import CrystalIndex, primitive_cell

# How far a relaxation may have taken a crystal that still has its id. Rock salt, zinc blende and
# caesium chloride are further apart than this.
_RELAXED = Tolerance(length=0.3, cosine=math.sin(math.radians(12)), shift=0.4)


class ResultIndex:
    """Finds a result by its structure, or by that of the candidate which it was relaxed from.

    An id only widens the tolerance, since a search may give it to another crystal the next time.
    """

    def __init__(self) -> None:
        self._by_structure: CrystalIndex[int] = CrystalIndex()
        self._by_id: defaultdict[str, CrystalIndex[int]] = defaultdict(_relaxed_index)

    def add(self, result: int, final: Crystal, start: Crystal) -> None:
        """Of results that are equally like a candidate, the one that was added first is found."""
        for crystal in [final] if start is final else [start, final]:
            cell = primitive_cell(crystal)
            self._by_structure.add(cell, result)
            self._by_id[start.id].add(cell, result)

    def find(self, candidate: Crystal) -> int | None:
        cell = primitive_cell(candidate)
        result = self._by_structure.find(cell)
        if result is None and candidate.id in self._by_id:
            return self._by_id[candidate.id].find(cell)
        return result


def starting_crystal(final: Crystal) -> Crystal:
    """The candidate that a run's job was written for, or else the run's own structure."""
    start = (
        read_candidate(Path(final.source).parent) if final.calculation and final.source else None
    )
    if start is None:
        return final
    keys = Compositions.of_dicts([start.composition(), final.composition()]).keys()
    return start if keys[0] == keys[1] else final


def _relaxed_index() -> CrystalIndex[int]:
    return CrystalIndex(_RELAXED)
