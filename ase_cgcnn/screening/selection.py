"""Which rows of a chunk could be listed, and what they are sorted by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.table import ResultTable
from ase_cgcnn.screening.where import parse_where

Key = float | str | None  # what a row is sorted by; None if it has no value there


class Listed(NamedTuple):
    """A row that passed the filter, ready for each output."""

    row: int  # in its chunk
    key: Key
    failed: bool
    formatted: list[Any]  # for each output; each is without the id, and JSON can hold it
    id: str = ""  # known only once the job has made it unique
    formula: str = ""
    warnings: Sequence[str] = ()
    cell: str = ""  # its primitive cell as text, where copies are looked for


class Chosen(NamedTuple):
    rows: np.ndarray  # the rows of a chunk that could be listed, in the chunk's order
    keys: list[Key]  # of those
    matched: int  # how many of its crystals passed the filter


@dataclass(frozen=True)
class Selection:
    """The user's choices, checked against the `kinds` of the columns."""

    kinds: Mapping[str, LabelKind]
    where: str | None = None
    sort: str | None = None
    descending: bool = False
    top: int | None = None
    unique: bool = False
    per_formula: int | None = None

    def __post_init__(self) -> None:
        if self.sort is not None and self.sort not in self.kinds:
            raise CGCNNError(f"--sort: {unknown('column', self.sort, self.kinds)}")
        if self.descending and self.sort is None:
            raise CGCNNError("--descending needs --sort COLUMN.")
        if self.where is not None:
            parse_where(self.where, self.kinds)

    def choose(self, table: ResultTable) -> Chosen:
        passes = ~table.failed
        if self.where is not None:
            passes &= parse_where(self.where, self.kinds)(table)
        lists_failures = self.where is None and self.top is None
        rows = np.arange(len(table)) if lists_failures else np.flatnonzero(passes)
        keys = self._keys(table, rows)
        if self.top is not None and not self.drops_repeats:
            best = np.sort(self.order(keys)[: self.top])
            rows = rows[best]
            keys = [keys[i] for i in best.tolist()]
        return Chosen(rows, keys, int(passes.sum()))

    @property
    def drops_repeats(self) -> bool:
        """Whether a row's place in the list also rests on what the rows before it are."""
        return self.unique or self.per_formula is not None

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
