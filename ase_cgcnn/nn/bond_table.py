"""A distance as a vector: a table with a row for each of a grid of distances. It needs no torch."""

from typing import Any

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, RADII
from ase_cgcnn.nn.architecture import Architecture

GAUSSIANS, SPACING = 41, 0.2  # their number, and their spacing and width in Å
_STEP = 0.05  # Å between rows
_BINS, _FIRST_BIN, _BIN_WIDTH = 10, 0.7, 0.45  # the paper's 0.7-5.2 Å
_TYPICAL_BOND = 2.6  # Å; where "relative" puts a bond as long as its atoms' covalent radii


class BondTable:
    def __init__(self, settings: Architecture) -> None:
        kind = settings.bond_features
        self.kind = kind
        if kind in ("relative", "gaussian"):
            distances = np.arange(round((GAUSSIANS - 1) * SPACING / _STEP) + 2) * _STEP
            rows = np.exp(-((distances[:, None] / SPACING - np.arange(GAUSSIANS)) ** 2))
            rows[rows < 1e-20] = 0  # subnormal numbers are slow
        elif kind == "one-hot":
            distances = _FIRST_BIN + (np.arange(_BINS + 1) + 0.5) * _BIN_WIDTH
            rows = np.eye(_BINS + 1, _BINS)
        else:
            distances, rows = np.zeros(2), np.zeros((2, 0))
        # The last row is only ever the upper end of an interpolation.
        self.rows = rows.astype(np.float32)
        # Starting from "far atoms matter less" lowers the error by a tenth.
        self.envelope = (0.5 / (1 + (distances[:, None] / 3) ** 4)).astype(np.float32)
        radii = np.maximum(RADII[:ELEMENTS], settings.smallest_radius)
        self.radii = (radii / _TYPICAL_BOND).astype(np.float32)

    def place(self, distance: Any, radii: Any) -> Any:
        """Each edge's row, from arrays or tensors of its length and its two atoms' `radii`.

        A fraction lies between two rows, and what is out of range takes the nearest end.
        """
        if self.kind == "one-hot":
            # The nudge keeps round distances, such as 2.5 Å, off the edges of the bins.
            row = ((distance - _FIRST_BIN) / _BIN_WIDTH + 7e-4) // 1
        else:
            row = (distance / radii if self.kind == "relative" else distance) / _STEP
        return row.clip(0, len(self.rows) - 2)
