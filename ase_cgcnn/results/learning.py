"""What the model's errors on a few calculated crystals say of its errors on others.

It is a Gaussian process on the errors, with a squared exponential kernel on the embeddings
(Rasmussen and Williams, 2006). How much of the errors is shared and how much is noise is chosen by
the marginal likelihood, so results with no pattern in their errors move little.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from ase_cgcnn.energies.regression import HALF_WIDTH, regress

_LENGTH_SCALE = 0.45  # between embeddings of unit length; chosen on halves of the validation sets
_SHARED_VARIANCES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
_NOISES = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0)
_LARGEST_ERROR = 6.0  # spreads; a larger one counts as this in the choice among those
_LEAST_SPREAD = 0.005  # eV/atom; also that of every crystal, if the model has no intervals


class KernelInputs(NamedTuple):
    """What the Gaussian process knows of C crystals."""

    has_element: np.ndarray  # (C, ELEMENTS) bool
    directions: np.ndarray  # (C, W) embeddings, scaled to unit length

    @classmethod
    def of(cls, compositions: np.ndarray, embeddings: np.ndarray) -> "KernelInputs":
        """From atoms by atomic number, and embeddings."""
        return cls(
            has_element=compositions > 0,
            directions=embeddings / np.linalg.norm(embeddings, axis=1, keepdims=True),
        )

    def nearness(self, others: "KernelInputs") -> np.ndarray:
        """(C, C') the kernel, from 0 to 1."""
        squared_distances = 2 - 2 * self.directions @ others.directions.T
        return np.exp(-squared_distances / (2 * _LENGTH_SCALE**2))


@dataclass(frozen=True)
class LearnedErrors:
    """The Gaussian process, conditioned on N results."""

    results: KernelInputs
    weights: np.ndarray  # (N,) of the kernel, in eV/atom

    @classmethod
    def fit(
        cls,
        results: KernelInputs,
        shifts: np.ndarray,
        predicted_half_widths: np.ndarray,
        half_widths: np.ndarray,
    ) -> "LearnedErrors":
        """From each result less its prediction, and the half widths of both, in eV/atom."""
        # One standard deviation for all, which ranks better than each prediction's own.
        spread = np.median(np.maximum(predicted_half_widths / HALF_WIDTH, _LEAST_SPREAD))
        errors = shifts / spread
        nearness = results.nearness(results)
        shared, noise = _likeliest(nearness, np.clip(errors, -_LARGEST_ERROR, _LARGEST_ERROR))
        noises = np.hypot(noise, half_widths / HALF_WIDTH / spread)
        return cls(results, spread * shared * regress(shared * nearness, errors, noises).weights)

    def __call__(self, crystals: KernelInputs) -> np.ndarray:
        """(C,) what to add to each prediction, in eV/atom; 0 if no result has an element of it."""
        is_related = crystals.has_element[:, self.results.has_element.any(axis=0)].any(axis=1)
        return is_related * (crystals.nearness(self.results) @ self.weights)


def _likeliest(nearness: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The shared variance and the noise of the highest marginal likelihood."""
    eigenvalues, eigenvectors = np.linalg.eigh(nearness)
    squares = (eigenvectors.T @ errors) ** 2

    def deviance(choice: tuple[float, float]) -> float:
        shared, noise = choice
        variances = shared * eigenvalues + noise**2
        return (squares / variances + np.log(variances)).sum()

    return min(product(_SHARED_VARIANCES, _NOISES), key=deviance)
