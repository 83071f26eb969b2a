"""The rows of all the chunks in their final order, cut to the list that was asked for."""

import pickle
import tempfile
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, MutableSequence
from contextlib import suppress
from itertools import chain, compress
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.matching.primitive import PrimitiveCell
from ase_cgcnn.matching.same_crystal import CrystalIndex
from ase_cgcnn.screening.selection import Listed, Selection

_MOST_BYTES_HELD = 2**24  # of rows that wait to be sorted; more go to a temporary file


class RowQueue:
    """Takes each chunk's rows in turn. This one lets them go as they come."""

    def admit(self, rows: list[Listed]) -> list[Listed]:
        """Those that could still be listed, given the rows taken so far."""
        return rows

    def take(self, rows: list[Listed]) -> Iterable[Listed]:
        """Those that can be written now."""
        return rows

    def rest(self) -> Iterator[Listed]:
        """Those that had to wait for the last chunk."""
        return iter(())

    def close(self) -> None:
        """Free whatever holds the waiting rows."""


def queue_for(selection: Selection, folder: Path | None) -> RowQueue:
    """`folder` is where rows may wait; by default it is the system's temporary one."""
    if selection.sort is None:
        return _Thinned(selection, RowQueue())
    if selection.top is None or selection.drops_repeats:
        return _Thinned(selection, _Sorted(selection, folder))
    return _Best(selection)


class _Thinned(RowQueue):
    """Goes down the rows of another queue and drops repeats, until it has `top` rows.

    A row is compared only with those that were kept, so the first of several copies stays.
    """

    def __init__(self, selection: Selection, ordered: RowQueue) -> None:
        self._selection = selection
        self._ordered = ordered
        self._kept = 0
        self._kept_of_formula: Counter[str] = Counter()
        self._kept_crystals: CrystalIndex[bool] = CrystalIndex()

    def admit(self, rows: list[Listed]) -> list[Listed]:
        return [] if self._kept == self._selection.top else rows

    def take(self, rows: list[Listed]) -> Iterable[Listed]:
        return list(self._thin(self._ordered.take(rows)))

    def rest(self) -> Iterator[Listed]:
        return self._thin(self._ordered.rest())

    def close(self) -> None:
        self._ordered.close()

    def _thin(self, rows: Iterable[Listed]) -> Iterator[Listed]:
        for row in rows:
            if self._kept == self._selection.top:
                return
            if row.failed or self._keep(row):
                self._kept += 1
                yield row

    def _keep(self, row: Listed) -> bool:
        """Remember the row, unless it is a repeat."""
        most = self._selection.per_formula
        if most and self._kept_of_formula[row.formula] == most:
            return False
        if self._selection.unique:
            cell = PrimitiveCell.from_text(row.cell)
            if self._kept_crystals.find(cell):
                return False
            self._kept_crystals.add(cell, True)
        if most:
            self._kept_of_formula[row.formula] += 1
        return True


class _Best(RowQueue):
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


class _Sorted(RowQueue):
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
