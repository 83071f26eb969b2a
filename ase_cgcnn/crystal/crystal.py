"""The crystal that every reader gives and every later step takes."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation
from ase_cgcnn.crystal.elements import SYMBOLS

Label = float | int | bool | str
Occupancy = dict[int, float]  # atomic number -> occupancy of one site, from 0 to 1


@dataclass(slots=True)
class Constraints:
    """The coordinates that a relaxation must leave alone.

    Attributes:
        fixed: (n, 3) bool, true where a site may not move along an axis.
        axes: Whether those axes are the cell's vectors, as in VASP, or x, y and z.
    """

    fixed: np.ndarray
    axes: Literal["cell", "cartesian"]


@dataclass(slots=True)
class Crystal:
    """A checked structure of n sites, periodic in three directions.

    Attributes:
        cell: (3, 3) float64, one lattice vector a row, in Å.
        positions: (n, 3) float64, Cartesian, in Å.
        numbers: (n,) int64 atomic numbers; on a shared site, that of the commonest element.
        occupancies: What each site holds, or None if the crystal is fully ordered.
        id: Its name in outputs.
        source: The file that it came from.
        labels: The scalar values that came with it.
        warnings: Reasons to doubt that it is the crystal that its file meant.
        magmoms: (n,) or, if not collinear, (n, 3) magnetic moments in Bohr magnetons.
        constraints: Its fixed coordinates. Like `magmoms`, they are only handed on to the
            structures that are written, and no prediction depends on them.
        left_out: The names of values that came with it but cannot be labels.
        written: The text of each value that `labels` would not give back, such as `1E5`, or
            a table's `NA` or list, for the files that it is written to.
        calculation: The DFT run that gave it, if its file is an output or a pymatgen entry.
    """

    cell: np.ndarray
    positions: np.ndarray
    numbers: np.ndarray
    occupancies: list[Occupancy] | None = None
    id: str = ""
    source: str = ""
    labels: dict[str, Label] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    magmoms: np.ndarray | None = None
    constraints: Constraints | None = None
    left_out: list[str] = field(default_factory=list)
    calculation: Calculation | None = None
    written: dict[str, str] = field(default_factory=dict)

    def composition(self) -> dict[int, float]:
        """Atoms in the cell, by atomic number."""
        if self.occupancies is None:
            return dict(Counter(self.numbers.tolist()))
        amounts: dict[int, float] = {}
        for site in self.occupancies:
            for number, occupancy in site.items():
                amounts[number] = amounts.get(number, 0.0) + occupancy
        return amounts

    def fractions(self) -> np.ndarray:
        """(n, 3) fractional coordinates, which are not wrapped into the cell."""
        return self.positions @ np.linalg.inv(self.cell)

    def total_occupancy(self) -> np.ndarray:
        """(n,) how full each site is, from 0 to 1."""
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
        if _is_named_in(id, source):
            where = source
        elif source:
            where = f"{source} ({id})"
        else:
            where = id
        return cls(id, source, f"{where}: {cause}")


def _is_named_in(id: str, source: str) -> bool:
    """Whether the id is whole folders or names of the path, which then says it already."""
    return not id or re.search(rf"(?<![^/\\:]){re.escape(id)}(?![^/\\.])", source) is not None


def site_name(site: Mapping[int, float]) -> str:
    """Such as `Mg0.75Ni0.25`."""
    return "".join(SYMBOLS[number] + _subscript(amount) for number, amount in site.items())


def _subscript(amount: float) -> str:
    return "" if amount == 1 else f"{amount:.4f}".rstrip("0").rstrip(".")
