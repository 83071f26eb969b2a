"""What distances alone miss: the arrangement of an atom's neighbours around it."""

import math
from typing import Any

import numpy as np

from ase_cgcnn.compiled import compiled
from ase_cgcnn.graph.neighbours import Neighbours

_ORDERS = 6
SHAPE_SIZE = 2 * (_ORDERS + 1)


def centred(shape: Any) -> Any:
    """An array or tensor of shapes, moved to about zero mean and unit spread."""
    return 6 * shape - 1.5


def shapes(neighbours: Neighbours, weight: np.ndarray) -> np.ndarray:
    """(n, SHAPE_SIZE): a coordination number and the Steinhardt parameters q1 to q6.

    They come twice: with neighbours weighted towards the first shell, and more evenly.
    """
    shape = np.zeros((len(neighbours.degree), SHAPE_SIZE))
    scratch = np.empty((5, int(neighbours.degree.max())))
    _fill(neighbours.degree, neighbours.distance, neighbours.vector, weight, scratch, shape)
    return shape


@compiled
def _fill(
    degree: np.ndarray,
    distance: np.ndarray,
    vector: np.ndarray,
    weight: np.ndarray,
    scratch: np.ndarray,
    shape: np.ndarray,
) -> None:
    first = 0
    for atom in range(degree.shape[0]):
        tight_sum = wide_sum = 0.0
        for j in range(degree[atom]):
            edge = first + j
            ratio = distance[first] / distance[edge]
            wide = weight[edge] * ratio * ratio
            excess = 1 / ratio - 1
            tight = weight[edge] * math.exp(-16 * excess * excess)
            tight_sum += tight
            wide_sum += wide
            for axis in range(3):
                scratch[axis, j] = vector[edge, axis] / distance[edge]
            scratch[3, j], scratch[4, j] = tight, wide
            # q_l² is a sum of Legendre polynomials over pairs of neighbours.
            for k in range(j + 1):
                cosine = (
                    scratch[0, j] * scratch[0, k]
                    + scratch[1, j] * scratch[1, k]
                    + scratch[2, j] * scratch[2, k]
                )
                both_ways = 1.0 if k == j else 2.0
                tight_pair = both_ways * tight * scratch[3, k]
                wide_pair = both_ways * wide * scratch[4, k]
                lower, legendre = 1.0, cosine
                for order in range(1, _ORDERS + 1):
                    shape[atom, order] += tight_pair * legendre
                    shape[atom, _ORDERS + 1 + order] += wide_pair * legendre
                    step = order / (order + 1)
                    lower, legendre = legendre, (1 + step) * cosine * legendre - step * lower
        for half in range(2):
            total, column = wide_sum if half else tight_sum, half * (_ORDERS + 1)
            shape[atom, column] = total / 12
            for order in range(1, _ORDERS + 1):
                # The constant keeps the root smooth where symmetry makes q zero.
                square = shape[atom, column + order] / (total * total)
                shape[atom, column + order] = math.sqrt(square + 2e-3)
        first += degree[atom]
