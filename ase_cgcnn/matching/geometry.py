"""The arrangement of a crystal's atoms, apart from its elements and its size."""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.matching.symmetry import reduced_cell


@dataclass(slots=True)
class Geometry:
    """A crystal of n atoms, scaled to unit volume an atom.

    A *role* is the set of sites that one element fills; perovskite has three.
    """

    metric: np.ndarray  # (3, 3) dot products of the reduced cell's vectors
    fractions: np.ndarray  # (n, 3) fractional coordinates
    roles: np.ndarray  # (n,) int64, from 0

    @classmethod
    def of(cls, cell: np.ndarray, fractions: np.ndarray, roles: np.ndarray) -> "Geometry":
        """From any cell, with one lattice vector a row."""
        reduced = reduced_cell(cell)
        metric = unit_metric(reduced @ reduced.T, len(roles))
        return cls(metric, fractions @ cell @ np.linalg.inv(reduced), roles.astype(np.int64))

    def cell(self) -> np.ndarray:
        """(3, 3) lattice vectors as rows, with the first along x."""
        return np.linalg.cholesky(self.metric)

    def role_sizes(self) -> np.ndarray:
        """The number of atoms in each role."""
        return np.bincount(self.roles)


def unit_metric(metric: np.ndarray, atoms: int) -> np.ndarray:
    """`metric`, scaled to unit volume an atom."""
    return metric * (atoms**2 / np.linalg.det(metric)) ** (1 / 3)
