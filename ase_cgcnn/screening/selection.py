"""Which rows are listed, and in what order: first within each chunk, then across the job."""

import pickle
import tempfile
from array import array
from collections.abc import Iterator, Mapping, MutableSequence, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.table import Kind, ResultTable
from ase_cgcnn.screening.where import parse_where

Key = float | str | None  # what a row is sorted by; None if it has no value there

_MOST_BYTES_HELD = 2**24  # of rows that wait to be sorted; more go to a temporary file


class Listed(NamedTuple):
    """A row that passed the filter, ready for each output."""

    row: int  # in its chunk
    key: Key
    failed: bool
    formatted: list[Any]  # for each output; each is without the id, and JSON can hold it
    id: str = ""  # known only once the job has made it unique


class Chosen(NamedTuple):
    rows: np.ndarray  # the rows of a chunk that could be listed, in the chunk's order
    keys: list[Key]  # of those
    matched: int  # how many of its crystals passed the filter


@dataclass(frozen=True)
class Selection:
    """The user's choices, checked against the `kinds` of the columns."""

    kinds: Mapping[str, Kind]
    where: str | None = None
    sort: str | None = None
    descending: bool = False
    top: int | None = None

    def __post_init__(self) -> None:
        if self.sort is not None and self.sort not in self.kinds:
            raise CGCNNError(f"--sort: {unknown('column', self.sort, self.kinds)}")
        if self.descending and self.sort is None:
            raise CGCNNError("--descending needs --sort COLUMN.")
        if self.top is not None and self.top < 1:
            raise CGCNNError("--top must be at least 1.")
        if self.where is not None:
            parse_where(self.where, self.kinds)

    def choose(self, table: ResultTable) -> Chosen:
        passes = ~table.failed
        if self.where is not None:
            passes &= parse_where(self.where, self.kinds)(table)
        lists_failures = self.where is None and self.top is None
        rows = np.arange(len(table)) if lists_failures else np.flatnonzero(passes)
        keys = self._keys(table, rows)
        if self.top is not None:
            best = np.sort(self.order(keys)[: self.top])
            rows = rows[best]
            keys = [keys[i] for i in best.tolist()]
        return Chosen(rows, keys, int(passes.sum()))

    @property
    def sorts_text(self) -> bool:
        return self.sort is not None and self.kinds[self.sort] == "text"

    def order(self, keys: Sequence[Key]) -> np.ndarray:
        """The indices that sort these keys. Ties keep their order, and missing keys go last."""
        if not self.sorts_text:
            values = np.asarray(keys, float)  # NumPy sorts NaN last
            return np.argsort(-values if self.descending else values, kind="stable")
        present = [i for i, key in enumerate(keys) if key is not None]
        missing = [i for i, key in enumerate(keys) if key is None]
        present.sort(key=lambda i: str(keys[i]), reverse=self.descending)
        return np.array(present + missing, dtype=np.int64)

    def _keys(self, table: ResultTable, rows: np.ndarray) -> list[Key]:
        if self.sort is None:
            return [None] * len(rows)
        column = table.texts(self.sort) if self.sorts_text else table.numbers(self.sort)
        is_nan = column != column
        keys = column.astype(object)
        keys[table.failed | is_nan] = None
        return keys[rows].tolist()


class Ranking:
    """Takes each chunk's rows in turn, and lets them go as they come."""

    def admit(self, rows: list[Listed]) -> list[Listed]:
        """Those that could still be listed, given the rows taken so far."""
        return rows

    def take(self, rows: list[Listed]) -> list[Listed]:
        """Those that can be written now."""
        return rows

    def rest(self) -> Iterator[Listed]:
        """Those that had to wait for the last chunk."""
        return iter(())

    def close(self) -> None:
        """Free whatever holds the waiting rows."""


def ranking_for(selection: Selection, folder: Path | None) -> Ranking:
    """`folder` is where rows may wait; by default it is the system's temporary one."""
    if selection.sort is None:
        return Ranking() if selection.top is None else _First(selection.top)
    return _Sorted(selection, folder) if selection.top is None else _Best(selection)


class _First(Ranking):
    def __init__(self, top: int) -> None:
        self._wanted = top

    def admit(self, rows: list[Listed]) -> list[Listed]:
        return rows[: self._wanted]

    def take(self, rows: list[Listed]) -> list[Listed]:
        self._wanted -= len(rows)
        return rows


class _Best(Ranking):
    """Holds at most twice `top` rows and a chunk, so that a large `top` is seldom sorted."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._top = selection.top or 0
        self._held: list[Listed] = []
        self._bar: Any = None  # the key that a row must beat

    def admit(self, rows: list[Listed]) -> list[Listed]:
        if self._bar is None:
            return rows
        keyed = [row for row in rows if row.key is not None]
        if self._selection.descending:
            return [row for row in keyed if row.key > self._bar]
        return [row for row in keyed if row.key < self._bar]

    def take(self, rows: list[Listed]) -> list[Listed]:
        self._held += rows
        if len(self._held) >= 2 * self._top:
            self._held = list(self.rest())
            self._bar = self._held[-1].key
        return []

    def rest(self) -> Iterator[Listed]:
        order = self._selection.order([row.key for row in self._held])
        return (self._held[i] for i in order[: self._top].tolist())


class _Sorted(Ranking):
    """Only the keys stay in memory. Failed inputs come last."""

    def __init__(self, selection: Selection, folder: Path | None) -> None:
        self._selection = selection
        place = str(folder) if folder else None
        self._file = tempfile.SpooledTemporaryFile(_MOST_BYTES_HELD, dir=place)  # noqa: SIM115
        self._keys: MutableSequence[Any] = [] if selection.sorts_text else array("d")
        self._no_key = None if selection.sorts_text else np.nan
        self._failed = array("b")
        self._offsets = array("q", [0])

    def take(self, rows: list[Listed]) -> list[Listed]:
        for row in rows:
            self._keys.append(self._no_key if row.key is None else row.key)
            self._failed.append(row.failed)
            self._offsets.append(self._offsets[-1] + self._file.write(pickle.dumps(tuple(row))))
        return []

    def rest(self) -> Iterator[Listed]:
        order = self._selection.order(self._keys)
        has_failed = np.array(self._failed, dtype=bool)[order]
        for i in chain(compress(order, ~has_failed), order[has_failed]):
            self._file.seek(self._offsets[i])
            yield Listed(*pickle.loads(self._file.read(self._offsets[i + 1] - self._offsets[i])))

    def close(self) -> None:
        with suppress(OSError):  # a full disk has been reported already
            self._file.close()
