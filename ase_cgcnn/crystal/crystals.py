"""A chunk of crystals as flat arrays: what goes from the parsers to the graphs and the writers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import TypeVar

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation
from ase_cgcnn.crystal.crystal import Constraints, Crystal, Failure, Label, Occupancy
from ase_cgcnn.crystal.elements import ELEMENTS

Value = TypeVar("Value")


@dataclass
class Crystals:
    """C inputs in order, with N sites among them. Lengths are in Å.

    Each has passed the checks of `checks.checked`, or else it has no sites and a message in
    `errors`. The dicts hold, by row, what few crystals have. Nothing changes a chunk once made.
    """

    cells: np.ndarray  # (C, 3, 3) float64, one lattice vector a row
    site_count: np.ndarray  # (C,) int64
    positions: np.ndarray  # (N, 3) float64, Cartesian
    numbers: np.ndarray  # (N,) int64 atomic numbers; on a shared site, the commonest
    ids: list[str]
    sources: list[str]
    labels: list[dict[str, Label]]
    occupancies: dict[int, list[Occupancy]] = field(default_factory=dict)
    warnings: dict[int, list[str]] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)  # each as `Failure.error`
    magmoms: dict[int, np.ndarray] = field(default_factory=dict)
    constraints: dict[int, Constraints] = field(default_factory=dict)
    left_out: dict[int, list[str]] = field(default_factory=dict)
    calculations: dict[int, Calculation] = field(default_factory=dict)
    written: dict[int, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, items: Sequence[Crystal | Failure]) -> "Crystals":
        usable = {row: item for row, item in enumerate(items) if isinstance(item, Crystal)}
        cells = np.zeros((len(items), 3, 3))
        site_count = np.zeros(len(items), dtype=np.int64)
        for row, crystal in usable.items():
            cells[row] = crystal.cell
            site_count[row] = len(crystal.numbers)
        return cls(
            cells=cells,
            site_count=site_count,
            positions=np.concatenate([_NO_POSITIONS, *(c.positions for c in usable.values())]),
            numbers=np.concatenate([_NO_NUMBERS, *(c.numbers for c in usable.values())]),
            ids=[item.id for item in items],
            sources=[item.source for item in items],
            labels=[item.labels if isinstance(item, Crystal) else {} for item in items],
            occupancies={row: c.occupancies for row, c in usable.items() if c.occupancies},
            warnings={row: c.warnings for row, c in usable.items() if c.warnings},
            errors={row: item.error for row, item in enumerate(items) if isinstance(item, Failure)},
            magmoms={row: c.magmoms for row, c in usable.items() if c.magmoms is not None},
            constraints={row: c.constraints for row, c in usable.items() if c.constraints},
            left_out={row: c.left_out for row, c in usable.items() if c.left_out},
            calculations={row: c.calculation for row, c in usable.items() if c.calculation},
            written={row: c.written for row, c in usable.items() if c.written},
        )

    @classmethod
    def join(cls, parts: Sequence["Crystals"]) -> "Crystals":
        if len(parts) <= 1:
            return parts[0] if parts else cls.of([])
        sizes = [len(part) for part in parts]
        return cls(
            cells=np.concatenate([part.cells for part in parts]),
            site_count=np.concatenate([part.site_count for part in parts]),
            positions=np.concatenate([part.positions for part in parts]),
            numbers=np.concatenate([part.numbers for part in parts]),
            ids=[id for part in parts for id in part.ids],
            sources=[source for part in parts for source in part.sources],
            labels=[labels for part in parts for labels in part.labels],
            **{name: joined([getattr(part, name) for part in parts], sizes) for name in _BY_ROW},
        )

    def take(self, rows: np.ndarray) -> "Crystals":
        """The crystals at these indices, in this order."""
        chosen = rows.tolist()
        sites = members(self.site_count, rows)
        return Crystals(
            cells=self.cells[rows],
            site_count=self.site_count[rows],
            positions=self.positions[sites],
            numbers=self.numbers[sites],
            ids=[self.ids[row] for row in chosen],
            sources=[self.sources[row] for row in chosen],
            labels=[self.labels[row] for row in chosen],
            **{name: taken(getattr(self, name), chosen) for name in _BY_ROW},
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, row: int) -> Crystal | Failure:
        if row in self.errors:
            return Failure(self.ids[row], self.sources[row], self.errors[row])
        sites = self.sites_of(row)
        return Crystal(
            cell=self.cells[row],
            positions=self.positions[sites],
            numbers=self.numbers[sites],
            occupancies=self.occupancies.get(row),
            id=self.ids[row],
            source=self.sources[row],
            labels=self.labels[row],
            warnings=list(self.warnings.get(row, ())),
            magmoms=self.magmoms.get(row),
            constraints=self.constraints.get(row),
            left_out=self.left_out.get(row, []),
            calculation=self.calculations.get(row),
            written=self.written.get(row, {}),
        )

    def __iter__(self) -> Iterator[Crystal | Failure]:
        return map(self.__getitem__, range(len(self)))

    def sites_of(self, row: int) -> slice:
        """Where one crystal lies in an array that has an entry for each site."""
        end = self._site_ends[row]
        return slice(end - self.site_count[row], end)

    @cached_property
    def _site_ends(self) -> np.ndarray:
        return self.site_count.cumsum()

    def compositions(self) -> np.ndarray:
        """(C, ELEMENTS) float64: the atoms of each element in each cell, by atomic number."""
        size = len(self) * ELEMENTS
        places = np.arange(0, size, ELEMENTS).repeat(self.site_count) + self.numbers
        amounts = np.bincount(places, minlength=size).reshape(-1, ELEMENTS).astype(np.float64)
        for row, sites in self.occupancies.items():
            amounts[row] = 0
            for site in sites:
                for number, occupancy in site.items():
                    amounts[row, number] += occupancy
        return amounts

    def site_occupancies(self) -> np.ndarray:
        """(N,) how full each site is, from 0 to 1."""
        occupancies = np.ones(len(self.numbers))
        for row, sites in self.occupancies.items():
            occupancies[self.sites_of(row)] = [sum(site.values()) for site in sites]
        return occupancies

    def error_at(self, row: int, cause: object) -> str:
        """The message for a crystal that a later step cannot use."""
        return Failure.of(self.ids[row], self.sources[row], cause).error


_BY_ROW = [each.name for each in fields(Crystals) if each.default_factory is dict]
_NO_POSITIONS = np.empty((0, 3))
_NO_NUMBERS = np.empty(0, dtype=np.int64)


def starts(counts: np.ndarray) -> np.ndarray:
    """Where each of these consecutive runs begins."""
    return counts.cumsum() - counts


def members(counts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The indices of everything in the `chosen` ones of these consecutive runs."""
    lengths = counts[chosen]
    return np.repeat(starts(counts)[chosen] - starts(lengths), lengths) + np.arange(lengths.sum())


def taken(by_row: dict[int, Value], rows: list[int]) -> dict[int, Value]:
    """A dict by row, for a chunk that has only these rows."""
    return {new: by_row[old] for new, old in enumerate(rows) if old in by_row} if by_row else {}


def joined(parts: list[dict[int, Value]], sizes: list[int]) -> dict[int, Value]:
    """A dict by row, for chunks of these sizes put end to end."""
    by_row = {}
    first = 0
    for part, size in zip(parts, sizes, strict=True):
        by_row.update({first + row: value for row, value in part.items()})
        first += size
    return by_row


def with_warnings(
    by_row: dict[int, list[str]], added: Iterable[tuple[int, str]]
) -> dict[int, list[str]]:
    """A copy with each added warning after those that its row has."""
    warnings = dict(by_row)
    for row, text in added:
        warnings[row] = [*warnings.get(row, ()), text]
    return warnings
