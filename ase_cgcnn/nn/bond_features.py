"""A distance as a vector. Each kind is a table with a row for each of a grid of distances."""

import torch
from torch import Tensor, nn

from ase_cgcnn.elements import ELEMENTS, RADII
from ase_cgcnn.nn.batch import Batch

_REACH = 8.0  # Å
_STEP = 0.05  # Å between rows
GAUSSIANS = 41
_TYPICAL_BOND = 2.6  # Å; where "relative" puts a bond as long as its atoms' covalent radii
_BINS, _FIRST_BIN, _BIN_WIDTH = 10, 0.7, 0.45  # the paper's 0.7-5.2 Å


def gaussians(distance: Tensor) -> Tensor:
    spacing = _REACH / (GAUSSIANS - 1)
    centres = torch.arange(GAUSSIANS, device=distance.device) * spacing
    return torch.exp(-(((distance[:, None] - centres) / spacing) ** 2))


class BondFeatures(nn.Module):
    rows: Tensor  # (rows, size); the last is only ever the upper end of an interpolation
    distances: Tensor  # (rows,) Å
    radii: Tensor  # (ELEMENTS,) in typical bonds

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind
        if kind in ("relative", "gaussian"):
            distances = torch.arange(round(_REACH / _STEP) + 2) * _STEP
            rows = gaussians(distances)
        elif kind == "one-hot":
            distances = _FIRST_BIN + (torch.arange(_BINS + 1) + 0.5) * _BIN_WIDTH
            rows = torch.eye(_BINS + 1, _BINS)
        else:
            distances, rows = torch.zeros(2), torch.zeros(2, 0)
        self.register_buffer("rows", rows, persistent=False)
        self.register_buffer("distances", distances, persistent=False)
        radii = torch.tensor(RADII[:ELEMENTS] / _TYPICAL_BOND, dtype=torch.float32)
        self.register_buffer("radii", radii, persistent=False)
        self.size = rows.shape[1]

    def place(self, batch: Batch) -> Tensor:
        """Each edge's row; a fraction lies between two. Out of range is the nearest end."""
        distance = batch.distance
        if self.kind == "relative":
            radii = self.radii.index_select(0, batch.numbers)
            distance = distance / (
                radii.index_select(0, batch.centre) + radii.index_select(0, batch.neighbour)
            )
        if self.kind == "one-hot":
            # The nudge keeps round distances, such as 2.5 Å, off the edges of the bins.
            row = torch.floor((distance - _FIRST_BIN) / _BIN_WIDTH + 7e-4)
        else:
            row = distance / _STEP
        return row.clamp(0, len(self.rows) - 2)


def interpolate(table: Tensor, place: Tensor) -> Tensor:
    row = place.long()
    return torch.lerp(
        table.index_select(0, row), table.index_select(0, row + 1), (place - row)[:, None]
    )
