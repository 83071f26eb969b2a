"""How good a target's estimates are."""

from typing import Any

import numpy as np

from ase_cgcnn.models.postprocess import Estimate, Ranges


def score(result: Estimate, truth: np.ndarray) -> dict[str, Any]:
    """`truth` is on the learned scale, or a class's index, and NaN where it is missing."""
    known = ~np.isnan(truth)
    if not known.any():
        return {}
    truth, value, target = truth[known], result.value[known], result.target
    figures: dict[str, Any] = {"crystals": len(truth)}
    if target.classes:
        right = value.argmax(axis=1) == truth
        members = {name: truth == at for at, name in enumerate(target.classes)}
        areas = [auc(value[:, at], m) for at, m in enumerate(members.values()) if 0 < m.mean() < 1]
        return figures | {
            "auc": float(np.mean(areas)) if areas else None,
            "accuracy": float(right.mean()),
            "accuracy_by_class": {n: float(right[m].mean()) for n, m in members.items() if m.any()},
            "calibration_error": _calibration_error(value.max(axis=1), right),
        }

    error = np.abs(value - truth)
    figures |= {
        "mae": float(error.mean()),
        "rmse": float(np.sqrt((error**2).mean())),
        "error_p90": float(np.quantile(error, 0.9)),
    }
    if result.reach is not None:
        reach = result.reach[known]
        figures["coverage"] = float((error <= reach).mean())
        if len(truth) >= 25:
            low, high = Ranges([target]).clip(np.array([value - reach, value + reach]))
            fifths = np.array_split(error[np.argsort(high - low)], 5)
            figures["mae_narrowest_fifth"] = float(fifths[0].mean())
            figures["mae_widest_fifth"] = float(fifths[-1].mean())
    return figures


def auc(scores: np.ndarray, positive: np.ndarray) -> float:
    """The chance that a positive outscores a negative, with ties as half."""
    negatives = np.sort(scores[~positive])
    beaten = np.searchsorted(negatives, scores[positive], "left").mean()
    beaten += np.searchsorted(negatives, scores[positive], "right").mean()
    return float(beaten / 2 / len(negatives))


def _calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy over ten equal groups."""
    groups = np.array_split((confidence - right)[confidence.argsort()], 10)
    return float(sum(abs(group.sum()) for group in groups) / len(right))
