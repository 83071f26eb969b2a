"""Angular features: what distances alone miss, the arrangement of neighbours around an atom."""

import math
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leg2poly

from ase_cgcnn.graph.neighbours import Neighbours
from ase_cgcnn.runtime.compiled import kernel
from ase_cgcnn.runtime.limits import MAX_EDGES_PER_ATOM

# Every constant here is part of what a checkpoint means.
_ORDERS = 7  # of Legendre polynomials, 0 to 6: enough to tell cubic from hexagonal packing
_WEIGHTINGS = 2  # towards the first shell, and more evenly
ANGULAR_SIZE = _WEIGHTINGS * _ORDERS
_FIRST_SHELL_SHARPNESS = 16  # a neighbour a quarter farther than the nearest counts 1/e
_SMOOTHING = 2e-3  # added under the root, whose slope is infinite where symmetry makes q zero
_CLOSE_PACKED = 12  # neighbours; the unit of the coordination number
_TYPICAL_VALUE = 0.25  # of a feature, over known crystals
_INVERSE_SPREAD = 6

# Column l holds the coefficients of the Legendre polynomial of order l.
_LEGENDRE = np.column_stack(
    [np.pad(leg2poly([0] * order + [1]), (0, _ORDERS - 1 - order)) for order in range(_ORDERS)]
)


def centred(angular: Any) -> Any:
    """An array or tensor of angular features, moved to about zero mean and unit spread."""
    return _INVERSE_SPREAD * angular - _INVERSE_SPREAD * _TYPICAL_VALUE


def angular_features(neighbours: Neighbours, weight: np.ndarray) -> np.ndarray:
    """(N, ANGULAR_SIZE): each atom's coordination number and bond-order parameters q1 to q6.

    Those are from Steinhardt, Nelson and Ronchetti, Phys. Rev. B 28, 784 (1983). All seven come
    twice: weighted towards the first shell, and more evenly.

    Args:
        neighbours: As `find_neighbours` gives them, with at least one for each atom.
        weight: (E,) how much each edge counts.
    """
    features = np.empty((len(neighbours.degree), ANGULAR_SIZE))
    bonds = np.empty((MAX_EDGES_PER_ATOM, 3 + _WEIGHTINGS))
    _fill_features(neighbours, weight, _LEGENDRE, bonds, features)
    return features


@kernel
def _fill_features(
    edges: Neighbours,
    weight: np.ndarray,
    legendre: np.ndarray,
    bonds: np.ndarray,
    features: np.ndarray,
) -> None:
    """q_l² is the mean, over pairs of bonds, of the Legendre polynomial of their angle's cosine.

    `bonds` is scratch for one atom: each bond's direction, and then its weight in each weighting.
    """
    first = 0
    for atom in range(edges.degree.shape[0]):
        degree = edges.degree[atom]
        for j in range(degree):
            edge = first + j
            for axis in range(3):
                bonds[j, axis] = edges.vector[edge, axis] / edges.distance[edge]
            ratio = edges.distance[edge] / edges.distance[first]
            excess = ratio - 1
            bonds[j, 3] = weight[edge] * math.exp(-_FIRST_SHELL_SHARPNESS * excess * excess)
            bonds[j, 4] = weight[edge] / (ratio * ratio)
        for weighting in range(_WEIGHTINGS):
            # The weighted sums of cos⁰ to cos⁶: names, not an array, to stay in registers.
            with_itself = sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = 0.0
            for j in range(degree):
                own_weight = bonds[j, 3 + weighting]
                with_itself += own_weight * own_weight
                for k in range(j):
                    cosine = 0.0
                    for axis in range(3):
                        cosine += bonds[j, axis] * bonds[k, axis]
                    square = cosine * cosine
                    fourth = square * square
                    even = own_weight * bonds[k, 3 + weighting]
                    odd = even * cosine
                    sum0 += even
                    sum1 += odd
                    sum2 += even * square
                    sum3 += odd * square
                    sum4 += even * fourth
                    sum5 += odd * fourth
                    sum6 += even * square * fourth
            sums = (sum0, sum1, sum2, sum3, sum4, sum5, sum6)
            all_pairs = with_itself + 2 * sum0
            column = weighting * _ORDERS
            features[atom, column] = math.sqrt(all_pairs) / _CLOSE_PACKED
            for order in range(1, _ORDERS):
                total = 0.0
                for power in range(_ORDERS):
                    total += legendre[power, order] * (with_itself + 2 * sums[power])
                features[atom, column + order] = math.sqrt(total / all_pairs + _SMOOTHING)
        first += degree
