"""One chunk's results by column: the predictions, and beside them the user's own labels."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.labels import PREDICTED_BY, LabelKind, Numeral, kind_of, widest
from ase_cgcnn.models.predictions import INPUT_PREFIX, Predictions

Value = TypeVar("Value")

_JSON_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?", re.ASCII)


def renamed(labels: Mapping[str, Value], taken: Collection[str]) -> dict[str, Value]:
    """With `input_` before each name that is taken, as often as it takes to make it free."""
    result = {}
    for name, value in labels.items():
        if name in taken:
            while name in taken or name in labels or name in result:
                name = INPUT_PREFIX + name
        result[name] = value
    return result


@dataclass
class ResultTable:
    """C inputs in order. A row that failed has an `error`, and no predictions."""

    predictions: Predictions
    kinds: Mapping[str, LabelKind]  # the columns that every row of the job has, in order
    predicted_by: str

    def __len__(self) -> int:
        return len(self.predictions)

    def take(self, rows: np.ndarray) -> "ResultTable":
        return ResultTable(self.predictions.take(rows), self.kinds, self.predicted_by)

    @cached_property
    def failed(self) -> np.ndarray:
        """(C,) bool."""
        failed = np.zeros(len(self), bool)
        failed[list(self.predictions.errors)] = True
        return failed

    def values(self, name: str) -> list[Any]:
        """A column of `kinds` as plain values, with None where there is none."""
        if name == PREDICTED_BY:
            return [self.predicted_by] * len(self)
        return self._plain[name]

    @cached_property
    def _plain(self) -> dict[str, list[Any]]:
        return self.predictions.table()

    @cached_property
    def labels(self) -> list[dict[str, Label]]:
        """The user's own columns, row by row, under names that no prediction has."""
        taken = self.kinds.keys()
        return [
            labels if taken.isdisjoint(labels) else renamed(labels, taken)
            for labels in self.predictions.crystals.labels
        ]

    def written_labels(self) -> list[dict[str, Label]]:
        """As `labels`, but with the very text of each value, where that was kept."""
        crystals = self.predictions.crystals
        rows = list(self.labels)
        for row, written in crystals.written.items():
            rows[row] = renamed(crystals.labels[row] | written, self.kinds)
        return rows

    def numerals(self, row: int) -> dict[str, Numeral]:
        """Those of a row's `labels` that are numbers with a spelling that any reader takes."""
        crystals = self.predictions.crystals
        if not (written := crystals.written.get(row)):
            return {}
        names = zip(crystals.labels[row], self.labels[row].items(), strict=True)
        return {
            name: Numeral(written[given])
            for given, (name, value) in names
            if kind_of(value) == "number" and _JSON_NUMBER.fullmatch(written.get(given, ""))
        }

    def label_kinds(self) -> dict[str, LabelKind]:
        """The user's own columns, in the order in which they first occur."""
        samples = {
            (name, type(value)): value for labels in self.labels for name, value in labels.items()
        }
        kinds: dict[str, set[LabelKind]] = {}
        for (name, _), value in samples.items():
            kinds.setdefault(name, set()).add(kind_of(value))
        return {name: widest(own) for name, own in kinds.items()}

    def numbers(self, name: str) -> np.ndarray:
        """(C,) floats, with NaN where the column has no number. True is 1."""
        if name in self.predictions.columns:
            return self.predictions.columns[name].astype(np.float64, copy=False)
        values = (labels.get(name) for labels in self.labels)
        return np.array([None if isinstance(value, str) else value for value in values], float)

    def texts(self, name: str) -> np.ndarray:
        """(C,) objects that are text, empty where the column has no value."""
        values: list[Any]
        if name == "warnings":
            values = ["; ".join(warnings) for warnings in self.values(name)]
        elif name in self.kinds:
            values = self.values(name)
        else:
            values = [labels.get(name) for labels in self.labels]
        return np.array(["" if value is None else str(value) for value in values], object)

    def crystal(self, row: int) -> Crystal | None:
        crystal = self.predictions.crystals[row]
        return crystal if isinstance(crystal, Crystal) and not self.failed[row] else None
