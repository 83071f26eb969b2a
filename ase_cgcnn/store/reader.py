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

from ase_cgcnn.crystal.compositions import offsets_of
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.graphs import (
    ATOM_FIELDS,
    CRYSTAL_FIELDS,
    DATASET_NAMES,
    EDGE_FIELDS,
    Graphs,
    cut_into_runs,
)
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.runtime.schema import parse
from ase_cgcnn.store.interrupts import interrupts_deferred
from ase_cgcnn.store.layout import FORMAT, VERSION

_EDGES_PER_RUN = 100_000  # a few megabytes: enough that the fixed cost of a read is small
_EDGES_PER_CRYSTAL = 10  # what a crystal's other arrays weigh, so that one with no edges counts


class Store:
    """An open store of C crystals. Use it in a `with` block.

    Ids and labels are read whole. Graphs and structures are read by the run: sorted indices of
    crystals that lie close together in the file, as `runs` gives them.

    Attributes:
        settings: How its graphs were made.
        kinds: Each label's kind, by its name.
        edge_count: (C,) The edges in each crystal's graph.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise CGCNNError(f"{path}: no such store. Make one with `cgcnn build`.")
        with self._reading():
            self._file = _open(self.path)
        try:
            with self._reading():
                self._read_index()
        except BaseException:
            self._file.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self.edge_count)

    def ids(self, indices: np.ndarray | slice = slice(None)) -> list[str]:
        with self._reading():
            return list(self._file["id"].asstr()[:][indices])

    def sources(self) -> list[str]:
        """The file that each crystal was read from."""
        with self._reading():
            return list(self._file["source"].asstr()[:])

    def label(self, name: str) -> np.ndarray:
        """(C,) floats with NaN where it is missing, or for text, strings with "" there."""
        with self._reading():
            column = self._labels[name]
            return column.asstr()[:] if self.kinds[name] == "text" else column[:]

    @cached_property
    def site_offsets(self) -> np.ndarray:
        """(C + 1,) Where each crystal's sites start."""
        with self._reading():
            return offsets_of(self._structures["site_count"][:])

    def runs(self, indices: np.ndarray) -> Iterator[np.ndarray]:
        """Sorted `indices`, cut into groups that lie close enough together to be read at once."""
        for span in cut_into_runs(self.edge_count + _EDGES_PER_CRYSTAL, _EDGES_PER_RUN):
            start, stop = np.searchsorted(indices, [span.start, span.stop])
            if stop > start:
                yield indices[start:stop]

    def graphs(self, run: np.ndarray) -> Graphs:
        span = _span(run)
        rows_of_fields = {
            CRYSTAL_FIELDS: span,
            ATOM_FIELDS: _rows(self._atom_offsets, span),
            EDGE_FIELDS: _rows(self._edge_offsets, span),
        }
        with self._reading():
            arrays = {
                name: self._graphs[name][rows]
                for names, rows in rows_of_fields.items()
                for name in names
            }
            graphs = Graphs(**arrays)
            _check(graphs)
        return graphs if len(run) == len(graphs) else graphs.take(run - span.start)

    def compositions(self, run: np.ndarray) -> list[dict[int, float]]:
        """As `Crystal.composition`, several times faster than making the crystals."""
        span = _span(run)
        with self._reading():
            if self._occupant_offsets[span.stop] > self._occupant_offsets[span.start]:
                return [crystal.composition() for crystal in self.crystals(run)]
            sites = _rows(self.site_offsets, span)
            numbers = self._structures["numbers"][sites].tolist()
        starts = (self.site_offsets[run] - sites.start).tolist()
        stops = (self.site_offsets[run + 1] - sites.start).tolist()
        return [dict(Counter(numbers[i:j])) for i, j in zip(starts, stops, strict=True)]

    def crystals(self, run: np.ndarray) -> list[Crystal]:
        """Without their labels."""
        span = _span(run)
        with self._reading():
            sites = _rows(self.site_offsets, span)
            occupant_rows = _rows(self._occupant_offsets, span)
            cells = self._structures["cell"][span]
            numbers = self._structures["numbers"][sites].astype(np.int64)
            positions = self._structures["positions"][sites]
            occupants = self._structures["shares"][occupant_rows]
            ids = self._file["id"].asstr()[span]
            sources = self._file["source"].asstr()[span]
            warnings = self._file["warnings"].asstr()[span]

            site_starts = self.site_offsets[span.start : span.stop + 1] - sites.start
            occupant_starts = self._occupant_offsets[span.start : span.stop + 1]
            occupant_starts = occupant_starts - occupant_rows.start
            crystals = []
            for i in (run - span.start).tolist():
                own_sites = slice(site_starts[i], site_starts[i + 1])
                own_occupants = occupants[occupant_starts[i] : occupant_starts[i + 1]]
                crystal = Crystal(
                    cell=cells[i],
                    positions=positions[own_sites],
                    numbers=numbers[own_sites],
                    occupancies=_occupancies(own_occupants, len(numbers[own_sites])),
                    id=ids[i],
                    source=sources[i],
                    warnings=warnings[i].splitlines(),
                )
                crystals.append(crystal)
        return crystals

    def each_crystal(self, indices: np.ndarray) -> Iterator[Crystal]:
        """As `crystals`, for any sorted indices."""
        for run in self.runs(indices):
            yield from self.crystals(run)

    def _read_index(self) -> None:
        attributes = self._file.attrs
        if attributes.get("format") != FORMAT:
            raise CGCNNError(f"{self.path}: is HDF5 but not a store. Make one with `cgcnn build`.")
        self.version = int(attributes["version"])
        if self.version > VERSION:
            raise CGCNNError(
                f"{self.path}: is a store of format {self.version}, from a newer version; this one "
                f"reads up to {VERSION}. Upgrade ase-cgcnn."
            )
        self.settings = parse(GraphSettings, json.loads(attributes["graph"]))
        labels = self._file["labels"]
        columns = [labels[number] for number in sorted(labels, key=int)]
        self._labels = {column.attrs["name"]: column for column in columns}
        self.kinds: dict[str, LabelKind] = {
            name: column.attrs["kind"] for name, column in self._labels.items()
        }
        self._graphs = {name: self._file["graphs"][path] for name, path in DATASET_NAMES.items()}
        self._structures = dict(self._file["structures"])
        self.edge_count: np.ndarray = self._graphs["edge_count"][:]
        self._atom_offsets = offsets_of(self._graphs["atom_count"][:])
        self._edge_offsets = offsets_of(self.edge_count)

    @cached_property
    def _occupant_offsets(self) -> np.ndarray:
        return offsets_of(self._structures["share_count"][:])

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


def _open(path: Path) -> h5py.File:
    # No lock is asked for first, as many clusters' file systems have none. But a file that this
    # process has open already can only be opened with the same setting.
    for locking in (False, None, True, "best-effort"):
        try:
            return h5py.File(path, "r", locking=locking)
        except PermissionError as error:
            raise CGCNNError(f"{path}: may not be read. Check its permissions.") from error
        except OSError as error:
            if "locking" in str(error) and "match" in str(error):
                continue
            if "already open" in str(error):
                break
            raise
    raise CGCNNError(
        f"{path}: is open for writing in another program, or that program was killed. Close it "
        "there, or else run `h5clear -s` on it."
    )


def _span(run: np.ndarray) -> slice:
    """From the first of these crystals to the last."""
    return slice(int(run[0]), int(run[-1]) + 1)


def _rows(offsets: np.ndarray, span: slice) -> slice:
    """Those of a dataset that belong to a span of crystals."""
    return slice(int(offsets[span.start]), int(offsets[span.stop]))


def _occupancies(occupants: np.ndarray, sites: int) -> list[Occupancy] | None:
    if not len(occupants):
        return None
    occupancies: list[Occupancy] = [{} for _ in range(sites)]
    for site, number, occupancy in occupants.tolist():
        occupancies[int(site)][int(number)] = occupancy
    return occupancies


def _check(graphs: Graphs) -> None:
    """The kernel reads memory unchecked, so indices from a file are checked here."""
    neighbour = graphs.global_neighbour()
    if not (
        graphs.neighbour.dtype == graphs.degree.dtype == np.int32
        and graphs.degree.min() >= 0
        and graphs.degree.sum() == len(neighbour) == len(graphs.distance) == len(graphs.weight)
        and len(graphs.degree) == len(graphs.numbers) == graphs.atom_count.sum()
        and graphs.numbers.max() < ELEMENTS
        and graphs.neighbour.min(initial=0) >= 0
        and neighbour.max(initial=0) < len(graphs.degree)
        and graphs.distance.min(initial=1) > 0
    ):
        raise ValueError("its graphs do not hold together")
