"""The crystal that every reader gives and every later step takes."""

from dataclasses import dataclass, field

import numpy as np

Label = float | int | bool | str


@dataclass(slots=True)
class Crystal:
    """A checked structure, periodic in three directions. Lengths are in Å.

    A shared site is several entries at one position, each with its own occupancy.
    """

    cell: np.ndarray  # (3, 3) float64, one lattice vector a row
    positions: np.ndarray  # (n, 3) float64, Cartesian
    numbers: np.ndarray  # (n,) int64 atomic numbers
    occupancies: np.ndarray | None = None  # (n,) float64; None when fully ordered
    id: str = ""
    source: str = ""
    labels: dict[str, Label] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(slots=True)
class Failure:
    """An input that could not be used. `error` names the file, the cause and the way out."""

    id: str
    source: str
    error: str
