"""What the model's errors on a few calculated crystals say of its errors on others.

It is a Gaussian process on the errors, each in units of its own predicted spread. Two crystals err
alike as far as they have elements in common, and the more so the nearer their embeddings are. So a
crystal that shares no element with any result does not move at all.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_cgcnn.energies.regression import HALF_WIDTH, regress

# Chosen on halves of the validation sets, where the gain in F1 is flat around them.
_CHEMISTRY_VARIANCE = 1.0
_STRUCTURE_VARIANCE = 1.5
_LENGTH_SCALE = 0.45  # between embeddings of unit length
_LEAST_SPREAD = 0.005  # eV/atom; also that of every crystal, if the model has no intervals


class Descriptors(NamedTuple):
    """What the Gaussian process knows of C crystals."""

    roots: np.ndarray  # (C, ELEMENTS) the square root of each element's atom fraction
    directions: np.ndarray  # (C, W) embeddings, scaled to unit length
    spreads: np.ndarray  # (C,) the standard deviation of each prediction's error, in eV/atom

    @classmethod
    def of(
        cls, compositions: np.ndarray, embeddings: np.ndarray, half_widths: np.ndarray
    ) -> "Descriptors":
        """From atoms by atomic number, embeddings, and half widths of 90% intervals."""
        return cls(
            roots=np.sqrt(compositions / compositions.sum(axis=1, keepdims=True)),
            directions=embeddings / np.linalg.norm(embeddings, axis=1, keepdims=True),
            spreads=np.maximum(half_widths / HALF_WIDTH, _LEAST_SPREAD),
        )

    def covariance(self, others: "Descriptors") -> np.ndarray:
        """(C, C') of the errors, in units of their spreads."""
        shared = self.roots @ others.roots.T  # the Bhattacharyya coefficient, from 0 to 1
        squared_distances = 2 - 2 * self.directions @ others.directions.T
        nearness = np.exp(-squared_distances / (2 * _LENGTH_SCALE**2))
        return shared * (_CHEMISTRY_VARIANCE + _STRUCTURE_VARIANCE * nearness)


@dataclass(frozen=True)
class LearnedErrors:
    """The Gaussian process, conditioned on N results."""

    results: Descriptors
    weights: np.ndarray  # (N,)

    @classmethod
    def fit(
        cls, results: Descriptors, shifts: np.ndarray, half_widths: np.ndarray
    ) -> "LearnedErrors":
        """From each result less its prediction, and the result's own half width, in eV/atom."""
        noise = np.hypot(1, half_widths / HALF_WIDTH / results.spreads)
        posterior = regress(results.covariance(results), shifts / results.spreads, noise)
        return cls(results, posterior.weights)

    def __call__(self, crystals: Descriptors) -> np.ndarray:
        """(C,) what to add to each prediction, in eV/atom."""
        return crystals.spreads * (crystals.covariance(self.results) @ self.weights)
