"""Gaussian process regression in which a few wrong values count for little.

Rasmussen and Williams, Gaussian Processes for Machine Learning (2006): section 2.2, and 5.4.2 for
the errors on leaving one value out.
"""

from typing import NamedTuple

import numpy as np

HALF_WIDTH = 1.645  # of a 90% interval, in standard deviations
_OUTLIER = 3.0  # standard deviations from what the other values say
_REWEIGHTINGS = 4


class Posterior(NamedTuple):
    """For N values. The mean at a new point is its covariances with them, times `weights`."""

    weights: np.ndarray  # (N,)
    precision: np.ndarray  # (N, N) the inverse of the values' covariance, noise included

    @property
    def held_out_errors(self) -> np.ndarray:
        """(N,) each value, less what the others predict for it."""
        return self.weights / self.precision.diagonal()

    @property
    def held_out_spreads(self) -> np.ndarray:
        """(N,) the standard deviations that those errors should have."""
        return self.precision.diagonal() ** -0.5


def regress(
    covariance: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    trusted: np.ndarray | bool = False,
) -> Posterior:
    """Condition on N values. An outlier's noise is raised until it is none.

    Args:
        covariance: (N, N) of the prior, whose mean is 0.
        values: (N,) what was seen.
        noise: (N,) the standard deviation of each value's own error.
        trusted: (N,) which values are never taken for outliers.
    """
    added = np.zeros(len(values))
    for _ in range(_REWEIGHTINGS):
        precision = np.linalg.inv(covariance + np.diag(noise**2 + added))
        posterior = Posterior(precision @ values, precision)
        excess = (posterior.held_out_errors / _OUTLIER) ** 2 - posterior.held_out_spreads**2
        added = np.where(trusted, 0, np.maximum(added + excess, 0))
    return posterior
