"""Intervals and probabilities that mean what they say, fitted on the validation split."""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import COVERAGE, Spec
from ase_cgcnn.nn.outputs import Outputs

FEWEST_CRYSTALS = 20


def calibrate(spec: Spec, raw: Outputs | None, truth: np.ndarray, notes: list[str]) -> None:
    """Set each target's calibration, in place, or leave it out and say why."""
    columns = spec.slices()
    # Temperatures never change which class wins, so they do not change any value either.
    found = Estimator(spec)(raw.values, raw.log_errors) if raw else {}
    for target, labels in zip(spec.targets, truth.T, strict=True):
        known = ~np.isnan(labels)
        if raw is None or known.sum() < FEWEST_CRYSTALS:
            what = "probability" if target.classes else "interval"
            notes.append(
                f"{target.name} has too few validation crystals for a calibrated {what} "
                f"({known.sum()}; it needs {FEWEST_CRYSTALS}), so the model gives none"
            )
        elif target.classes:
            target.temperature = _temperature(
                raw.values[known, columns[target.name]], labels[known]
            )
        else:
            errors = np.abs(found[target.name].value - labels)[known] / target.scale
            expected = raw.log_errors[known, columns[target.name].start]
            target.interval_power = _power(errors, expected)
            target.interval_factor = conformal_quantile(
                errors / np.exp(target.interval_power * expected)
            )


def conformal_quantile(scores: np.ndarray) -> float:
    """A new score like these falls at or under this with a chance of at least `COVERAGE`."""
    return float(np.sort(scores)[math.ceil((len(scores) + 1) * COVERAGE) - 1])


def _power(errors: np.ndarray, expected: np.ndarray) -> float:
    """How far to trust differences between expected errors, learned as they were in training."""

    def surprise(power: float) -> float:
        scale = np.exp(power * expected)
        return float(np.log(np.mean(errors / scale) + 1e-12) + power * expected.mean())

    return float(minimize_scalar(surprise, bounds=(0.3, 1.5), method="bounded").x)


def _temperature(logits: np.ndarray, classes: np.ndarray) -> float:
    count, kinds = logits.shape
    # Platt's softened labels: a small set with no mistake must not yield certainty.
    wanted = (np.eye(kinds)[classes.astype(int)] * count + 1) / (count + kinds)

    def entropy(log_temperature: float) -> float:
        return float(-(wanted * log_softmax(logits / math.exp(log_temperature), axis=1)).sum())

    return math.exp(minimize_scalar(entropy, bounds=(-3, 4), method="bounded").x)
