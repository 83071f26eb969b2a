"""A constant for each element, fitted to a label that is a mean over atoms.

Total energies are mostly such constants, and those of two DFT codes differ by little else.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS

_PENALTIES = 0.3 * np.logspace(-12, 0, 25)  # in crystals; they hold a rare element's near zero
_SPARE_CRYSTALS = 10  # beyond one for each constant; with fewer, an exact fit proves nothing
_LEAST_UNEXPLAINED = 1e-14  # of the sum of squares; less is lost in rounding
_SINGULAR = 1e-12  # of the largest eigenvalue
_REWEIGHTINGS = 5
_HUBER_WIDTH = 2.0  # median residuals, beyond which a crystal's weight falls


class Offsets(NamedTuple):
    of_elements: np.ndarray  # (ELEMENTS,) in the label's unit; 0 for an element that is absent
    spread: float  # the standard deviation of what they leave unexplained
    are_determined: bool  # false if, say, every crystal is ABO3, so that O's is anyone's guess


@dataclass
class NormalEquations:
    """Those of a least-squares fit of labels y to atomic fractions X. They add up over chunks."""

    gram: np.ndarray  # XᵀX
    moments: np.ndarray  # Xᵀy
    squares: float  # yᵀy
    crystals: int

    @classmethod
    def of(cls, fractions: np.ndarray, labels: np.ndarray) -> "NormalEquations":
        """From (C, ELEMENTS) fractions and (C,) labels."""
        return cls(fractions.T @ fractions, fractions.T @ labels, labels @ labels, len(labels))

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.gram + other.gram,
            self.moments + other.moments,
            self.squares + other.squares,
            self.crystals + other.crystals,
        )

    def solve(self) -> Offsets:
        """Ridge regression, with the penalty of the highest marginal likelihood.

        See MacKay, Neural Computation 4, 415 (1992).
        """
        values, vectors = np.linalg.eigh(self.gram)
        is_kept = values > _SINGULAR * values.max()
        values = values[is_kept]
        vectors = vectors[:, is_kept]
        projected = vectors.T @ self.moments

        has_spare = self.crystals >= len(values) + _SPARE_CRYSTALS
        penalties = _PENALTIES if has_spare else _PENALTIES[-1:]
        explained = (projected**2 / (values + penalties[:, None])).sum(axis=1)
        unexplained = np.maximum(self.squares - explained, _LEAST_UNEXPLAINED * self.squares)
        if not unexplained.all():
            return Offsets(np.zeros(ELEMENTS), 0.0, are_determined=True)
        complexity = np.log1p(values / penalties[:, None]).sum(axis=1)
        best = np.argmin(self.crystals * np.log(unexplained) + complexity)
        return Offsets(
            of_elements=vectors @ (projected / (values + penalties[best])),
            spread=float(np.sqrt(unexplained[best] / self.crystals)),
            are_determined=len(values) == np.count_nonzero(self.gram.diagonal()),
        )


def robust_offsets(fractions: np.ndarray, labels: np.ndarray) -> Offsets:
    """As `NormalEquations.solve`, but a wild label counts for little (Huber's weights)."""
    roots = np.ones(len(labels))
    for _ in range(_REWEIGHTINGS):
        offsets = NormalEquations.of(fractions * roots[:, None], labels * roots).solve()
        residuals = np.abs(labels - fractions @ offsets.of_elements)
        if width := _HUBER_WIDTH * np.median(residuals):
            roots = np.sqrt(width / np.maximum(residuals, width))
    return offsets
