"""Reading a store, a run of crystals at a time."""

import json
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.graphs import (
    ATOM_FIELDS,
    CRYSTAL_FIELDS,
    DATASET_NAMES,
    EDGE_FIELDS,
    Graphs,
    cut_by_edges,
)
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.schema import parse
from ase_cgcnn.store.interrupts import interrupts_deferred
from ase_cgcnn.store.layout import FORMAT, VERSION, LabelKind

_EDGES_PER_RUN = 100_000


class Store:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise CGCNNError(f"{path}: no such store. Make one with `cgcnn build`.")
        with self._reading():
            self._file = h5py.File(self.path, "r", locking=False)
            if self._file.attrs.get("format") != FORMAT:
                raise CGCNNError(f"{path}: is HDF5 but not a store. Make one with `cgcnn build`.")
            self.version = int(self._file.attrs["version"])
            if self.version > VERSION:
                raise CGCNNError(
                    f"{path}: is a store of format {self.version}, from a newer version; this one "
                    f"reads up to {VERSION}. Upgrade ase-cgcnn."
                )
            self.settings = parse(GraphSettings, json.loads(self._file.attrs["graph"]))
            columns = sorted(self._file["labels"].items(), key=lambda item: int(item[0]))
            self._labels = {column.attrs["name"]: column for _, column in columns}
            self.kinds: dict[str, LabelKind] = {n: c.attrs["kind"] for n, c in self._labels.items()}
            self._graphs = {
                name: self._file["graphs"][path] for name, path in DATASET_NAMES.items()
            }
            self._structures = dict(self._file["structures"])
            self.edge_count = self._graphs["edge_count"][:]
            self._atoms = _offsets(self._graphs["atom_count"][:])
            self._edges = _offsets(self.edge_count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.edge_count)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with interrupts_deferred():
                yield
        except CGCNNError:
            raise
        except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
            raise CGCNNError(
                f"{self.path}: is damaged or not a store ({str(error)[:100]}). "
                "Copy it again, or make it anew with `cgcnn build`."
            ) from error

    def ids(self, indices: np.ndarray | slice = slice(None)) -> list[str]:
        with self._reading():
            return list(self._file["id"].asstr()[:][indices])

    def sources(self) -> list[str]:
        """The file that each crystal was read from."""
        with self._reading():
            return list(self._file["source"].asstr()[:])

    def label(self, name: str) -> np.ndarray:
        """Floats with NaN where it is missing, or for text, strings with "" there."""
        with self._reading():
            column = self._labels[name]
            return column.asstr()[:] if self.kinds[name] == "text" else column[:]

    @cached_property
    def site_offsets(self) -> np.ndarray:
        with self._reading():
            return _offsets(self._structures["site_count"][:])

    @cached_property
    def _share_offsets(self) -> np.ndarray:
        return _offsets(self._structures["share_count"][:])

    def runs(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        """Sorted `indices`, cut into groups that lie close enough together to be read at once."""
        for run in cut_by_edges(self.edge_count + 10, _EDGES_PER_RUN):
            first, last = np.searchsorted(indices, [run.start, run.stop])
            if last > first:
                yield indices[first:last]

    def graphs(self, run: np.ndarray) -> Graphs:
        first, last = int(run[0]), int(run[-1]) + 1
        rows = {
            CRYSTAL_FIELDS: slice(first, last),
            ATOM_FIELDS: slice(self._atoms[first], self._atoms[last]),
            EDGE_FIELDS: slice(self._edges[first], self._edges[last]),
        }
        with self._reading():
            graphs = Graphs(**{n: self._graphs[n][at] for names, at in rows.items() for n in names})
            _check(graphs)
        return graphs if len(run) == len(graphs) else graphs.take(run - first)

    def compositions(self, run: np.ndarray) -> list[dict[int, float]]:
        """As `Crystal.composition`, several times faster than making the crystals."""
        first, last = int(run[0]), int(run[-1]) + 1
        with self._reading():
            if self._share_offsets[last] > self._share_offsets[first]:
                return [crystal.composition() for crystal in self.crystals(run)]
            sites = self.site_offsets
            numbers = self._structures["numbers"][sites[first] : sites[last]].tolist()
        spans = zip(
            (sites[run] - sites[first]).tolist(),
            (sites[run + 1] - sites[first]).tolist(),
            strict=True,
        )
        return [dict(Counter(numbers[begin:end])) for begin, end in spans]

    def crystals(self, run: np.ndarray) -> list[Crystal]:
        """Without their labels."""
        span = slice(int(run[0]), int(run[-1]) + 1)
        with self._reading():
            sites = self.site_offsets[span.start : span.stop + 1]
            shared = self._share_offsets[span.start : span.stop + 1]
            cells = self._structures["cell"][span]
            numbers = self._structures["numbers"][sites[0] : sites[-1]].astype(np.int64)
            positions = self._structures["positions"][sites[0] : sites[-1]]
            shares = self._structures["shares"][shared[0] : shared[-1]]
            ids, sources, warnings = (
                self._file[n].asstr()[span] for n in ("id", "source", "warnings")
            )
            crystals = []
            for at in (run - span.start).tolist():
                own = slice(*(sites[at : at + 2] - sites[0]))
                rows = shares[slice(*(shared[at : at + 2] - shared[0]))]
                crystal = Crystal(
                    cells[at], positions[own], numbers[own], id=ids[at], source=sources[at]
                )
                crystal.occupancies = _occupancies(rows, len(crystal.numbers))
                crystal.warnings = warnings[at].splitlines()
                crystals.append(crystal)
        return crystals


def _offsets(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts)])


def _occupancies(rows: np.ndarray, sites: int) -> list[Occupancy] | None:
    if not len(rows):
        return None
    occupancies: list[Occupancy] = [{} for _ in range(sites)]
    for site, number, share in rows.tolist():
        occupancies[int(site)][int(number)] = share
    return occupancies


def _check(graphs: Graphs) -> None:
    """The kernel reads memory unchecked, so indices from a file are checked here."""
    neighbour = graphs.global_neighbour()
    if not (
        (graphs.neighbour.dtype, graphs.degree.dtype) == (np.int32, np.int32)
        and graphs.degree.min() >= 0
        and graphs.degree.sum() == len(neighbour) == len(graphs.distance) == len(graphs.weight)
        and len(graphs.degree) == len(graphs.numbers) == graphs.atom_count.sum()
        and graphs.numbers.max() < ELEMENTS
        and graphs.neighbour.min(initial=0) >= 0
        and neighbour.max(initial=0) < len(graphs.degree)
        and graphs.distance.min(initial=1) > 0
    ):
        raise ValueError("its graphs do not hold together")
