"""The crystal that every reader gives and every later step takes."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.elements import SYMBOLS

Label = float | int | bool | str
Occupancy = dict[int, float]  # atomic number -> share of one site


@dataclass(slots=True)
class Crystal:
    """A checked structure of n sites, periodic in three directions. Lengths are in Å."""

    cell: np.ndarray  # (3, 3) float64, one lattice vector a row
    positions: np.ndarray  # (n, 3) float64, Cartesian
    numbers: np.ndarray  # (n,) int64 atomic numbers; on a shared site, the commonest
    occupancies: list[Occupancy] | None = None  # None when fully ordered
    id: str = ""
    source: str = ""
    labels: dict[str, Label] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def composition(self) -> dict[int, float]:
        """Atoms in the cell, by atomic number."""
        if self.occupancies is None:
            return dict(Counter(self.numbers.tolist()))
        amounts: dict[int, float] = {}
        for site in self.occupancies:
            for number, share in site.items():
                amounts[number] = amounts.get(number, 0.0) + share
        return amounts

    def filling(self) -> np.ndarray:
        """How full each site is."""
        if self.occupancies is None:
            return np.ones(len(self.numbers))
        return np.array([sum(site.values()) for site in self.occupancies])


@dataclass(slots=True)
class Failure:
    """An input that could not be used. `error` names the file, the cause and the way out."""

    id: str
    source: str
    error: str

    @classmethod
    def of(cls, id: str, source: str, cause: object) -> "Failure":
        where = source if id in source else f"{source} ({id})" if source else id
        return cls(id, source, f"{where}: {cause}")


def site_name(site: Mapping[int, float]) -> str:
    return "".join(
        SYMBOLS[number] + ("" if share == 1 else f"{share:.4f}".rstrip("0").rstrip("."))
        for number, share in site.items()
    )
