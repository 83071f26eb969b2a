"""Many crystals to rows: predict, filter, rank and write."""

import itertools
import os
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_chunk
from ase_cgcnn.io.files import Inputs, as_list, check_not_an_input
from ase_cgcnn.io.reading import Chunk, chunks
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.models.registry import NAMED, ModelName, resolve
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.entries import Context, Entry, Write
from ase_cgcnn.screening.job import Done, Engine, Job, engine_of
from ase_cgcnn.screening.journal import Journal, stamp_of
from ase_cgcnn.screening.selection import Selection
from ase_cgcnn.screening.writers import format_of, writing


@dataclass
class ScreenSummary(Tally):
    matched: int = 0  # crystals that passed `where`
    listed: int = 0  # of those, the ones written or in `rows`
    columns: list[str] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)  # empty when they went to files


def screen(
    inputs: Inputs,
    output: Inputs = (),
    *,
    model: ModelName = "all",
    where: str | None = None,
    sort: str | None = None,
    descending: bool = False,
    top: int | None = None,
    hull: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> ScreenSummary:
    """Predict every crystal in these files, folders or patterns.

    Rows stream into the one or several `output` files, whose suffixes choose their formats, or
    else are returned in the summary. An input that cannot be used gets a row with `error`.
    """
    sources, paths = as_list(inputs), list(dict.fromkeys(map(Path, as_list(output))))
    formats = [format_of(path) for path in paths]
    if resume and not paths:
        raise CGCNNError("--resume needs the -o of the run that was stopped.")
    job = _job(model, device, hull, any(form.holds_structures for form in formats))
    engine = engine_of(job)  # forked workers inherit it
    selection = Selection(engine.kinds(), where, sort, descending, top)
    for path in paths:
        check_output(path, [*engine.model.specs, job.hull])
        check_not_an_input(path, sources)
    summary = ScreenSummary(columns=list(engine.kinds()))
    choices = {
        "where": where,
        "sort": sort,
        "descending": descending,
        "top": top,
        "hull": hull and os.fspath(hull),
    }
    identity = f"{job.stamp} {job.keep_structures} {engine.columns} {choices}"
    journal = Journal(paths[0], identity, resume) if paths else None
    if journal and journal.existed and not resume:
        summary.notes.append("a stopped run was started again; --resume would have gone on from it")

    if engine.hull and (warning := engine.hull.scale_warning(engine.predictor)):
        summary.notes.append(warning)

    finished = False
    try:
        with ExitStack() as stack:
            context = Context(engine.model, engine.kinds(), choices, summary)
            writers = [stack.enter_context(writing(path, context)) for path in paths]
            collector = _Collector(selection, writers, summary, progress)
            todo = chunks(sources)
            if journal and resume:
                todo = _replayed(journal, todo, collector)
            stamps: deque[int] = deque()
            results = _started(stack, job, engine, _stamped(todo, stamps), workers, scheduler)
            for entries, tally in results:
                stamp, (admitted, matched) = stamps.popleft(), selection.admit(entries)
                if journal:
                    journal.record(stamp, admitted, matched, tally)
                collector.take(admitted, matched, tally)
            # A mistyped input must not cost an earlier result.
            mistyped = not any(map(os.path.lexists, sources)) and any(map(Path.exists, paths))
            if mistyped or not summary.failed:
                summary.require_any(sources)
            collector.write(selection.rest())
            summary.matched = selection.matched
        finished = True
    finally:
        if journal:
            journal.close(remove=finished or not (summary.done or journal.existed))
    return summary


@dataclass
class _Collector:
    selection: Selection
    writers: list[Write]
    summary: ScreenSummary
    progress: Progress | None

    def take(self, admitted: list[Entry], matched: int, tally: Tally) -> None:
        self.summary.add(tally)
        self.write(self.selection.take(admitted, matched))
        if self.progress:
            self.progress(self.summary.done + self.summary.failed, None)

    def write(self, entries: list[Entry]) -> None:
        for entry in entries:
            self.summary.listed += entry.row["error"] is None
            for writer in self.writers:
                writer(entry)
            if not self.writers:
                self.summary.rows.append(entry.row)


def _replayed(journal: Journal, todo: Iterator[Chunk], collector: _Collector) -> Iterator[Chunk]:
    """Collect what the journal has, and return the chunks that are left."""
    for chunk in todo:
        earlier = journal.replay(stamp_of(chunk))
        if earlier is None:
            return itertools.chain([chunk], todo)
        collector.take(*earlier)
    return todo


def _job(
    model: ModelName, device: str, hull: str | os.PathLike[str] | None, structures: bool
) -> Job:
    files = list(resolve(model).specs)
    if hull is not None and not Path(hull).is_file():
        raise CGCNNError(f"{hull}: no such store. Make one with `cgcnn build`.")
    store = Path(hull).absolute() if hull else None
    stamp = [
        (path.name, path.stat().st_size, path.stat().st_mtime_ns)
        for path in (*files, store)
        if path
    ]
    return Job(model if model in NAMED else files[0], device, store, structures, str(stamp))


def _stamped(todo: Iterator[Chunk], stamps: deque[int]) -> Iterator[Chunk]:
    for chunk in todo:
        stamps.append(stamp_of(chunk))
        yield chunk


def _started(
    stack: ExitStack,
    job: Job,
    engine: Engine,
    todo: Iterator[Chunk],
    workers: int | None,
    scheduler: str | None,
) -> Iterator[Done]:
    """Workers do the whole job, unless the network needs torch, which a fork does not survive."""
    if scheduler or not engine.predictor.uses_torch:
        return stack.enter_context(mapped(job, todo, workers, scheduler))
    read = partial(encode_chunk, settings=engine.model.graph)
    return map(engine.finish, stack.enter_context(mapped(read, todo, workers)))
