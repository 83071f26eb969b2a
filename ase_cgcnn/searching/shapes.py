"""How the free lengths and positions of a structure type follow its elements.

They are fitted by ridge regression on descriptors of the element in each role. The fit is made to
obey the type's symmetry, and cut to its largest principal components.
"""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.matching.geometry import Geometry, unit_metric
from ase_cgcnn.matching.overlay import Alignment
from ase_cgcnn.matching.symmetry import Cell, symmetry_operations

_RIDGE = 0.15  # the descriptors vary by about 1; validation crystals fit alike from 0.15 to 0.5
_MOST_MODES = 4
_SMALLEST_MODE = 0.003  # root mean square, in units of the cube root of the volume per atom
_REACH = 1.3  # times the largest amplitude among the known crystals; more could make atoms collide
_EXACT = 1e-4


@dataclass(slots=True)
class Flexibility:
    """The m ways in which a type with k roles and n atoms deforms, and what drives each."""

    modes: np.ndarray  # (m, 3 + n, 3) a change of the metric, then of the fractional coordinates
    slopes: np.ndarray  # (k D + 1, m) amplitudes, from D descriptors of each role and a constant

    def fitted(self, mean: Geometry, descriptors: np.ndarray) -> Geometry:
        """The geometry for elements with these (k, D) descriptors. It has the mean's symmetry."""
        amplitudes = descriptors.ravel() @ self.slopes[:-1] + self.slopes[-1]
        return _deformed(mean, np.tensordot(amplitudes.clip(-1, 1), self.modes, 1))


def rigid(geometry: Geometry, descriptors: int) -> Flexibility:
    """For a type of which too few crystals are known. `descriptors` counts those of all roles."""
    return Flexibility(np.empty((0, 3 + len(geometry.roles), 3)), np.empty((descriptors + 1, 0)))


def fit_shape(
    geometry: Geometry, crystals: list[Alignment], descriptors: np.ndarray
) -> tuple[Geometry, Flexibility]:
    """The mean of C relaxed crystals of one type, and how they depart from it.

    Args:
        geometry: The type's primitive cell, with exact symmetry.
        crystals: Each laid on `geometry`.
        descriptors: (C, k, D) those of each crystal's element in each role.
    """
    changes = np.array([np.vstack([c.metric - geometry.metric, c.shifts]) for c in crystals])
    inputs = descriptors.reshape(len(crystals), -1)
    centre = inputs.mean(axis=0)
    inputs = inputs - centre
    weights = np.linalg.solve(inputs.T @ inputs + _RIDGE * np.eye(len(centre)), inputs.T)
    weights = np.vstack([weights, np.full(len(crystals), 1 / len(crystals))])
    fit = _symmetric_part(geometry, np.tensordot(weights, changes, 1))
    slopes, mean_change = fit[:-1], fit[-1]

    # The principal components of the fitted crystals, as combinations of the slopes.
    fitted = inputs @ _in_lengths(geometry, slopes)
    scores, sizes, components = np.linalg.svd(fitted, full_matrices=False)
    kept = np.flatnonzero(sizes[:_MOST_MODES] > _SMALLEST_MODE * np.sqrt(len(crystals)))
    reach = _REACH * np.abs(scores[:, kept]).max(axis=0)
    modes = np.tensordot((scores[:, kept] * reach).T @ inputs, slopes, 1)
    drive = _in_lengths(geometry, slopes) @ components[kept].T / (sizes[kept] * reach)
    return _deformed(geometry, mean_change), Flexibility(modes, np.vstack([drive, -centre @ drive]))


def _deformed(geometry: Geometry, change: np.ndarray) -> Geometry:
    metric = unit_metric(geometry.metric + change[:3], len(geometry.roles))
    return Geometry(metric, geometry.fractions + change[3:], geometry.roles)


def _symmetric_part(geometry: Geometry, changes: np.ndarray) -> np.ndarray:
    """The mean of each of (..., 3 + n, 3) changes over the symmetry operations."""
    cell = Cell(geometry.cell(), geometry.fractions, geometry.roles)
    rotations, images = symmetry_operations(cell, _EXACT)
    total = np.zeros_like(changes)
    for rotation, image in zip(rotations, images, strict=True):
        total[..., :3, :] += rotation.T @ changes[..., :3, :] @ rotation
        total[..., 3 + image, :] += changes[..., 3:, :] @ rotation.T
    return total / len(rotations)


def _in_lengths(geometry: Geometry, changes: np.ndarray) -> np.ndarray:
    """Each change as one row of Cartesian strains and shifts, whose norm says how large it is."""
    cell = geometry.cell()
    inverse = np.linalg.inv(cell)
    strains = inverse @ changes[:, :3] @ inverse.T / 2
    shifts = changes[:, 3:] @ cell / np.sqrt(len(geometry.roles))
    return np.concatenate([strains, shifts], axis=1).reshape(len(changes), -1)
