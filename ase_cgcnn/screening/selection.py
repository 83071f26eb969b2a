"""Which rows are listed, and in what order."""

import heapq
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.screening.entries import Entry
from ase_cgcnn.screening.where import Kind, parse_where


class Selection:
    """Rows pass straight through unless they are sorted; with `top`, few are ever held."""

    def __init__(
        self,
        kinds: Mapping[str, Kind],
        where: str | None,
        sort: str | None,
        descending: bool,
        top: int | None,
    ) -> None:
        if sort is not None and sort not in kinds:
            raise CGCNNError(f"--sort: {unknown('column', sort, kinds)}")
        if descending and sort is None:
            raise CGCNNError("--descending needs --sort COLUMN.")
        if top is not None and top < 1:
            raise CGCNNError("--top must be at least 1.")
        self._passes: Callable[[Row], bool] | None = (
            None if where is None else parse_where(where, kinds)
        )
        self._sort, self._descending, self._top = sort, descending, top
        self._held: list[Entry] = []
        self._taken = 0
        self.matched = 0

    def admit(self, entries: list[Entry]) -> tuple[list[Entry], int]:
        """Those that could still be listed, and how many passed the filter."""
        if self._passes or self._top:
            entries = [entry for entry in entries if entry.row["error"] is None]
        if self._passes:
            entries = [entry for entry in entries if self._passes(entry.row)]
        matched = sum(entry.row["error"] is None for entry in entries)
        if self._top and self._sort:
            best = {id(entry) for entry in self._ranked([*self._held, *entries])}
            return [entry for entry in entries if id(entry) in best], matched
        return entries[: self._top - self._taken if self._top else None], matched

    def take(self, admitted: list[Entry], matched: int) -> list[Entry]:
        """Those that can be written now."""
        self._taken += len(admitted)
        self.matched += matched
        if not self._sort:
            return admitted
        self._held += admitted
        if self._top:
            self._held = self._ranked(self._held)
        return []

    def rest(self) -> list[Entry]:
        failed = [entry for entry in self._held if entry.row["error"] is not None]
        return self._ranked(entry for entry in self._held if entry.row["error"] is None) + failed

    def _ranked(self, entries: Iterable[Entry]) -> list[Entry]:
        """Ties keep their order."""

        def key(entry: Entry) -> Any:
            return entry.row[self._sort or "id"] if self._sort != "error" else 0

        if self._top:
            return (heapq.nlargest if self._descending else heapq.nsmallest)(
                self._top, entries, key
            )
        return sorted(entries, key=key, reverse=self._descending)
