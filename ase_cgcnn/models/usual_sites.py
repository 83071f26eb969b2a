"""What a site of each element usually contributes, so that an unusual one stands out.

A site's value follows its crystal's: every atom of MgO is far lower than the same element in an
alloy. So the usual value is a straight line in the crystal's own value, one for each element.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS

# A crystal's value is the mean of its sites', so the average slope is 1. The fit is drawn towards
# that as if by this many crystals, which decides only for an element with very few of its own.
_PRIOR_CRYSTALS = 0.5
# The colour scale ends at this many typical spreads: about one site in twenty lies beyond.
_SPREADS_IN_SCALE = 2.0
# The least typical spread, in the target's scale, so that rounding is never drawn in full colour.
_LEAST_SPREAD = 0.1
# Sites count as equal if their values are this close, in the target's scale: about 2 meV.
EQUAL_WITHIN = 0.002


@dataclass
class UsualSite:
    """One element's sites are at `intercept + slope × the crystal's value`, give or take `spread`.

    `intercept` and `spread` are in the target's unit, for a full site.
    """

    intercept: float
    slope: float
    spread: float

    def given(self, crystal_value: float) -> float:
        return self.intercept + self.slope * crystal_value


class UsualSiteFit:
    """Weighted least squares for each element, over sites that arrive in batches."""

    def __init__(self, scale: float) -> None:
        """`scale` is the target's standard deviation in training, as in `Target.scale`."""
        self._prior = _PRIOR_CRYSTALS * scale**2
        # For each element, the weighted sums of products of (1, crystal's value, site's value).
        self._sums = np.zeros((ELEMENTS, 3, 3))

    def add(
        self,
        numbers: np.ndarray,
        site_values: np.ndarray,
        crystal_values: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """All are (sites,). A site's weight is the fraction of its crystal that it stands for."""
        terms = np.column_stack([np.ones(len(numbers)), crystal_values, site_values])
        products = weights[:, None, None] * terms[:, :, None] * terms[:, None, :]
        np.add.at(self._sums, numbers, products)

    def add_crystal(self, crystal: Crystal, site_values: np.ndarray, value: float) -> None:
        """A shared site counts for each of its elements, by its occupancy."""
        if crystal.occupancies is None:
            numbers = crystal.numbers
            occupancies = np.ones(len(numbers))
        else:
            site_values = site_values.repeat([len(site) for site in crystal.occupancies])
            numbers = np.array([number for site in crystal.occupancies for number in site])
            occupancies = np.array([part for site in crystal.occupancies for part in site.values()])
        weights = occupancies / occupancies.sum()
        self.add(numbers, site_values, np.full(len(numbers), value), weights)

    def by_element(self) -> dict[str, UsualSite]:
        usual = {}
        for number in np.flatnonzero(self._sums[:, 0, 0]):
            sums = self._sums[number]
            weight = sums[0, 0]
            means = sums[0, 1:] / weight
            scatter = sums[1:, 1:] - weight * np.outer(means, means)
            slope = (scatter[0, 1] + self._prior) / (scatter[0, 0] + self._prior)
            residual = np.array([-slope, 1.0])
            usual[SYMBOLS[number]] = UsualSite(
                intercept=float(residual @ means),
                slope=float(slope),
                spread=float(np.sqrt(max(residual @ scatter @ residual / weight, 0.0))),
            )
        return usual


def usual_values(usual: Mapping[str, UsualSite], crystal: Crystal, value: float) -> np.ndarray:
    """(sites,) what is usual for each in a crystal of this `value`; NaN where that is not known."""
    by_number = np.full(ELEMENTS, np.nan)
    for number in crystal.composition():
        if SYMBOLS[number] in usual:
            by_number[number] = usual[SYMBOLS[number]].given(value)
    if crystal.occupancies is None:
        return by_number[crystal.numbers]
    return np.array(
        [
            np.average(by_number[list(site)], weights=[*site.values()])
            for site in crystal.occupancies
        ]
    )


def colour_limit(usual: Iterable[UsualSite], scale: float) -> float:
    """The deviation that gets the full colour. It is the same for every crystal of a model."""
    spreads = [site.spread for site in usual] or [0.0]
    return _SPREADS_IN_SCALE * max(float(np.median(spreads)), _LEAST_SPREAD * scale)
