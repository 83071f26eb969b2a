"""The graphs of any number of crystals, as flat arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_cgcnn.crystal.crystals import members, starts
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.angular import ANGULAR_SIZE

CRYSTAL_FIELDS = ("atom_count", "edge_count", "volume", "vacuum")
ATOM_FIELDS = ("numbers", "multiplicity", "degree", "angular")
EDGE_FIELDS = ("neighbour", "distance", "weight")
FIELDS = CRYSTAL_FIELDS + ATOM_FIELDS + EDGE_FIELDS
# A store's dataset for each field. Released stores have these names, so they never change.
DATASET_NAMES = {name: name for name in FIELDS} | {"multiplicity": "copies", "angular": "shape"}

Index = np.ndarray | slice


@dataclass(slots=True)
class Graphs:
    """The graphs of C crystals, with A atoms and E directed edges in all.

    A graph keeps one of each set of equivalent atoms, so A is often far under the number of sites.
    Atoms are listed crystal by crystal, and edges atom by atom.
    """

    atom_count: np.ndarray  # (C,) int64
    edge_count: np.ndarray  # (C,) int64
    volume: np.ndarray  # (C,) float32, Å³ per atom
    vacuum: np.ndarray  # (C,) float32, Å; the thickest empty layer
    numbers: np.ndarray  # (A,) uint8 atomic numbers
    multiplicity: np.ndarray  # (A,) int32; how many atoms of the cell this one stands for
    degree: np.ndarray  # (A,) int32; how many edges it has
    angular: np.ndarray  # (A, ANGULAR_SIZE) float32; invariants of the angles around it
    neighbour: np.ndarray  # (E,) int32 atom index, counted from the crystal's first atom
    distance: np.ndarray  # (E,) float32, Å
    weight: np.ndarray  # (E,) float32; how many bonds of one atom the edge stands for

    def __len__(self) -> int:
        return len(self.atom_count)

    @classmethod
    def join(cls, parts: Sequence["Graphs"]) -> "Graphs":
        if len(parts) <= 1:
            return parts[0] if parts else _NO_GRAPHS
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in FIELDS})

    def site_count(self) -> np.ndarray:
        """(C,): the atoms of each cell, before merging."""
        return np.add.reduceat(self.multiplicity, starts(self.atom_count))

    def element_counts(self) -> np.ndarray:
        """(C, ELEMENTS) how many atoms of each atomic number a cell has."""
        places = np.arange(len(self)).repeat(self.atom_count) * ELEMENTS + self.numbers
        counts = np.bincount(places, self.multiplicity, len(self) * ELEMENTS)
        return counts.reshape(len(self), ELEMENTS)

    def take(self, crystals: np.ndarray) -> "Graphs":
        """The crystals at these indices, in this order."""
        atoms = members(self.atom_count, crystals)
        return self._select(crystals, atoms, members(self.edge_count, crystals))

    def split(self, most_edges: int) -> Iterator["Graphs"]:
        """Views of consecutive crystals with at most `most_edges`; a larger one goes alone."""
        if len(self) == 1 or len(self.neighbour) <= most_edges:
            yield self
            return
        atoms = edges = slice(0, 0)
        for run in cut_into_runs(self.edge_count, most_edges):
            atoms = slice(atoms.stop, atoms.stop + self.atom_count[run].sum())
            edges = slice(edges.stop, edges.stop + self.edge_count[run].sum())
            yield self._select(run, atoms, edges)

    def _select(self, crystals: Index, atoms: Index, edges: Index) -> "Graphs":
        return Graphs(
            **{name: getattr(self, name)[crystals] for name in CRYSTAL_FIELDS},
            **{name: getattr(self, name)[atoms] for name in ATOM_FIELDS},
            **{name: getattr(self, name)[edges] for name in EDGE_FIELDS},
        )

    def global_neighbour(self) -> np.ndarray:
        """`neighbour`, counted from the first atom of the first crystal."""
        if len(self) == 1:
            return self.neighbour
        return self.neighbour + np.repeat(starts(self.atom_count).astype(np.int32), self.edge_count)

    def grouped(self, sizes: np.ndarray) -> "Graphs":
        """Runs of `sizes` crystals as one graph each, whose mean over atoms is their joint mean."""
        if len(sizes) == len(self):
            return self
        first = starts(sizes)
        first_atom = starts(self.atom_count)
        atoms_before = (first_atom - first_atom[first].repeat(sizes)).astype(np.int32)
        return replace(
            self,
            atom_count=np.add.reduceat(self.atom_count, first),
            edge_count=np.add.reduceat(self.edge_count, first),
            volume=(np.add.reduceat(self.volume, first) / sizes).astype(np.float32),
            vacuum=np.maximum.reduceat(self.vacuum, first),
            neighbour=self.neighbour + atoms_before.repeat(self.edge_count),
        )


_NO_GRAPHS = Graphs(
    atom_count=np.empty(0, dtype=np.int64),
    edge_count=np.empty(0, dtype=np.int64),
    volume=np.empty(0, dtype=np.float32),
    vacuum=np.empty(0, dtype=np.float32),
    numbers=np.empty(0, dtype=np.uint8),
    multiplicity=np.empty(0, dtype=np.int32),
    degree=np.empty(0, dtype=np.int32),
    angular=np.empty((0, ANGULAR_SIZE), dtype=np.float32),
    neighbour=np.empty(0, dtype=np.int32),
    distance=np.empty(0, dtype=np.float32),
    weight=np.empty(0, dtype=np.float32),
)


def cut_into_runs(sizes: np.ndarray, most: int) -> Iterator[slice]:
    """Consecutive runs whose `sizes` add up to at most `most`; a larger item goes alone."""
    ends = np.maximum(sizes, 1).cumsum()
    first = 0
    while first < len(ends):
        used = ends[first - 1] if first else 0
        end = max(first + 1, int(ends.searchsorted(used + most, side="right")))
        yield slice(first, end)
        first = end
