"""The results of k-fold cross-validation: each crystal's held-out prediction, and the scores."""

import csv
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.networks import network_of
from ase_cgcnn.models.postprocess import Columns
from ase_cgcnn.models.spec import Target
from ase_cgcnn.models.widening import widened
from ase_cgcnn.runtime.outputs import csv_cell, open_text, replacing
from ase_cgcnn.training.problem import Problem
from ase_cgcnn.training.scoring import Scores, estimates_of, headline, outputs_of


def fold_problems(problem: Problem) -> list[Problem]:
    """One for each fold, whose test part is that fold."""
    for number, split in enumerate(problem.folds, start=1):
        for target, labels in zip(problem.targets, problem.labels[split["train"]].T, strict=True):
            if np.isnan(labels).all():
                raise CGCNNError(
                    f"{problem.store.path}: fold {number} leaves no {target.name} to train on. "
                    "Drop that target, or ask for more folds."
                )
    return [replace(problem, split=split, folds=[]) for split in problem.folds]


class CrossValidation:
    """Gathers the folds' models, one at a time."""

    def __init__(self) -> None:
        self._scores: list[Scores] = []
        self._rows: dict[int, dict[str, Any]] = {}  # by the crystal's index in the store

    def add(self, fold: Problem, model: Checkpoint, device: torch.device) -> None:
        self._scores.append(model.spec.scores["test"])
        test = fold.data["test"]
        outputs = outputs_of(network_of(model).to(device), test)
        estimates = estimates_of(fold, model.spec, widened(model.spec, outputs, test.graphs()))
        predicted = Columns(estimate.target for estimate in estimates.values())(estimates)
        indices = fold.split["test"]
        columns: dict[str, list[Any]] = {"id": fold.store.ids(indices)}
        columns["fold"] = [len(self._scores)] * len(indices)
        for target, labels in zip(fold.targets, test.labels.T, strict=True):
            columns[f"{target.name}_label"] = [_as_given(target, x) for x in labels.tolist()]
            for name in estimates[target.name].target.columns:
                columns[name] = predicted[name].tolist()
        for i, index in enumerate(indices.tolist()):
            self._rows[index] = {name: values[i] for name, values in columns.items()}

    def write(self, path: Path) -> None:
        """The held-out predictions, in the store's order."""
        names = list(dict.fromkeys(name for row in self._rows.values() for name in row))
        with replacing(path) as draft, open_text(draft) as file:
            writer = csv.writer(file)
            writer.writerow(map(csv_cell, names))
            for index in sorted(self._rows):
                writer.writerow(csv_cell(self._rows[index].get(name)) for name in names)

    def summary(self) -> Scores:
        """By target: the score of each fold, their mean, and their standard deviation."""
        by_target = defaultdict(list)
        for scores in self._scores:
            for name, own in scores.items():
                by_target[name].append(own)
        summary = {}
        for name, folds in by_target.items():
            measure = headline(folds[0])
            values = [fold[measure] for fold in folds]
            summary[name] = {
                "score": measure,
                "log10": folds[0].get("log10", False),
                "folds": values,
                "mean": float(np.mean(values)),
                "spread": float(np.std(values, ddof=1)) if len(values) > 1 else None,
                "baseline": float(np.mean([fold["baseline"] for fold in folds])),
                "crystals": sum(fold["crystals"] for fold in folds),
            }
        return summary


def _as_given(target: Target, label: float) -> float | bool | str | None:
    """A label in the terms of its prediction."""
    if np.isnan(label):
        return None
    if target.is_truth:
        return bool(label)
    if target.classes:
        return target.classes[int(label)]
    return 10**label if target.log10 else label
