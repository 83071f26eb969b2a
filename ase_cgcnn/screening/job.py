"""The work on one task. It is the same in this process, in a local worker and on a cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.models.registry import Model, resolve
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.selection import Listed, Selection
from ase_cgcnn.screening.table import Kind, ResultTable

VOLUME = "volume_per_atom"


class Prepared(NamedTuple):
    """A task after the part of its work that needs no network."""

    task: Any
    tally: Tally  # skipped files and notes; the crystals are not counted yet


Prepare = Callable[[Any, GraphSettings], Prepared]
Predict = Callable[[Predictor, Any], Predictions]


@dataclass
class TaskResult:
    """All that the main process, and the journal, need to know of one task."""

    ids: list[str]  # of every input, listed or not
    sources: list[str]
    listed: list[Listed]
    matched: int  # crystals that passed the filter
    label_kinds: dict[str, Kind]  # the user's own columns
    tally: Tally


@dataclass(frozen=True)
class Loadable:
    """Names a predictor, which each process loads only once."""

    model: tuple[str | Path, ...]  # its `choices`
    device: str
    hull: tuple[str, ...]
    stamp: str  # changes when the model's or the hull's files do


@lru_cache(maxsize=1)
def predictor_of(loadable: Loadable) -> Predictor:
    return Predictor(resolve(loadable.model), loadable.device, loadable.hull)


@dataclass(frozen=True)
class Job:
    """Small enough to be sent with every task."""

    predictor: Loadable
    graph: GraphSettings
    prepare: Prepare | None
    predict: Predict
    kinds: Mapping[str, Kind]  # the columns that every row has
    predicted_by: str
    selection: Selection
    scale_volume: bool
    formats: list[Callable[[ResultTable, Model], list[Any]]]  # one for each output

    def __call__(self, task: Any) -> TaskResult:
        return self.finish(self.begin(task))

    def begin(self, task: Any) -> Prepared:
        return self.prepare(task, self.graph) if self.prepare else Prepared(task, Tally())

    def finish(self, prepared: Prepared) -> TaskResult:
        predictor = predictor_of(self.predictor)
        predictions = self.predict(predictor, prepared.task)
        if self.scale_volume:
            predictions = _at_predicted_volume(predictions)
        table = ResultTable(predictions, self.kinds, self.predicted_by)

        chosen = self.selection.choose(table)
        listed = []
        if len(chosen.rows):
            part = table if len(chosen.rows) == len(table) else table.take(chosen.rows)
            outputs = [format(part, predictor.model) for format in self.formats]
            formatted = map(list, zip(*outputs, strict=True))
            rows = chosen.rows.tolist()
            listed = list(map(Listed, rows, chosen.keys, part.failed.tolist(), formatted))
        return TaskResult(
            ids=predictions.crystals.ids,
            sources=predictions.crystals.sources,
            listed=listed,
            matched=chosen.matched,
            label_kinds=table.label_kinds(),
            tally=_counted(predictions, prepared.tally),
        )


def _counted(predictions: Predictions, tally: Tally) -> Tally:
    for row in sorted(predictions.errors):
        tally.fail(predictions.errors[row])
    for row in sorted(predictions.warnings):
        tally.succeed(predictions.crystals.ids[row], predictions.warnings[row])
    for text in predictions.notes.values():
        tally.note(text)
    tally.done += len(predictions) - len(predictions.errors) - len(predictions.warnings)
    return tally


def _at_predicted_volume(predictions: Predictions) -> Predictions:
    """Each cell scaled alike in every direction. One with no predicted volume stays as it is."""
    crystals = predictions.crystals
    wanted = predictions.columns[VOLUME] * predictions.compositions.sum(axis=1)
    rows = np.flatnonzero(wanted > 0)
    factors = np.ones(len(crystals))
    factors[rows] = np.cbrt(wanted[rows] / np.abs(np.linalg.det(crystals.cells[rows])))
    scaled = replace(
        crystals,
        cells=crystals.cells * factors[:, None, None],
        positions=crystals.positions * factors.repeat(crystals.site_count)[:, None],
    )
    return replace(predictions, crystals=scaled)
