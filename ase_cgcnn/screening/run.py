"""Running a screening: hand out the tasks, and take their results in order to the outputs."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from ase_cgcnn.crystal.labels import widest
from ase_cgcnn.io.ids import UniqueIds
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.runtime.parallel import mapped
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.entries import Context
from ase_cgcnn.screening.job import TaskResult
from ase_cgcnn.screening.journal import Journal
from ase_cgcnn.screening.plan import Options, Screening, Source, plan_screening
from ase_cgcnn.screening.ranking import queue_for
from ase_cgcnn.screening.selection import Listed
from ase_cgcnn.screening.writers.tables import WriteRow


@dataclass
class ScreenSummary(Tally):
    """What `screen`, `search` and `relax` return: what became of the inputs, and what was listed.

    Only the warnings of listed rows are counted and kept.

    Attributes:
        matched: How many crystals passed `where`.
        listed: How many of those were written, or are in `rows`.
        columns: The names of the columns, in order. The user's own come last.
        rows: A dict for each listed input, with None where it has no value. It is empty if the
            rows went to files.
    """

    matched: int = 0
    listed: int = 0
    columns: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)


def run_screening(source: Source, options: Options) -> ScreenSummary:
    """Predict, filter, rank and write the crystals of a source.

    Args:
        source: The tasks, and how each becomes predictions.
        options: The user's choices of model, hull, rows and outputs.

    Returns:
        The counts of what became of the inputs, and the rows if there is no output.
    """
    plan = plan_screening(source, options)
    summary = ScreenSummary(notes=[*plan.predictor.notes, *source.notes])
    if not plan.outputs:
        _run(source, options, plan, summary, journal=None)
        return summary

    journal = Journal(plan.outputs[0].journal, plan.identity, options.resume)
    if journal.existed and not options.resume:
        summary.note("a stopped run was started again; --resume would have gone on from it")
    try:
        _run(source, options, plan, summary, journal)
    except BaseException:
        journal.close(remove=not summary.done and not journal.existed)
        raise
    journal.close(remove=True)
    return summary


def _run(
    source: Source,
    options: Options,
    plan: Screening,
    summary: ScreenSummary,
    journal: Journal | None,
) -> None:
    with ExitStack() as stack:
        collector = _Collector(stack, plan, summary)

        def collect(result: TaskResult) -> None:
            collector.take(result)
            if options.progress:
                options.progress(summary.done + summary.failed, source.total)

        tasks = iter(source.tasks)
        if journal and options.resume:
            for task in tasks:
                earlier = journal.replay(source.stamp(task))
                if earlier is None:
                    tasks = chain([task], tasks)
                    break
                collect(earlier)

        stamps: deque[int] = deque()  # of the tasks that are out

        def stamped(task: Any) -> Any:
            stamps.append(source.stamp(task))
            return task

        for result in _results(stack, plan, options, map(stamped, tasks) if journal else tasks):
            result.listed = collector.queue.admit(result.listed)
            if journal:
                journal.record(stamps.popleft(), result)
            collect(result)

        if not summary.failed or _is_mistyped(source.paths, plan):
            summary.require_any(source.paths)
        collector.finish()


def _is_mistyped(inputs: list[str], plan: Screening) -> bool:
    """Rows that say only "no such file" must not take the place of an earlier result."""
    nothing_exists = bool(inputs) and not any(map(os.path.lexists, inputs))
    return nothing_exists and any(output.path.exists() for output in plan.outputs)


def _results(
    stack: ExitStack, plan: Screening, options: Options, tasks: Iterator[Any]
) -> Iterator[TaskResult]:
    """Workers do the whole job, unless the network needs torch, which a fork does not survive."""
    job = plan.job
    if options.scheduler or not plan.predictor.uses_torch:
        return stack.enter_context(mapped(job, tasks, options.workers, options.scheduler))
    if job.prepare is None:
        return map(job, tasks)
    return map(job.finish, stack.enter_context(mapped(job.begin, tasks, options.workers)))


class _Collector:
    """The part of the work that must go in order. `stack` closes the outputs."""

    def __init__(self, stack: ExitStack, plan: Screening, summary: ScreenSummary) -> None:
        self._summary = summary
        self._ids = UniqueIds()
        self._kinds = dict(plan.job.kinds)
        predictor = plan.predictor
        context = Context(predictor.model, self._kinds, plan.choices, summary, predictor.stability)
        self._writers: list[WriteRow] = [
            stack.enter_context(output.open(context)) for output in plan.outputs
        ] or [self._keep]
        folder = plan.outputs[0].journal.resolve().parent if plan.outputs else None
        self.queue = stack.enter_context(closing(queue_for(plan.job.selection, folder)))

    def take(self, result: TaskResult) -> None:
        self._summary.add(result.tally)
        self._summary.matched += result.matched
        for name, kind in result.label_kinds.items():
            self._kinds[name] = widest({kind, self._kinds.get(name, kind)})
        ids = self._ids.claim(result.ids, result.sources)
        named = [listed._replace(id=ids[listed.row]) for listed in result.listed]
        self._write(self.queue.take(named))

    def finish(self) -> None:
        self._write(self.queue.rest())
        summary = self._summary
        summary.notes += self._ids.notes()
        summary.columns = list(self._kinds)
        empty = dict.fromkeys(self._kinds)
        for i, row in enumerate(summary.rows):
            summary.rows[i] = empty | row

    def _write(self, rows: Iterable[Listed]) -> None:
        for row in rows:
            if not row.failed:
                self._summary.listed += 1
                self._summary.warn(row.id, row.warnings)
            for write, formatted in zip(self._writers, row.formatted, strict=True):
                write(row.id, formatted)

    def _keep(self, id: str, row: Row) -> None:
        self._summary.rows.append({"id": id, **row})
