"""Crystals and their labels to a store."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.energies.calculations import Conversion
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.construct import sample_graph
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.chunks import Chunk, read_chunk
from ase_cgcnn.io.ids import UniqueIds
from ase_cgcnn.io.inputs import InputStream
from ase_cgcnn.io.labels import LabelTable
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.store.calculated import CalculatedLabels
from ase_cgcnn.store.label_checks import LabelChecks
from ase_cgcnn.store.layout import Block, text_array
from ase_cgcnn.store.reader import Store
from ase_cgcnn.store.writer import new_store

_PER_ATOM = "_per_atom"


@dataclass
class BuildSummary(Tally):
    """What `build` or `download` stored.

    Attributes:
        done: The number of crystals in the store.
        failed: The number of inputs that could not be used; `errors` has their messages.
        warned: The number of stored crystals with a warning; `warnings` has those.
        skipped: The number of files that were not structures; `skipped_files` names them.
        notes: Remarks on the whole store, such as ids that did not match or impossible values.
        labels: Each label's kind, by its name: "number", "boolean" or "text".
    """

    labels: dict[str, str] = field(default_factory=dict)


@dataclass
class _Built:
    """What a worker makes of one chunk. Its block has C crystals."""

    block: Block
    tally: Tally
    atoms: list[float]  # (C,) in each cell, counting a partly filled site by its occupancy
    left_out: list[str]  # what came with the crystals and can be no label


def write_store(
    stream: InputStream,
    path: Path,
    *,
    tables: Sequence[LabelTable] = (),
    totals: Sequence[str] = (),
    conversion: Conversion | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> BuildSummary:
    """The work of `build`, which describes the last three arguments.

    Args:
        stream: The crystals.
        path: The store.
        tables: Of more labels.
        totals: The labels to divide by the number of atoms.
        conversion: If given, it makes a formation energy of each crystal's calculated energy.
    """
    settings = GraphSettings()
    sample_graph(settings)  # forked workers inherit the code that this loads
    summary = BuildSummary()
    labeller = _Labeller(tables, totals, is_calculated=conversion is not None)
    calculated = CalculatedLabels(conversion, deepcopy(tables)) if conversion else None
    task = partial(_build_chunk, settings=settings, calculated=calculated)
    with (
        mapped(task, stream.chunks(), workers, scheduler) as results,
        new_store(path, settings) as store,
    ):
        for built in results:
            summary.add(built.tally)
            store.append(labeller.label(built))
            if progress:
                progress(summary.done + summary.failed, None)
        summary.require_any(stream.paths)
        summary.notes += labeller.finish()
    summary.notes += [
        f"{name} has both numbers and text, so it is stored as text and is no default target"
        for name in sorted(store.mixed)
    ]
    summary.labels = dict(store.kinds)
    return summary


def rebuild(store: Store, indices: np.ndarray, settings: GraphSettings, path: Path) -> None:
    """Write a store of these crystals with other graphs and no labels, from their structures."""
    runs = (store.crystals(run) for run in store.runs(indices))
    with (
        mapped(partial(_rebuild_run, settings=settings), runs) as blocks,
        new_store(path, settings) as rebuilt,
    ):
        for block in blocks:
            rebuilt.append(block)


def _build_chunk(
    chunk: Chunk, settings: GraphSettings, calculated: CalculatedLabels | None
) -> _Built:
    read = read_chunk(chunk)
    encoded = encode_crystals(read.crystals, settings)
    if calculated:
        encoded = calculated(encoded)
    crystals = encoded.crystals
    for row, id in enumerate(crystals.ids):
        if row in crystals.errors:
            read.tally.fail(crystals.errors[row])
        else:
            read.tally.succeed(id, crystals.warnings.get(row, []))
    atoms = crystals.compositions().sum(axis=1)[encoded.rows].tolist()
    left_out = dict.fromkeys(name for names in crystals.left_out.values() for name in names)
    return _Built(Block.of(encoded), read.tally, atoms, list(left_out))


def _rebuild_run(crystals: list[Crystal], settings: GraphSettings) -> Block:
    encoded = encode_crystals(Crystals.of(crystals), settings)
    if errors := encoded.crystals.errors:
        raise CGCNNError(errors[min(errors)])
    return Block.of(encoded)


class _Labeller:
    """The step that goes in order: it gives blocks their final ids and labels."""

    def __init__(
        self, tables: Sequence[LabelTable], totals: Sequence[str], is_calculated: bool
    ) -> None:
        self._is_calculated = is_calculated
        self._tables = tables
        self._totals = totals
        self._ids = UniqueIds()
        self._checks = LabelChecks()
        self._names: dict[str, None] = {}  # of the labels as they came, in order

    def label(self, built: _Built) -> Block:
        block = built.block
        if not len(block):
            return block
        ids = block.arrays["id"].tolist()
        sources = block.arrays["source"].tolist()
        for row, labels in enumerate(block.labels):
            for table in self._tables:
                match = table.match(ids[row], sources[row], is_unique=False)
                ids[row] = match.id
                converted = {FORMATION: labels[FORMATION]} if self._is_calculated else {}
                labels.update(match.labels | converted)
            if self._totals:
                self._names.update(dict.fromkeys(labels))
                self._divide(labels, built.atoms[row], ids[row])
            self._checks.see(ids[row], labels)
        self._checks.see_left_out(built.left_out)
        block.arrays["id"] = text_array(self._ids.claim(ids, sources))
        return block

    def finish(self) -> list[str]:
        """The notes for the summary. Raises if a table or a total matched nothing."""
        for name in self._totals:
            if name not in self._names:
                raise unknown("label for --per-atom", name, self._names)
        table_notes = [note for table in self._tables for note in table.report()]
        return [*table_notes, *self._ids.notes(), *self._checks.notes()]

    def _divide(self, labels: dict[str, Label], atoms: float, id: str) -> None:
        for name in self._totals:
            if name not in labels:
                continue
            total = labels.pop(name)
            new_name = name.removesuffix(_PER_ATOM) + _PER_ATOM
            if isinstance(total, str | bool):
                raise CGCNNError(f"--per-atom {name}: {id} has {total!r}, which is not a number.")
            if new_name in labels:
                raise CGCNNError(
                    f"--per-atom {name}: {id} has {new_name} already. Leave the option out."
                )
            labels[new_name] = total / atoms
