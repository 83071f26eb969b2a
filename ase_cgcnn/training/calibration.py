"""Intervals and probabilities that mean what they say, fitted on the validation split.

Intervals are split conformal ones, scaled by each crystal's expected error (Papadopoulos et al.,
2008; Lei et al., JASA 113, 1094, 2018). Classes get a temperature (Guo et al., ICML 2017).
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import COVERAGE, Spec, Target
from ase_cgcnn.nn.outputs import Outputs

FEWEST_CRYSTALS = 20
_POWERS = (0.3, 1.5)  # from hardly trusting the expected errors to stretching them
_TINY = 1e-12  # keeps the logarithm of an error of zero finite
_LOG_TEMPERATURES = (-3, 4)
# An interval is absurd at this many times the width that all but a few validation crystals have.
_ABSURD_FACTOR = 2.0
_ABSURD_QUANTILE = 0.99


def calibrate(spec: Spec, outputs: Outputs | None, labels: np.ndarray, notes: list[str]) -> None:
    """Set each target's calibration, in place, or leave it out and say why."""
    columns = spec.slices()
    # Temperatures never change which class wins, so they do not change any value either.
    estimates = Estimator(spec)(outputs.values, outputs.log_errors) if outputs else {}
    for target, own_labels in zip(spec.targets, labels.T, strict=True):
        is_known = ~np.isnan(own_labels)
        if outputs is None or is_known.sum() < FEWEST_CRYSTALS:
            what = "probability" if target.classes else "interval"
            notes.append(
                f"{target.name} has too few validation crystals for a calibrated {what} "
                f"({is_known.sum()}; it needs {FEWEST_CRYSTALS}), so the model gives none"
            )
        elif target.classes:
            logits = outputs.values[is_known, columns[target.name]]
            target.temperature = _temperature(logits, own_labels[is_known])
        else:
            # Metals' gaps are met exactly, and would use up the 90% at the others' expense.
            is_above_floor = target.is_above_floor(own_labels)
            is_used = is_above_floor if is_above_floor.sum() >= FEWEST_CRYSTALS else is_known
            errors = np.abs(estimates[target.name].value - own_labels)[is_used]
            _fit_interval(target, errors, outputs.log_errors[is_used, columns[target.name].start])


def _fit_interval(target: Target, errors: np.ndarray, log_expected: np.ndarray) -> None:
    target.interval_power = _slope(errors / target.scale, log_expected, _POWERS)
    widths = target.scale * np.exp(target.interval_power * log_expected)
    target.interval_factor = conformal_quantile(errors / widths)
    usual_widest = target.interval_factor * np.quantile(widths, _ABSURD_QUANTILE)
    target.absurd_half_width = float(_ABSURD_FACTOR * usual_widest)


def conformal_quantile(scores: np.ndarray) -> float:
    """A new score like these falls at or under this with a chance of at least `COVERAGE`."""
    return float(np.sort(scores)[math.ceil((len(scores) + 1) * COVERAGE) - 1])


def _slope(errors: np.ndarray, x: np.ndarray, bounds: tuple[float, float]) -> float:
    """The likeliest slope, for Laplace errors whose scale goes as exp(slope × x)."""

    def negative_log_likelihood(slope: float) -> float:
        best_factor = np.mean(errors / np.exp(slope * x))
        return float(np.log(best_factor + _TINY) + slope * x.mean())

    return float(minimize_scalar(negative_log_likelihood, bounds=bounds, method="bounded").x)


def _temperature(logits: np.ndarray, classes: np.ndarray) -> float:
    count, kinds = logits.shape
    # Platt's softened labels: a small set with no mistake must not yield certainty.
    wanted = (np.eye(kinds)[classes.astype(int)] * count + 1) / (count + kinds)

    def cross_entropy(log_temperature: float) -> float:
        return float(-(wanted * log_softmax(logits / math.exp(log_temperature), axis=1)).sum())

    return math.exp(minimize_scalar(cross_entropy, bounds=_LOG_TEMPERATURES, method="bounded").x)
