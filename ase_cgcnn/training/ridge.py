"""Ridge regression that chooses its own penalty, for the elements' offsets and the last layer."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_PENALTIES = np.logspace(-13, 3, 33)  # relative to the mean eigenvalue of XᵀX
# With fewer rows than this beyond one for each slope, an exact fit proves nothing.
_SPARE_ROWS = 10
_LEAST_PENALTY_WITHOUT_SPARE = 1e-2
_ROUNDING = 1e-13  # of the largest eigenvalue, and of the sum of squares
_REWEIGHTINGS = 5
_HUBER_WIDTH = 2.0  # median residuals, beyond which a row's weight falls


class LinearFit(NamedTuple):
    slopes: np.ndarray  # (features,); 0 for a feature that is always 0
    intercept: float
    spread: float  # the standard deviation of what is left unexplained
    is_determined: bool  # false if some features always go together, so that none is pinned down


@dataclass
class NormalEquations:
    """Those of a least-squares fit of y to X, with no intercept. They add up over chunks."""

    gram: np.ndarray  # XᵀX
    moments: np.ndarray  # Xᵀy
    squares: float  # yᵀy
    rows: int

    @classmethod
    def of(cls, inputs: np.ndarray, wanted: np.ndarray) -> "NormalEquations":
        """From (rows, features) X and (rows,) y."""
        return cls(inputs.T @ inputs, inputs.T @ wanted, wanted @ wanted, len(wanted))

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.gram + other.gram,
            self.moments + other.moments,
            self.squares + other.squares,
            self.rows + other.rows,
        )

    def solve(self) -> LinearFit:
        """With the penalty of the highest evidence: MacKay, Neural Comput. 4, 415 (1992)."""
        if not self.squares or not self.gram.any():
            return LinearFit(np.zeros(len(self.gram)), 0.0, (self.squares / self.rows) ** 0.5, True)
        values, vectors = np.linalg.eigh(self.gram)
        is_kept = values > _ROUNDING * values.max()
        values = values[is_kept]
        vectors = vectors[:, is_kept]
        projected = vectors.T @ self.moments

        least = 0 if self.rows >= len(values) + _SPARE_ROWS else _LEAST_PENALTY_WITHOUT_SPARE
        penalties = values.mean() * np.maximum(_PENALTIES, least)[:, None]
        explained = (projected**2 / (values + penalties)).sum(axis=1)
        unexplained = np.maximum(self.squares - explained, _ROUNDING * self.squares)
        complexity = np.log1p(values / penalties).sum(axis=1)
        best = np.argmin(self.rows * np.log(unexplained) + complexity)
        return LinearFit(
            slopes=vectors @ (projected / (values + penalties[best])),
            intercept=0.0,
            spread=float(np.sqrt(unexplained[best] / self.rows)),
            is_determined=len(values) == np.count_nonzero(self.gram.diagonal()),
        )


def robust_ridge(inputs: np.ndarray, wanted: np.ndarray, with_intercept: bool = True) -> LinearFit:
    """Fit (rows,) values to (rows, features). By Huber's weights, a wild one counts for little."""
    weights = np.ones(len(wanted))
    for _ in range(_REWEIGHTINGS):
        mean_input = with_intercept * np.average(inputs, axis=0, weights=weights)
        mean_wanted = with_intercept * np.average(wanted, weights=weights)
        roots = np.sqrt(weights)
        equations = NormalEquations.of(
            roots[:, None] * (inputs - mean_input), roots * (wanted - mean_wanted)
        )
        equations.rows -= with_intercept
        fit = equations.solve()
        intercept = float(mean_wanted - mean_input @ fit.slopes)
        residuals = np.abs(wanted - inputs @ fit.slopes - intercept)
        if width := _HUBER_WIDTH * np.median(residuals):
            weights = width / np.maximum(residuals, width)
    return fit._replace(intercept=intercept)
