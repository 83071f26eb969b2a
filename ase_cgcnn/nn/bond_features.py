"""The bond table on a torch device."""

import torch
from torch import Tensor, nn

from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.bond_table import GAUSSIANS, SPACING, BondTable


class BondFeatures(nn.Module):
    """A `BondTable` whose arrays follow the network from device to device."""

    rows: Tensor  # (rows, size)
    envelope: Tensor  # (rows, 1)
    radii: Tensor  # (ELEMENTS,)

    def __init__(self, settings: Architecture) -> None:
        super().__init__()
        self._table = BondTable(settings)
        for name in ("rows", "envelope", "radii"):
            self.register_buffer(name, torch.tensor(getattr(self._table, name)), persistent=False)
        self.size = self.rows.shape[1]

    def place(self, batch: Batch) -> Tensor:
        """(E,) each edge's fractional row in the table."""
        radii = self.radii.index_select(0, batch.numbers)
        both = radii.index_select(0, batch.centre) + radii.index_select(0, batch.neighbour)
        return self._table.place(batch.distance, both)


def gaussians(distance: Tensor) -> Tensor:
    """The table's Gaussians, exactly."""
    centres = torch.arange(GAUSSIANS, dtype=distance.dtype, device=distance.device) * SPACING
    return torch.exp(-(((distance[:, None] - centres) / SPACING) ** 2))


def interpolate(table: Tensor, place: Tensor) -> Tensor:
    """(E, columns): the table at each edge's fractional row."""
    row = place.long()
    below = table.index_select(0, row)
    above = table.index_select(0, row + 1)
    return torch.lerp(below, above, (place - row)[:, None])
