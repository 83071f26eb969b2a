"""Structure files to a store."""

import os
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import Encoded, encode_chunk, try_encode
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.files import Inputs, as_list, check_not_an_input
from ase_cgcnn.io.labels import LabelTable, tables_beside
from ase_cgcnn.io.reading import Chunk, chunks
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.store.layout import Block
from ase_cgcnn.store.reader import Store
from ase_cgcnn.store.writer import new_store


@dataclass
class BuildSummary(Tally):
    labels: dict[str, str] = field(default_factory=dict)  # each one's kind


def build(
    inputs: Inputs,
    output: str | os.PathLike[str],
    *,
    labels: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> BuildSummary:
    """Read files, folders or patterns into a store for `train`.

    Labels come from each crystal's own `info` and from the table `labels`, which wins. An input
    that cannot be used is listed in the summary, and the rest go on.
    """
    sources, path, settings = as_list(inputs), Path(output), GraphSettings()
    tables = [LabelTable(Path(labels))] if labels else tables_beside(sources)
    check_output(path, [table.path for table in tables])
    check_not_an_input(path, sources)
    summary = BuildSummary()
    task = partial(_read_block, settings=settings)
    with (
        mapped(task, chunks(sources), workers, scheduler) as blocks,
        new_store(path, settings) as store,
    ):
        for block, tally in blocks:
            summary.add(tally)
            for table in tables:
                _label(block, table)
            store.append(block)
            if progress:
                progress(summary.done + summary.failed, None)
        summary.require_any(sources)
        for table in tables:
            summary.notes += table.report(summary.done)
    summary.notes += [
        f"{name} has both numbers and text, so it is stored as text and is no default target"
        for name in sorted(store.mixed)
    ]
    summary.labels = dict(store.kinds)
    return summary


def _read_block(chunk: Chunk, settings: GraphSettings) -> tuple[Block, Tally]:
    items, skipped = encode_chunk(chunk, settings)
    tally = Tally(skipped=skipped)
    for item in items:
        if isinstance(item, Failure):
            tally.fail(item.error)
        else:
            tally.succeed(item.crystal.id, item.warnings)
    return Block.of([item for item in items if isinstance(item, Encoded)]), tally


def _label(block: Block, table: LabelTable) -> None:
    for at, labels in enumerate(block.labels):
        ids = block.arrays["id"]
        ids[at], found = table.match(ids[at], block.arrays["source"][at])
        labels.update(found)


def rebuild(store: Store, indices: np.ndarray, settings: GraphSettings, path: Path) -> None:
    """A store of these crystals with other graphs and no labels, from their structures alone."""
    runs = (store.crystals(run) for run in store.runs(indices))
    with (
        mapped(partial(_graph_block, settings=settings), runs) as blocks,
        new_store(path, settings) as out,
    ):
        for block in blocks:
            out.append(block)


def _graph_block(crystals: list[Crystal], settings: GraphSettings) -> Block:
    items = []
    for crystal in crystals:
        item = try_encode(crystal, settings)
        if isinstance(item, Failure):
            raise CGCNNError(item.error)
        items.append(item)
    return Block.of(items)
