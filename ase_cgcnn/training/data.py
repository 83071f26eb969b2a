"""Some of a store's crystals with their labels, streamed so that they need not fit in memory."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals, starts
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.augment import Augmentation, augmented

# Graphs are shuffled within a window of this many edges (90 MB), drawn from all over the store.
WINDOW_EDGES = 5_000_000


class TrainingBatch(NamedTuple):
    graphs: Graphs
    labels: np.ndarray  # (len(graphs), targets)
    epoch_fraction: float  # how much of its epoch this batch is


class Dataset:
    """The crystals at a store's sorted `indices`. `labels` is (crystals, targets), NaN if unknown.

    They are read in runs: groups that lie close together in the file.
    """

    def __init__(self, store: Store, indices: np.ndarray, labels: np.ndarray) -> None:
        self.labels = labels
        self._store = store
        self._indices = indices
        self._runs = list(store.runs(indices))
        sizes = np.array([len(run) for run in self._runs], dtype=np.int64)
        self._rows = list(map(slice, starts(sizes).tolist(), sizes.cumsum().tolist()))
        self._windows = max(math.ceil(store.edge_count[indices].sum() / WINDOW_EDGES), 1)
        self._kept: dict[int, Graphs] = {}

    def __len__(self) -> int:
        return len(self.labels)

    def with_labels(self, labels: np.ndarray) -> "Dataset":
        other = copy.copy(self)
        other.labels = labels
        return other

    def _read(self, run: int) -> Graphs:
        if run in self._kept:
            return self._kept[run]
        graphs = self._store.graphs(self._runs[run])
        if self._windows == 1:
            self._kept[run] = graphs
        return graphs

    def in_order(self) -> Iterator[tuple[slice, Graphs]]:
        """Rows of `labels`, and their graphs."""
        for run, rows in enumerate(self._rows):
            yield rows, self._read(run)

    def graphs(self) -> Iterator[Graphs]:
        """All of them, in order, a run at a time."""
        return map(self._read, range(len(self._runs)))

    def crystals(self, rows: np.ndarray) -> Crystals:
        """The structures at these rows of `labels`, in this order."""
        indices, order = np.unique(self._indices[rows], return_inverse=True)
        return Crystals.of(list(self._store.each_crystal(indices))).take(order)

    def shuffled(
        self,
        batch_size: int,
        generator: np.random.Generator,
        augmentation: Augmentation | None = None,
        thin_from_atoms: int | None = None,
    ) -> Iterator[TrainingBatch]:
        """One epoch. A graph with n times `thin_from_atoms` atoms is in one epoch out of n."""
        order = generator.permutation(len(self._runs))
        for runs in np.array_split(order, min(self._windows, len(order))):
            graphs = Graphs.join([self._read(run) for run in runs])
            rows = np.r_[tuple(self._rows[run] for run in runs)]
            window_fraction = len(rows) / len(self)
            if thin_from_atoms:
                chances = max(thin_from_atoms, graphs.atom_count.min()) / graphs.atom_count
                drawn = np.flatnonzero(generator.random(len(rows)) < chances)
                graphs = graphs.take(drawn)
                rows = rows[drawn]
            if augmentation and augmentation.is_on:
                crystals_at = partial(self._crystals_among, rows)
                settings = self._store.settings
                copies = augmented(graphs, crystals_at, augmentation, settings, generator)
                graphs = copies.graphs
                rows = rows[copies.rows]
            drawn = generator.permutation(len(rows))
            for batch in np.array_split(drawn, math.ceil(len(rows) / batch_size)):
                fraction = window_fraction * len(batch) / len(rows)
                yield TrainingBatch(graphs.take(batch), self.labels[rows[batch]], fraction)
            del graphs  # before the next window is read

    def _crystals_among(self, rows: np.ndarray, chosen: np.ndarray) -> Crystals:
        return self.crystals(rows[chosen])
