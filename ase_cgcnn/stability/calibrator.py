"""The probability that DFT puts a crystal on or below the known hull.

It is Platt's scaling (Advances in Large Margin Classifiers, 1999) of the predicted height over its
half width, with Student's t in place of the logistic function.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ase_cgcnn.runtime.compiled import kernel
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.stability.hull import CompetingPhases, EnergyInterval

# Errors follow Student's t with four degrees of freedom: large ones are far commoner than a normal
# distribution allows. This is half the width of its 90% interval.
_HALF_WIDTH = 2.132
_LEAST_ERROR = 1e-3  # eV/atom; two DFT runs on one crystal differ by as much
_FARTHEST = 1e3  # eV/atom; stands for a rival that does not exist


@dataclass(frozen=True)
class Odds:
    """The chance to be no higher than one rival. The defaults take the intervals at their word."""

    slope: Annotated[float, Within(0)] = 1.0
    bias: float = 0.0  # in half widths; most candidates are unstable, so a tie leans that way
    tolerance: float = 0.0  # eV/atom by which a prediction may be higher

    def __call__(self, crystal: EnergyInterval, rival: EnergyInterval) -> np.ndarray:
        heights = crystal.energy - rival.energy
        errors = np.hypot(crystal.error, rival.error, out=np.empty(len(heights)))
        chances = np.empty(len(heights))
        _fill_chances(heights, errors, self.slope, self.bias, self.tolerance, chances)
        return chances


@kernel
def _fill_chances(
    heights: np.ndarray,
    errors: np.ndarray,
    slope: float,
    bias: float,
    tolerance: float,
    chances: np.ndarray,
) -> None:
    for i in range(len(heights)):
        height = -_FARTHEST if heights[i] < -_FARTHEST else heights[i]
        if errors[i] == 0:
            chances[i] = height <= 0
            continue
        error = _LEAST_ERROR if errors[i] < _LEAST_ERROR else errors[i]
        t = -_HALF_WIDTH * (slope * (height - tolerance) / error + bias)
        sine = t / math.sqrt(t * t + 4)
        chances[i] = (1 + sine) * (1 + sine) * (2 - sine) / 4  # the distribution's integral up to t


@dataclass(frozen=True)
class Calibrator:
    """A stable crystal beats the lowest mixture of other compositions, and any known polymorph.

    A crystal that comes out close to the known polymorph is often that very phase, hence the
    tolerance. Without it, MgO against a hull that holds MgO would be the toss of a coin.
    """

    mixture: Odds = Odds()
    polymorph: Odds = Odds(tolerance=0.02)

    def __call__(self, formation: EnergyInterval, competing: CompetingPhases) -> np.ndarray:
        """(C,) probabilities for C predicted formation energies. Each falls as its energy rises."""
        beats_mixture = self.mixture(formation, competing.mixture)
        return beats_mixture * self.polymorph(formation, competing.polymorph)
