"""Which crystals of a store are equal, whatever their cell, orientation and order of atoms.

Comparing structures in pairs would take hours for a large store. Instead each graph is reduced to a
few numbers that no choice of cell changes, and crystals whose numbers agree count as equal.

Equal here means that the network is given the same input. A strained or rattled copy is the same
crystal to `matching.same_crystal`, but another example to learn from, with a label of its own.
"""

import hashlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ase_cgcnn.crystal.crystals import starts
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import fingerprints
from ase_cgcnn.store.reader import Store

# Bonds enter through a wave, so that unlike crystals of one density do not average to one value.
_WAVES_PER_LENGTH = 3.0  # radians for each Å
_MIXING = 2.0  # radians by which a neighbour's own surroundings shift the wave
_ROUNDS = 3  # how many bonds away an atom's value reaches
_GOLDEN_ANGLE = 2.399963  # radians between the phases of elements, which keeps them all apart
# These pass the rounding of a CIF, about 0.001 Å, and little more.
_VOLUME_TOLERANCE = 1e-3  # relative
_WAVE_TOLERANCE = 3e-3
_ANGULAR_TOLERANCE = 2e-3
_FRACTION_STEPS = 10**6
_GRID = 0.25  # of a tolerance
# A fingerprint holds these columns of the geometry, rounded to whole tolerances. Looking one up
# tries both roundings of a value that lies within the slack of a boundary.
_FINGERPRINT_COLUMNS = [0, 1, 2, 7]
_FINGERPRINT_SLACK = 0.4

# A random 64-bit code for each element; sums of these stand for compositions.
# Checkpoints hold fingerprints made with this module's constants, so those must not change.
_CODES = np.frombuffer(hashlib.shake_128(b"elements").digest(8 * ELEMENTS), dtype="<u8")
_GEOMETRY_CODES = np.frombuffer(hashlib.shake_128(b"geometry").digest(32), dtype="<i8")


class Descriptors(NamedTuple):
    """What tells C crystals apart."""

    composition: np.ndarray  # (C,) uint64, equal for equal proportions of the elements
    system: np.ndarray  # (C,) uint64, equal for equal sets of elements
    geometry: np.ndarray  # (C, 8) float32; equal crystals differ by at most 1 in each column
    by_id: np.ndarray  # (C,) int64, a hash of the id and the cell's contents
    checksum: np.ndarray  # (C,) uint64, which the least change of the graph changes

    @classmethod
    def of_store(cls, store: Store, indices: np.ndarray) -> "Descriptors":
        """Of the crystals at these sorted indices."""
        ids = np.array(store.ids(), dtype=object)
        parts = [cls.of(store.graphs(run), ids[run].tolist()) for run in store.runs(indices)]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of(cls, graphs: Graphs, ids: Sequence[str]) -> "Descriptors":
        atoms = graphs.element_counts()
        fractions = atoms / atoms.sum(axis=1, keepdims=True)
        return cls(
            composition=np.rint(fractions * _FRACTION_STEPS).astype(np.uint64) @ _CODES,
            system=(atoms > 0).astype(np.uint64) @ _CODES,
            geometry=_geometry(graphs),
            by_id=fingerprints(ids, graphs),
            checksum=_checksums(graphs),
        )

    def take(self, rows: np.ndarray) -> "Descriptors":
        return Descriptors(*(array[rows] for array in self))

    def fingerprints(self) -> np.ndarray:
        """(2 C,) int64 for a checkpoint's `trained_on`: by id, and by structure."""
        return np.concatenate([self.by_id, self._by_structure(np.zeros(1))])

    def are_among(self, known: np.ndarray) -> np.ndarray:
        """(C,) whether each has its id, or its structure under any id, among some fingerprints."""
        slack = (-_FINGERPRINT_SLACK, _FINGERPRINT_SLACK)
        shifts = itertools.product(slack, repeat=len(_FINGERPRINT_COLUMNS))
        candidates = [self.by_id, *(self._by_structure(np.array(shift)) for shift in shifts)]
        return np.asarray(np.isin(candidates, known).any(axis=0))

    def _by_structure(self, shift: np.ndarray) -> np.ndarray:
        rounded = np.rint(self.geometry[:, _FINGERPRINT_COLUMNS] + shift).astype(np.int64)
        return self.composition.view(np.int64) + rounded @ _GEOMETRY_CODES

    def equal_groups(self) -> np.ndarray:
        """(C,) a number for each crystal, shared by those that are equal."""
        _, composition = np.unique(self.composition, return_inverse=True)
        # Exact copies fall into one cell of a fine grid, and then need no pairs among themselves.
        cells = np.column_stack([np.rint(self.geometry / _GRID) * _GRID, 2.0 * composition])
        points, point_of_crystal = np.unique(cells, axis=0, return_inverse=True)
        pairs = KDTree(points).query_pairs(1.0, p=np.inf, output_type="ndarray")
        return connected(len(points), pairs[:, 0], pairs[:, 1])[point_of_crystal.ravel()]


def connected(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(count,) the group of each item, when each of `first` goes with its match in `second`."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _checksums(graphs: Graphs) -> np.ndarray:
    """Sums of the stored bits, since arithmetic on floats differs between processors."""

    def sums(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
        bits = values.view(np.uint32).reshape(len(values), -1).sum(axis=1, dtype=np.uint64)
        return np.add.reduceat(bits, starts(counts))

    return sums(graphs.distance, graphs.edge_count) + sums(graphs.angular, graphs.atom_count)


def _geometry(graphs: Graphs) -> np.ndarray:
    first_atom = starts(graphs.atom_count)
    first_edge = starts(graphs.degree)
    neighbour = graphs.global_neighbour()
    atoms_in_cell = np.add.reduceat(graphs.multiplicity, first_atom)
    bonds = np.add.reduceat(graphs.weight, first_edge)

    def mean_over_atoms(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values * graphs.multiplicity, first_atom) / atoms_in_cell

    element_phase = (_GOLDEN_ANGLE * graphs.numbers % (2 * np.pi)).astype(np.float32)
    bond_phase = _WAVES_PER_LENGTH * graphs.distance
    columns = [
        np.log(graphs.volume) / _VOLUME_TOLERANCE,
        mean_over_atoms(graphs.angular.mean(axis=1)) / _ANGULAR_TOLERANCE,
    ]
    phase = element_phase
    for _ in range(_ROUNDS):
        waves = graphs.weight * np.cos(bond_phase + phase[neighbour])
        phase = element_phase + _MIXING * np.add.reduceat(waves, first_edge) / bonds
        columns += [mean_over_atoms(wave(phase)) / _WAVE_TOLERANCE for wave in (np.cos, np.sin)]
    return np.column_stack(columns).astype(np.float32)
