"""How good a target's estimates are."""

from typing import Any

import numpy as np

from ase_cgcnn.models.postprocess import Estimate, Ranges

_FEWEST_FOR_FIFTHS = 25  # crystals; fewer say nothing of the narrowest and widest intervals
_CALIBRATION_GROUPS = 10


def score(estimate: Estimate, labels: np.ndarray) -> dict[str, Any]:
    """`labels` are on the learned scale, or a class's index, and NaN where they are missing."""
    is_known = ~np.isnan(labels)
    if not is_known.any():
        return {}
    half_width = None if estimate.half_width is None else estimate.half_width[is_known]
    known = Estimate(estimate.target, estimate.value[is_known], half_width)
    figures = _class_figures if estimate.target.classes else _number_figures
    return {"crystals": int(is_known.sum()), **figures(known, labels[is_known])}


def _class_figures(estimate: Estimate, labels: np.ndarray) -> dict[str, Any]:
    is_right = estimate.value.argmax(axis=1) == labels
    areas = []
    accuracies = {}
    for i, name in enumerate(estimate.target.classes):
        is_member = labels == i
        if is_member.any():
            accuracies[name] = float(is_right[is_member].mean())
        if is_member.any() and not is_member.all():
            areas.append(auc(estimate.value[:, i], is_member))
    return {
        "auc": float(np.mean(areas)) if areas else None,
        "accuracy": float(is_right.mean()),
        "accuracy_by_class": accuracies,
        "calibration_error": _calibration_error(estimate.value.max(axis=1), is_right),
    }


def _number_figures(estimate: Estimate, labels: np.ndarray) -> dict[str, Any]:
    value = estimate.value
    half_width = estimate.half_width
    errors = np.abs(value - labels)
    figures: dict[str, Any] = {
        "mae": float(errors.mean()),
        "rmse": float(np.sqrt((errors**2).mean())),
        "error_p90": float(np.quantile(errors, 0.9)),
    }
    if estimate.target.log10:
        figures["log10"] = True
    if half_width is not None:
        figures["coverage"] = float((errors <= half_width).mean())
    if half_width is not None and len(labels) >= _FEWEST_FOR_FIFTHS:
        ends = np.array([value - half_width, value + half_width])
        low, high = Ranges([estimate.target]).clip(ends)
        fifths = np.array_split(errors[np.argsort(high - low)], 5)
        figures["mae_narrowest_fifth"] = float(fifths[0].mean())
        figures["mae_widest_fifth"] = float(fifths[-1].mean())

    # A metal's gap of 0 is met exactly, which flatters the average.
    is_above_floor = estimate.target.is_above_floor(labels)
    if is_above_floor.any() and not is_above_floor.all():
        figures["non_metals"] = int(is_above_floor.sum())
        figures["mae_non_metals"] = float(errors[is_above_floor].mean())
        if half_width is not None:
            figures["coverage_non_metals"] = float((errors <= half_width)[is_above_floor].mean())
    return figures


def auc(scores: np.ndarray, is_positive: np.ndarray) -> float:
    """The chance that a positive outscores a negative, with ties as half."""
    negatives = np.sort(scores[~is_positive])
    beaten = np.searchsorted(negatives, scores[is_positive], "left").mean()
    beaten_or_tied = np.searchsorted(negatives, scores[is_positive], "right").mean()
    return float((beaten + beaten_or_tied) / 2 / len(negatives))


def _calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over groups of like confidence."""
    groups = np.array_split((confidence - is_right)[confidence.argsort()], _CALIBRATION_GROUPS)
    return float(sum(abs(group.sum()) for group in groups) / len(is_right))
