"""A network's outputs as values, intervals and probabilities that agree with physics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_cgcnn.models.spec import Spec, Target

SMALLEST_GAP = 1e-3  # eV, for a crystal that is classed as no metal
_NORMAL_90 = 1.645  # standard deviations
_LARGEST_EXPONENT = 30


@dataclass(slots=True)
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


class Ranges:
    """The physical ranges of some numeric targets, on their learned scales."""

    def __init__(self, targets: list[Target]) -> None:
        self._log10 = np.array([target.log10 for target in targets], dtype=bool)
        self._low = np.array([-_LARGEST_EXPONENT if t.log10 else t.physics.low for t in targets])
        self._high = np.array([_LARGEST_EXPONENT if t.log10 else t.physics.high for t in targets])

    def clip(self, learned: np.ndarray) -> np.ndarray:
        """The last axis runs over the targets."""
        return np.minimum(np.maximum(learned, self._low), self._high)

    def physical(self, learned: np.ndarray) -> np.ndarray:
        values = self.clip(learned)
        return np.power(10.0, values, out=values, where=self._log10)


class Estimator:
    """Works on all the numeric targets at once, since for one crystal each NumPy call counts."""

    def __init__(self, spec: Spec) -> None:
        columns = spec.slices()
        self._classes = [
            (target, columns[target.name]) for target in spec.targets if target.classes
        ]
        self._numbers = numbers = [target for target in spec.targets if not target.classes]
        self._columns = np.array([columns[target.name].start for target in numbers], dtype=int)
        self._mean = np.array([target.mean for target in numbers])
        self._scale = np.array([target.scale for target in numbers])
        self._factor = self._scale * [target.interval_factor or 0.0 for target in numbers]
        self._power = np.array([target.interval_power for target in numbers])
        self._ranges = Ranges(numbers)

    def __call__(
        self, values: np.ndarray, log_errors: np.ndarray, first: np.ndarray | None = None
    ) -> dict[str, Estimate]:
        """From (rows, outputs) arrays. If crystals have several rows, `first` gives their first."""

        def mean(rows: np.ndarray) -> np.ndarray:
            if first is None:
                return rows
            return np.add.reduceat(rows, first) / np.diff(first, append=len(rows))[:, None]

        each = self._ranges.clip(self._mean + self._scale * values[:, self._columns])
        errors = np.exp(self._power * np.minimum(log_errors[:, self._columns], 10))
        value, reach = mean(each), mean(self._factor * errors)
        if first is not None:
            variance = np.maximum(mean(each * each) - value * value, 0)
            reach = np.hypot(reach, _NORMAL_90 * np.sqrt(variance))
        found = {
            target.name: Estimate(target, column, None if target.interval_factor is None else ends)
            for target, column, ends in zip(self._numbers, value.T, reach.T, strict=True)
        }
        for target, columns in self._classes:
            logits = values[:, columns] / (target.temperature or 1.0)
            odds = np.exp(logits - logits.max(axis=1, keepdims=True))
            found[target.name] = Estimate(target, mean(odds / odds.sum(axis=1, keepdims=True)))

        gap, metal = found.get("band_gap"), found.get("is_metal")
        if gap and metal and metal.target.is_truth and not gap.target.classes:
            is_metal = metal.value[:, 1] > metal.value[:, 0]
            gap.value = np.where(is_metal, 0.0, np.maximum(gap.value, SMALLEST_GAP))
        return found


class Columns:
    """Estimates as the columns of the results, in the properties' own units."""

    def __init__(self, targets: Iterable[Target]) -> None:
        targets = list(targets)
        self._numbers = [target for target in targets if not target.classes]
        self._classes = [target for target in targets if target.classes]
        self._ranges = Ranges(self._numbers)
        self._names = [target.columns for target in self._numbers]

    def __call__(self, found: Mapping[str, Estimate]) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {}
        if numbers := [found[target.name] for target in self._numbers]:
            value = np.array([result.value for result in numbers]).T
            reach = np.array([0 * r.value if r.reach is None else r.reach for r in numbers]).T
            ends = self._ranges.physical(np.array([value, value - reach, value + reach]))
            for names, three in zip(self._names, ends.transpose(2, 0, 1).tolist(), strict=True):
                columns.update(zip(names, three, strict=False))
        for target in self._classes:
            probabilities = found[target.name].value
            chosen = probabilities.argmax(axis=1).tolist()
            columns[target.name] = [
                at == 1 if target.is_truth else target.classes[at] for at in chosen
            ]
            if target.temperature is not None:
                shown = probabilities[:, 1] if target.is_truth else probabilities.max(axis=1)
                columns[target.probability_column] = shown.tolist()
        return columns
