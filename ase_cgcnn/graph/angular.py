"""What distances alone miss: the arrangement of an atom's neighbours around it."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leg2poly

from ase_cgcnn.graph.neighbours import Neighbours
from ase_cgcnn.runtime.compiled import compiled
from ase_cgcnn.runtime.limits import MAX_EDGES_PER_ATOM

_ORDERS = 6
ANGULAR_SIZE = 2 * (_ORDERS + 1)
# Column l holds the coefficients of the Legendre polynomial of order l.
_LEGENDRE = np.column_stack(
    [np.pad(leg2poly([0] * order + [1]), (0, _ORDERS - order)) for order in range(_ORDERS + 1)]
)


def centred(shape: Any) -> Any:
    """An array or tensor of shapes, moved to about zero mean and unit spread."""
    return 6 * shape - 1.5


def shapes(neighbours: Neighbours, weight: np.ndarray) -> np.ndarray:
    """(n, ANGULAR_SIZE): a coordination number and the Steinhardt parameters q1 to q6.

    They come twice: with neighbours weighted towards the first shell, and more evenly.
    """
    sums = np.empty((2 * len(neighbours.degree), _ORDERS + 1))
    scratch = np.empty((5, MAX_EDGES_PER_ATOM))
    _sum_powers(neighbours.degree, neighbours.distance, neighbours.vector, weight, scratch, sums)
    # q_l² is a mean of Legendre polynomials over pairs of neighbours. The constant keeps the root
    # smooth where symmetry makes q zero.
    shape = np.sqrt(sums.dot(_LEGENDRE) / sums[:, :1] + 2e-3)
    shape[:, 0] = np.sqrt(sums[:, 0]) / 12
    return shape.reshape(-1, ANGULAR_SIZE)


@compiled
def _sum_powers(
    degree: np.ndarray,
    distance: np.ndarray,
    vector: np.ndarray,
    weight: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each atom and weighting, the sums of cos⁰ to cos⁶ over pairs of neighbours."""
    first = 0
    for atom in range(degree.shape[0]):
        for j in range(degree[atom]):
            edge = first + j
            for axis in range(3):
                scratch[axis, j] = vector[edge, axis] / distance[edge]
            ratio = distance[edge] / distance[first]
            scratch[3, j] = weight[edge] * math.exp(-16 * (ratio - 1) * (ratio - 1))
            scratch[4, j] = weight[edge] / (ratio * ratio)
        for half in range(2):
            # Names, not an array, so that the sums stay in registers.
            alone = s0 = s1 = s2 = s3 = s4 = s5 = s6 = 0.0
            for j in range(degree[atom]):
                x, y, z, own = scratch[0, j], scratch[1, j], scratch[2, j], scratch[3 + half, j]
                alone += own * own
                for k in range(j):
                    cosine = x * scratch[0, k] + y * scratch[1, k] + z * scratch[2, k]
                    square, even = cosine * cosine, own * scratch[3 + half, k]
                    odd, fourth = even * cosine, square * square
                    s0, s1, s2, s3 = s0 + even, s1 + odd, s2 + even * square, s3 + odd * square
                    s4, s5, s6 = s4 + even * fourth, s5 + odd * fourth, s6 + even * square * fourth
            pairs = (s0, s1, s2, s3, s4, s5, s6)
            for power in range(_ORDERS + 1):
                sums[2 * atom + half, power] = alone + 2 * pairs[power]
        first += degree[atom]
