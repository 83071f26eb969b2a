"""Intervals and probabilities that mean what they say, fitted on the validation split."""

import math

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax

from ase_cgcnn.models.novelty import Signs
from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import COVERAGE, Spec, Target
from ase_cgcnn.nn.outputs import Outputs

FEWEST_CRYSTALS = 20
_POWERS = (0.3, 1.5)  # from hardly trusting the expected errors to stretching them
_FEWEST_FOR_SLOPES = 1000  # labels; with fewer, the slopes would be mostly noise
_SLOPES = (0, 1.2)
_MOST_OF_A_FAMILY = 50  # more crystals of one stoichiometry count as this many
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


def fit_slopes(spec: Spec, outputs: Outputs, labels: np.ndarray, signs: Signs) -> None:
    """Set, in place, how much each target's expected error must grow with each of the `signs`.

    The errors of one stoichiometry go together, so a few large families must not decide for all.
    """
    columns = spec.slices()
    estimates = Estimator(spec)(outputs.values, outputs.log_errors)
    features = np.column_stack([signs.unrelaxed, signs.unrelaxed * signs.novelty])
    _, family, sizes = np.unique(signs.stoichiometries, return_inverse=True, return_counts=True)
    weights = np.minimum(_MOST_OF_A_FAMILY / sizes, 1)[family]
    for target, own_labels in zip(spec.targets, labels.T, strict=True):
        is_used = target.is_above_floor(own_labels)
        if target.classes or target.relative_to_volume or is_used.sum() < _FEWEST_FOR_SLOPES:
            continue
        errors = np.abs(estimates[target.name].value - own_labels) / target.scale
        log_ratios = np.log(errors + _TINY) - outputs.log_errors[:, columns[target.name].start]
        unrelaxed, novelty = _quantile_slopes(
            log_ratios[is_used], features[is_used], weights[is_used]
        )
        target.unrelaxed_slope = 0.0 if signs.volume_change is None else unrelaxed
        target.novelty_slope = novelty


def _quantile_slopes(y: np.ndarray, x: np.ndarray, weights: np.ndarray) -> list[float]:
    """Those of the plane over (points, features) that has `COVERAGE` of the weight under it."""

    def pinball_loss(slopes: np.ndarray) -> float:
        rest = y - x @ slopes
        rest -= np.quantile(rest, COVERAGE, weights=weights, method="inverted_cdf")
        return float(np.average(np.maximum(COVERAGE * rest, (COVERAGE - 1) * rest), 0, weights))

    start = np.full(x.shape[1], np.mean(_SLOPES))
    return minimize(pinball_loss, start, method="Powell", bounds=[_SLOPES] * len(start)).x.tolist()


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
