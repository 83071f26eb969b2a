"""The graphs of any number of crystals, as flat arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

CRYSTAL_FIELDS = ("atom_count", "edge_count", "volume", "vacuum")
ATOM_FIELDS = ("numbers", "multiplicity", "degree", "angular")
EDGE_FIELDS = ("neighbour", "distance", "weight")
FIELDS = CRYSTAL_FIELDS + ATOM_FIELDS + EDGE_FIELDS
# A store's dataset for each field. Released stores have these names, so they never change.
DATASET_NAMES = {name: name for name in FIELDS} | {"multiplicity": "copies", "angular": "shape"}


@dataclass(slots=True)
class Graphs:
    """C crystals, A atoms after merging equal ones, and E edges, listed atom by atom."""

    atom_count: np.ndarray  # (C,) int64
    edge_count: np.ndarray  # (C,) int64
    volume: np.ndarray  # (C,) float32, Å³ per atom
    vacuum: np.ndarray  # (C,) float32, Å; the thickest empty layer
    numbers: np.ndarray  # (A,) uint8 atomic numbers
    multiplicity: np.ndarray  # (A,) int32; how many atoms of the cell this one stands for
    degree: np.ndarray  # (A,) int32; how many edges it has
    angular: np.ndarray  # (A, S) float32; invariants of the angles around it
    neighbour: np.ndarray  # (E,) int32 atom index, counted from the crystal's first atom
    distance: np.ndarray  # (E,) float32, Å
    weight: np.ndarray  # (E,) float32; how many bonds of one atom the edge stands for

    def __len__(self) -> int:
        return len(self.atom_count)

    @classmethod
    def join(cls, parts: Sequence["Graphs"]) -> "Graphs":
        if len(parts) == 1:
            return parts[0]
        return cls(**{name: np.concatenate([getattr(p, name) for p in parts]) for name in FIELDS})

    def take(self, crystals: np.ndarray) -> "Graphs":
        """The crystals at these indices, in this order."""
        return self._select(
            crystals, _rows(self.atom_count, crystals), _rows(self.edge_count, crystals)
        )

    def split(self, most_edges: int) -> Iterator["Graphs"]:
        """Views of consecutive crystals, as `cut_by_edges` groups them."""
        if len(self) == 1 or len(self.neighbour) <= most_edges:
            yield self
            return
        atom = edge = 0
        for run in cut_by_edges(self.edge_count, most_edges):
            atoms = slice(atom, atom := atom + self.atom_count[run].sum())
            edges = slice(edge, edge := edge + self.edge_count[run].sum())
            yield self._select(run, atoms, edges)

    def _select(self, *rows: np.ndarray | slice) -> "Graphs":
        levels = zip((CRYSTAL_FIELDS, ATOM_FIELDS, EDGE_FIELDS), rows, strict=True)
        return Graphs(**{name: getattr(self, name)[at] for names, at in levels for name in names})

    def global_neighbour(self) -> np.ndarray:
        """`neighbour`, counted from the first atom of the first crystal."""
        if len(self) == 1:
            return self.neighbour
        return self.neighbour + np.repeat(starts(self.atom_count).astype(np.int32), self.edge_count)

    def as_one_graph(self) -> "Graphs":
        """All the crystals as one graph, whose mean over atoms is their joint mean."""
        if len(self) == 1:
            return self
        return Graphs(
            atom_count=self.atom_count.sum(keepdims=True),
            edge_count=self.edge_count.sum(keepdims=True),
            volume=self.volume.mean(keepdims=True),
            vacuum=self.vacuum.max(keepdims=True),
            neighbour=self.global_neighbour(),
            distance=self.distance,
            weight=self.weight,
            **{name: getattr(self, name) for name in ATOM_FIELDS},
        )


def starts(counts: np.ndarray) -> np.ndarray:
    """Where each of these consecutive runs begins."""
    return counts.cumsum() - counts


def cut_by_edges(edge_count: np.ndarray, most: int) -> Iterator[slice]:
    """Consecutive runs of crystals with at most `most` edges; a larger crystal goes alone."""
    ends = np.cumsum(np.maximum(edge_count, 1))
    first = 0
    while first < len(ends):
        used = ends[first - 1] if first else 0
        last = max(first + 1, int(np.searchsorted(ends, used + most, side="right")))
        yield slice(first, last)
        first = last


def _rows(counts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    lengths = counts[chosen]
    return np.repeat(starts(counts)[chosen] - starts(lengths), lengths) + np.arange(lengths.sum())
