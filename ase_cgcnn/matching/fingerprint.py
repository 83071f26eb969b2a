"""A few numbers for a crystal, which no choice of cell changes, and a rattle changes little.

They are smoothed partial radial distributions, after Oganov and Valle, J. Chem. Phys. 130, 104504
(2009), with their spread over the atoms, which tells more orderings of one lattice apart.
"""

import math

import numpy as np

from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import dot
from ase_cgcnn.runtime.compiled import compiled

# The shells lie at 1 to `_SHELLS` spacings, in units of the cube root of the volume per atom.
_SHELL_SPACING = 0.35
_SHELLS = 6
_CUTOFF = _SHELL_SPACING * (_SHELLS + 1)


def fingerprint(geometry: Geometry) -> np.ndarray:
    """Comparable between geometries that have the same roles, each in one run of atoms."""
    roles = geometry.roles
    counts = _neighbours_by_shell(geometry.metric, geometry.fractions, roles)
    by_role = counts.reshape(len(roles), -1)
    sizes = geometry.role_sizes()[:, None]
    firsts = np.searchsorted(roles, np.arange(len(sizes)))
    means = np.add.reduceat(by_role, firsts) / sizes
    spread = np.sqrt(((by_role - means[roles]) ** 2).sum(axis=0) / len(roles))
    return np.concatenate([means.ravel(), spread])


@compiled
def _neighbours_by_shell(
    metric: np.ndarray, fractions: np.ndarray, roles: np.ndarray
) -> np.ndarray:
    """(atoms, roles, shells) each atom's neighbours, of which the farther count for less."""
    reach = np.empty(3)  # the cutoff along each axis, in fractions
    for a in range(3):
        b = (a + 1) % 3
        c = (a + 2) % 3
        face = math.sqrt(metric[b, b] * metric[c, c] - metric[b, c] ** 2)
        reach[a] = _CUTOFF * face / len(roles)
    counts = np.zeros((len(roles), roles[-1] + 1, _SHELLS))
    first = np.empty(3)  # the way to the other atom's first image within reach
    images = np.empty(3, np.int64)
    bond = np.empty(3)
    for atom in range(len(roles)):
        for other in range(len(roles)):
            for a in range(3):
                apart = fractions[other, a] - fractions[atom, a]
                first[a] = apart - math.floor(apart + reach[a])
                images[a] = math.ceil(reach[a] - first[a])
            for i in range(images[0]):
                for j in range(images[1]):
                    for k in range(images[2]):
                        bond[0] = first[0] + i
                        bond[1] = first[1] + j
                        bond[2] = first[2] + k
                        radius = math.sqrt(dot(bond, metric, bond)) / _SHELL_SPACING
                        # A neighbour is shared between the shells on either side of it.
                        for shell in range(max(int(radius), 1), min(int(radius) + 1, _SHELLS) + 1):
                            share = 1 - abs(radius - shell)
                            counts[atom, roles[other], shell - 1] += share / shell
    return counts
