"""A network's outputs as values, intervals and probabilities that agree with physics."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.models.spec import Spec, Target

SMALLEST_GAP = 1e-3  # eV, for a crystal that is classed as no metal
_NORMAL_90 = 1.645  # standard deviations that hold 90% of a normal distribution
# These keep the powers finite for an absurd crystal.
_LARGEST_EXPONENT = 30
_LARGEST_LOG_ERROR = 10


@dataclass(slots=True)
class Estimate:
    """One target for C crystals. Numbers are on the learned scale, so moduli are logarithms."""

    target: Target
    value: np.ndarray  # (C,), or for classes their probabilities, (C, classes)
    half_width: np.ndarray | None = None  # (C,) from the value to each end of its interval

    @classmethod
    def join(cls, parts: list["Estimate"]) -> "Estimate":
        values = np.concatenate([part.value for part in parts])
        half_widths = [part.half_width for part in parts if part.half_width is not None]
        return cls(parts[0].target, values, np.concatenate(half_widths) if half_widths else None)


class Ranges:
    """The physical ranges of some numeric targets, on their learned scales."""

    def __init__(self, targets: list[Target]) -> None:
        self._log10 = np.array([target.log10 for target in targets], dtype=bool)
        low, high = np.reshape([target.learned_range for target in targets], (-1, 2)).T
        self._low = np.where(self._log10, np.maximum(low, -_LARGEST_EXPONENT), low)
        self._high = np.where(self._log10, np.minimum(high, _LARGEST_EXPONENT), high)

    def clip(self, learned: np.ndarray) -> np.ndarray:
        """The last axis runs over the targets."""
        return np.minimum(np.maximum(learned, self._low), self._high)

    def physical(self, learned: np.ndarray) -> np.ndarray:
        """Clipped, and in the properties' own units."""
        values = self.clip(learned)
        return np.power(10.0, values, out=values, where=self._log10)


class Estimator:
    """Turns a network's outputs into an `Estimate` of each of its targets.

    It works on all the numeric targets at once, since for one crystal each NumPy call counts.
    """

    def __init__(self, spec: Spec) -> None:
        self._outputs = spec.slices()
        self._classes = [target for target in spec.targets if target.classes]
        numbers = [target for target in spec.targets if not target.classes]
        self._numbers = numbers
        self._columns = np.array([self._outputs[t.name].start for t in numbers], dtype=int)
        self._mean = np.array([target.mean for target in numbers])
        self._scale = np.array([target.scale for target in numbers])
        self._factor = self._scale * [target.interval_factor or 0.0 for target in numbers]
        self._power = np.array([target.interval_power for target in numbers])
        self._ranges = Ranges(numbers)

    def __call__(
        self, values: np.ndarray, log_errors: np.ndarray, first_row: np.ndarray | None = None
    ) -> dict[str, Estimate]:
        """From (rows, outputs) arrays.

        A disordered crystal has a row for each ordering; `first_row` then gives each crystal's
        first. Their mean is its value, and their spread widens its interval.
        """

        def mean(rows: np.ndarray) -> np.ndarray:
            if first_row is None:
                return rows
            orderings = np.diff(first_row, append=len(rows))
            return np.add.reduceat(rows, first_row) / orderings[:, None]

        of_rows = self._ranges.clip(self._mean + self._scale * values.take(self._columns, axis=1))
        log_errors = np.minimum(log_errors.take(self._columns, axis=1), _LARGEST_LOG_ERROR)
        errors = np.exp(self._power * log_errors)
        value = mean(of_rows)
        half_width = mean(self._factor * errors)
        if first_row is not None:
            variance = np.maximum(mean(of_rows * of_rows) - value * value, 0)
            half_width = np.hypot(half_width, _NORMAL_90 * np.sqrt(variance))

        estimates = {}
        for i, target in enumerate(self._numbers):
            own_half_width = None if target.interval_factor is None else half_width[:, i]
            estimates[target.name] = Estimate(target, value[:, i], own_half_width)
        for target in self._classes:
            logits = values[:, self._outputs[target.name]] / (target.temperature or 1.0)
            odds = np.exp(logits - logits.max(axis=1, keepdims=True))
            estimates[target.name] = Estimate(target, mean(odds / odds.sum(axis=1, keepdims=True)))
        _close_the_gaps_of_metals(estimates)
        for target in self._numbers:
            if target.at_least in estimates:
                own = estimates[target.name]
                own.value = np.maximum(own.value, estimates[target.at_least].value)
        return estimates


def _close_the_gaps_of_metals(estimates: Mapping[str, Estimate]) -> None:
    gap = estimates.get("band_gap")
    metal = estimates.get("is_metal")
    if gap and metal and metal.target.is_truth and not gap.target.classes:
        is_metal = metal.value[:, 1] > metal.value[:, 0]
        gap.value = np.where(is_metal, 0.0, np.maximum(gap.value, SMALLEST_GAP))


class Columns:
    """Estimates as the columns of the results, in the properties' own units."""

    def __init__(self, targets: Iterable[Target]) -> None:
        targets = list(targets)
        self._numbers = [target for target in targets if not target.classes]
        self._classes = [target for target in targets if target.classes]
        self._ranges = Ranges(self._numbers)
        # For each target, the value and both ends are worked out. Some have no interval to show.
        self._names = [name for target in self._numbers for name in target.columns]
        shown = [[True] + 2 * [len(target.columns) > 1] for target in self._numbers]
        self._is_shown = np.array(shown, dtype=bool).reshape(-1, 3)
        self._class_names = {
            target.name: np.array([False, True] if target.is_truth else target.classes, object)
            for target in self._classes
        }

    def __call__(self, estimates: Mapping[str, Estimate]) -> dict[str, np.ndarray]:
        """(C,) each: floats, or objects for a class."""
        columns: dict[str, np.ndarray] = {}
        if numbers := [estimates[target.name] for target in self._numbers]:
            value = np.array([estimate.value for estimate in numbers]).T
            half_width = np.array([_half_width_or_zero(estimate) for estimate in numbers]).T
            ends = self._ranges.physical(np.array([value, value - half_width, value + half_width]))
            columns.update(zip(self._names, ends.transpose(2, 0, 1)[self._is_shown], strict=True))
        for target in self._classes:
            probabilities = estimates[target.name].value
            columns[target.name] = self._class_names[target.name].take(probabilities.argmax(axis=1))
            if target.temperature is not None:
                shown = probabilities[:, 1] if target.is_truth else probabilities.max(axis=1)
                columns[target.probability_column] = shown
        return columns


def _half_width_or_zero(estimate: Estimate) -> np.ndarray:
    return np.zeros(len(estimate.value)) if estimate.half_width is None else estimate.half_width
