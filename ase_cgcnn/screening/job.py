"""The work on one task. It is the same in this process, in a local worker and on a cluster."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.energies.sources import ENERGY_SOURCE, EnergyScale
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.matching.primitive import primitive_cell
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.models.registry import Model, resolve
from ase_cgcnn.properties import VOLUME
from ase_cgcnn.results.replace import energy_sources
from ase_cgcnn.results.results import PredictorWithResults, Results
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.selection import Chosen, Listed, Selection
from ase_cgcnn.screening.space_groups import SPACE_GROUP, with_space_groups
from ase_cgcnn.screening.table import ResultTable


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
    label_kinds: dict[str, LabelKind]  # the user's own columns
    tally: Tally


@dataclass(frozen=True)
class Loadable:
    """Names a predictor, which each process loads only once."""

    model: tuple[str | Path, ...]  # its `choices`
    device: str
    hull: tuple[str, ...]
    energy_scale: EnergyScale
    stamp: str  # changes when the model's or the hull's files do, or the results
    results: Results | None = field(compare=False)


@lru_cache(maxsize=1)
def predictor_of(loadable: Loadable) -> Predictor:
    arguments = (resolve(loadable.model), loadable.device, loadable.hull, loadable.energy_scale)
    if loadable.results is None:
        return Predictor(*arguments)
    return PredictorWithResults(*arguments, loadable.results)


@dataclass(frozen=True)
class Job:
    """Small enough to be sent with every task."""

    predictor: Loadable
    graph: GraphSettings
    prepare: Prepare | None
    predict: Predict
    kinds: Mapping[str, LabelKind]  # the columns that every row has
    predicted_by: str
    selection: Selection
    scale_volume: bool
    selects_by_space_group: bool  # otherwise only the chosen rows need one
    formats: list[Callable[[ResultTable, Model], list[Any]]]  # one for each output

    def __call__(self, task: Any) -> TaskResult:
        return self.finish(self.begin(task))

    def begin(self, task: Any) -> Prepared:
        """The part that needs no network, such as reading files."""
        return self.prepare(task, self.graph) if self.prepare else Prepared(task, Tally())

    def finish(self, prepared: Prepared) -> TaskResult:
        """Predict, filter, and format the rows that could be listed."""
        predictor = predictor_of(self.predictor)
        predictions = self.predict(predictor, prepared.task)
        if ENERGY_SOURCE in self.kinds:
            sources = {ENERGY_SOURCE: energy_sources(predictions)}
            predictions = replace(predictions, columns=predictions.columns | sources)
        if self.scale_volume:
            predictions = at_predicted_volume(predictions)
        if self.selects_by_space_group:
            predictions = with_space_groups(predictions)
        table = ResultTable(predictions, self.kinds, self.predicted_by)

        chosen = self.selection.choose(table)
        return TaskResult(
            ids=predictions.crystals.ids,
            sources=predictions.crystals.sources,
            listed=self._listed(table, chosen, predictor.model),
            matched=chosen.matched,
            label_kinds=table.label_kinds(),
            tally=_counted(predictions, prepared.tally),
        )

    def _listed(self, table: ResultTable, chosen: Chosen, model: Model) -> list[Listed]:
        if not len(chosen.rows):
            return []
        if len(chosen.rows) < len(table):
            table = table.take(chosen.rows)
        if SPACE_GROUP in self.kinds:
            table = replace(table, predictions=with_space_groups(table.predictions))
        predictions = table.predictions
        by_output = [format(table, model) for format in self.formats]
        listed = []
        for i, row in enumerate(chosen.rows.tolist()):
            crystal = table.crystal(i) if self.selection.unique else None
            listed.append(
                Listed(
                    row=row,
                    key=chosen.keys[i],
                    failed=i in predictions.errors,
                    formatted=[rows[i] for rows in by_output],
                    formula=predictions.formulas[i] or "",
                    warnings=predictions.warnings.get(i, ()),
                    cell=primitive_cell(crystal).to_text() if crystal else "",
                )
            )
        return listed


def _counted(predictions: Predictions, tally: Tally) -> Tally:
    """Warnings are counted later, and only for the rows that are listed."""
    for row in sorted(predictions.errors):
        tally.fail(predictions.errors[row])
    for text in predictions.notes.values():
        tally.note(text)
    tally.done += len(predictions) - len(predictions.errors)
    return tally


def at_predicted_volume(predictions: Predictions) -> Predictions:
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
