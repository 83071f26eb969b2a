"""What screening gives for one input, and what a writer is told."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.where import Kind


@dataclass(slots=True)
class Entry:
    """The structure and its site values are kept only if an output needs them."""

    row: Row
    crystal: Crystal | None = None
    sites: np.ndarray | None = None

    def to_json(self) -> list[Any]:
        crystal = self.crystal
        if crystal is None:
            return [self.row]
        arrays = (crystal.cell, crystal.positions, crystal.numbers, self.sites)
        shares = [list(site.items()) for site in crystal.occupancies or ()]
        return [self.row, *(None if array is None else array.tolist() for array in arrays), shares]

    @classmethod
    def from_json(cls, parts: list[Any]) -> "Entry":
        if len(parts) == 1:
            return cls(parts[0])
        row, cell, positions, numbers, sites, shares = parts
        occupancies = list(map(dict, shares)) or None
        crystal = Crystal(np.array(cell), np.array(positions), np.array(numbers), occupancies)
        return cls(row, crystal, None if sites is None else np.array(sites))


Write = Callable[[Entry], object]


@dataclass
class Context:
    model: Model
    kinds: dict[str, Kind]  # every column, in order
    choices: dict[str, Any]  # the options that chose the rows
    tally: Tally  # complete by the time that a writer closes
