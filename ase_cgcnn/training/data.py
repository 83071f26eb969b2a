"""Some of a store's crystals with their labels, streamed so that they need not fit in memory."""

from collections.abc import Iterator

import numpy as np

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.store.reader import Store

# Graphs are shuffled within a window of this many edges (90 MB), drawn from all over the store.
WINDOW_EDGES = 5_000_000


class Dataset:
    def __init__(self, store: Store, indices: np.ndarray, truth: np.ndarray) -> None:
        """`truth` is (len(indices), targets)."""
        self._store, self.truth = store, truth
        self._runs = list(store.runs(indices))
        ends = np.cumsum([len(run) for run in self._runs], dtype=int).tolist()
        self._rows = [slice(end - len(run), end) for run, end in zip(self._runs, ends, strict=True)]
        self._edges = np.array([store.edge_count[run].sum() for run in self._runs])
        self._kept: dict[int, Graphs] | None = {} if self._edges.sum() <= WINDOW_EDGES else None

    def __len__(self) -> int:
        return len(self.truth)

    def _read(self, at: int) -> Graphs:
        if self._kept is None:
            return self._store.graphs(self._runs[at])
        if at not in self._kept:
            self._kept[at] = self._store.graphs(self._runs[at])
        return self._kept[at]

    def in_order(self) -> Iterator[tuple[slice, Graphs]]:
        """Rows of `truth`, and their graphs."""
        for at, rows in enumerate(self._rows):
            yield rows, self._read(at)

    def shuffled(
        self, batch_size: int, generator: np.random.Generator
    ) -> Iterator[tuple[Graphs, np.ndarray]]:
        """One epoch of graphs and their labels."""
        order = generator.permutation(len(self._runs))
        windows = min(max(1, -(-int(self._edges.sum()) // WINDOW_EDGES)), len(order))
        for window in np.array_split(order, windows):
            graphs = Graphs.join([self._read(at) for at in window])
            truth = np.concatenate([self.truth[self._rows[at]] for at in window])
            drawn = generator.permutation(len(graphs))
            for batch in np.array_split(drawn, -(-len(drawn) // batch_size)):
                yield graphs.take(batch), truth[batch]
            del graphs  # before the next window is read
