"""The probability that DFT puts a crystal on or below the known hull."""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.stability.hull import CompetingPhases, EnergyInterval

# Errors follow Student's t with four degrees of freedom: large ones are far commoner than a normal
# distribution allows. This is half the width of its 90% interval.
_HALF_WIDTH = 2.132
_LEAST_ERROR = 1e-3  # eV/atom; two DFT runs on one crystal differ by as much
# Among crystals of a known composition, as many are the known phase as are other polymorphs within
# this range of its energy, in eV/atom. It is small for generated candidates, and large for the
# crystals that people have on file. Those are told apart by how much their volume will change.
_POLYMORPH_RANGES = (0.2, 0.025)
_VOLUME_CHANGES = (0.0, 0.02)  # in log10, at which those ranges hold
_ANY_POLYMORPH_RANGE = 0.06  # where that change is not known
_ALLOTROPE_RANGE = 0.2  # the same for elements, which are seldom generated
# Two predictions of one model for one phase share their error. This part of it does not cancel.
_UNSHARED_ERROR = 0.3


@dataclass(frozen=True)
class Curve:
    """From a height above the hull to a probability. The defaults take the interval at its word."""

    scale: float = 1.0  # multiplies the interval's half width
    floor: float = 0.0  # eV/atom, added to it in quadrature
    bias: float = 0.0  # in half widths; most candidates are unstable, so a tie leans that way
    vertex_bias: float = 0.0  # added to that where a known ground state has to be beaten

    def __call__(
        self, height: np.ndarray, error: np.ndarray, is_vertex: np.ndarray | bool = False
    ) -> np.ndarray:
        width = np.hypot(self.scale * error, max(self.floor, _LEAST_ERROR))
        bias = self.bias + self.vertex_bias * is_vertex
        return _cumulative(-_HALF_WIDTH * (height / width + bias))


@dataclass(frozen=True)
class Calibration:
    """What was fitted on validation candidates for one model."""

    exact: Curve = Curve()  # where the hull is of DFT values
    predicted: Curve = Curve()  # where it is of the model's own predictions
    shares_errors: bool = False  # whether predicted references come from this same model


def stable_probability(
    formation: EnergyInterval,
    volume_change: np.ndarray,
    competing: CompetingPhases,
    calibration: Calibration,
) -> np.ndarray:
    """(C,) for crystals with these predictions. `volume_change` is as in `Stability.assess`.

    A crystal is either a new phase, which must get below the hull, or the known phase of its
    composition, which is stable if that phase is. Without the second case, MgO against a hull that
    holds MgO would be the toss of a coin.
    """
    hull = competing.hull
    height = formation.energy - hull.energy
    error = np.hypot(formation.error, hull.error)
    is_vertex = competing.is_vertex
    probability = np.where(
        hull.error > 0,
        calibration.predicted(height, error, is_vertex),
        calibration.exact(height, error, is_vertex),
    )

    is_element = competing.compositions.sizes == 1
    probability[is_element] = 0.0  # nothing lies below an element's ground state

    rows = np.flatnonzero(np.isfinite(competing.polymorph.energy))
    if len(rows):
        known = competing.polymorph.take(rows)
        likelihood = _likelihood_of_same(formation.take(rows), known, calibration.shares_errors)
        ranges = np.where(is_element[rows], _ALLOTROPE_RANGE, _polymorph_range(volume_change[rows]))
        odds = likelihood * ranges
        is_known = odds / (1 + odds)  # Bayes' rule
        is_stable = _known_phase_is_stable(known, competing.mixture.take(rows))
        probability[rows] += is_known * (is_stable - probability[rows])
    return probability


def _polymorph_range(volume_change: np.ndarray) -> np.ndarray:
    ranges = np.exp(np.interp(volume_change, _VOLUME_CHANGES, np.log(_POLYMORPH_RANGES)))
    return np.where(np.isnan(volume_change), _ANY_POLYMORPH_RANGE, ranges)


def _likelihood_of_same(
    formation: EnergyInterval, known: EnergyInterval, shares_errors: bool
) -> np.ndarray:
    """The probability density of each prediction, if the crystal is the known phase."""
    error = np.hypot(formation.error, known.error)
    if shares_errors:
        error = np.where(known.error > 0, _UNSHARED_ERROR * formation.error, error)
    scale = np.maximum(error, _LEAST_ERROR) / _HALF_WIDTH
    return _density((formation.energy - known.energy) / scale) / scale


def _known_phase_is_stable(known: EnergyInterval, mixture: EnergyInterval) -> np.ndarray:
    height = np.maximum(known.energy - mixture.energy, -1e3)  # finite for an element too
    error = np.hypot(known.error, mixture.error)
    return np.where(error > 0, Curve()(height, error), height <= 0)


def _density(t: np.ndarray) -> np.ndarray:
    return 12 / (t * t + 4) ** 2.5


def _cumulative(t: np.ndarray) -> np.ndarray:
    sine = t / np.sqrt(t * t + 4)
    return (1 + sine) ** 2 * (2 - sine) / 4
