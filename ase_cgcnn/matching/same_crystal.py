"""Which crystals are the same, whatever their cell, orientation, volume and small displacements.

Two are the same if their primitive cells can be laid on each other within the default tolerances
of pymatgen's `StructureMatcher`. So that the time grows only with their number, a crystal is laid
on just the few of its formula whose fingerprints are nearest.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from ase_cgcnn.matching.fingerprint import fingerprint
from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import Tolerance, align
from ase_cgcnn.matching.primitive import PrimitiveCell

Value = TypeVar("Value")

_SAME = Tolerance(length=0.2, cosine=math.sin(math.radians(5)), shift=0.3)
_MOST_COMPARED = 4
_MOST_OUTSIDE_TREE = 512  # fingerprints that are searched one by one


class CrystalIndex(Generic[Value]):
    """Values that are looked up by a crystal, as in a dict."""

    def __init__(self) -> None:
        self._by_contents: dict[bytes, _Polymorphs] = {}

    def add(self, cell: PrimitiveCell, value: Value) -> None:
        polymorphs = self._by_contents.setdefault(cell.species.tobytes(), _Polymorphs())
        polymorphs.cells.append(cell)
        polymorphs.values.append(value)

    def find(self, cell: PrimitiveCell) -> Value | None:
        """The value that was added with the same crystal, or None. Of several, the nearest's."""
        polymorphs = self._by_contents.get(cell.species.tobytes())
        if polymorphs is None:
            return None
        geometry = cell.geometry()
        for i in polymorphs.nearest(geometry):
            other = polymorphs.cells[i].geometry()
            if align(other, geometry, _SAME, keep_roles=True, closest=False):
                return polymorphs.values[i]
        return None


@dataclass(slots=True)
class _Polymorphs:
    """Crystals with the same atoms in their primitive cells. Most formulas come only once, so
    fingerprints are made when they are first needed."""

    cells: list[PrimitiveCell] = field(default_factory=list)
    values: list[Any] = field(default_factory=list)
    tree: Any = None  # a k-d tree of the first cells' fingerprints
    recent: np.ndarray | None = None  # (R, F) the fingerprints of the next ones

    def nearest(self, geometry: Geometry) -> list[int]:
        """The indices of the cells that are likeliest to match, the likeliest first."""
        if len(self.cells) == 1:
            return [0]
        wanted = fingerprint(geometry)
        recent = self._update()
        indices = np.arange(len(self.cells) - len(recent), len(self.cells))
        distances = np.linalg.norm(recent - wanted, axis=1)
        if self.tree is not None:
            older_distances, older = self.tree.query(wanted, _MOST_COMPARED)
            indices = np.concatenate([older, indices])
            distances = np.concatenate([older_distances, distances])
        return indices[np.argsort(distances, kind="stable")[:_MOST_COMPARED]].tolist()

    def _update(self) -> np.ndarray:
        """Fingerprint the cells that were added since the last time. Returns `recent`."""
        parts = [] if self.recent is None else [self.recent]
        done = sum(map(len, parts)) + (0 if self.tree is None else self.tree.n)
        parts += [fingerprint(cell.geometry()) for cell in self.cells[done:]]
        self.recent = np.vstack(parts)
        if len(self.recent) > _MOST_OUTSIDE_TREE:
            from scipy.spatial import KDTree

            older = [] if self.tree is None else [self.tree.data]
            self.tree = KDTree(np.vstack([*older, self.recent]))
            self.recent = self.recent[:0]
        return self.recent
