"""A network's outputs as values, intervals and probabilities that agree with physics."""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.models.spec import Spec, Target

SMALLEST_GAP = 1e-3  # eV, for a crystal that is classed as no metal
_NORMAL_90 = 1.645  # standard deviations


@dataclass
class Estimate:
    """One target for C crystals. Numbers are on the learned scale, so moduli are logarithms."""

    target: Target
    value: np.ndarray  # (C,), or for classes their probabilities, (C, classes)
    reach: np.ndarray | None = None  # (C,) from the value to each end of its interval

    @classmethod
    def join(cls, parts: list["Estimate"]) -> "Estimate":
        reaches = [part.reach for part in parts if part.reach is not None]
        values = np.concatenate([part.value for part in parts])
        return cls(parts[0].target, values, np.concatenate(reaches) if reaches else None)

    def columns(self) -> dict[str, list]:
        target = self.target
        if not target.classes:
            ends = [] if self.reach is None else [self.value - self.reach, self.value + self.reach]
            values = target.physical(np.array([self.value, *ends])).tolist()
            return dict(zip(target.columns, values, strict=True))
        chosen = self.value.argmax(axis=1)
        if target.is_truth:
            labels, probability = (chosen == 1).tolist(), self.value[:, 1]
        else:
            labels, probability = [target.classes[at] for at in chosen], self.value.max(axis=1)
        found = {target.probability_column: probability.tolist(), target.name: labels}
        return {column: found[column] for column in target.columns}


def estimate(
    spec: Spec, values: np.ndarray, log_errors: np.ndarray, first: np.ndarray | None = None
) -> dict[str, Estimate]:
    """From (rows, outputs) arrays. Where a crystal has several rows, `first` gives its first."""

    def mean(rows: np.ndarray) -> np.ndarray:
        if first is None:
            return rows
        return (np.add.reduceat(rows, first).T / np.diff(first, append=len(rows))).T

    found = {}
    for target, columns in zip(spec.targets, spec.slices().values(), strict=True):
        if target.classes:
            logits = values[:, columns] / (target.temperature or 1.0)
            odds = np.exp(logits - logits.max(axis=1, keepdims=True))
            found[target.name] = Estimate(target, mean(odds / odds.sum(axis=1, keepdims=True)))
            continue
        each = target.mean + target.scale * values[:, columns.start]
        if not target.log10 and not target.by_site:
            each = target.physical(each)
        result = found[target.name] = Estimate(target, mean(each))
        if target.interval_factor is not None:
            error = np.exp(target.interval_power * np.minimum(log_errors[:, columns.start], 10))
            result.reach = mean(target.interval_factor * target.scale * error)
            if first is not None:
                variance = np.maximum(mean(each * each) - result.value**2, 0)
                result.reach = np.hypot(result.reach, _NORMAL_90 * np.sqrt(variance))

    gap, metal = found.get("band_gap"), found.get("is_metal")
    if gap and metal and metal.target.is_truth and not gap.target.classes:
        is_metal = metal.value.argmax(axis=1) == 1
        gap.value = np.where(is_metal, 0.0, np.maximum(gap.value, SMALLEST_GAP))
    return found
