"""A distance as a vector: a table with a row for each of a grid of distances. It needs no torch."""

from typing import Any

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, RADII
from ase_cgcnn.nn.architecture import Architecture

GAUSSIANS = 41
SPACING = 0.2  # Å between the Gaussians, and their width
_STEP = 0.05  # Å between rows
_NEGLIGIBLE = 1e-20  # smaller values become 0, since subnormal numbers are slow
# The paper's one-hot bins, over 0.7-5.2 Å.
_BINS = 10
_FIRST_BIN = 0.7
_BIN_WIDTH = 0.45
_BIN_NUDGE = 7e-4  # of a bin; keeps round distances, such as 2.5 Å, off the edges
# The filter starts as height / (1 + (d / range)⁴). That lowers the error by a tenth.
_ENVELOPE_HEIGHT = 0.5
_ENVELOPE_RANGE = 3  # Å
_TYPICAL_BOND = 2.6  # Å; where "relative" puts a bond as long as its atoms' covalent radii


class BondTable:
    """Bond features on a grid of R distances.

    Attributes:
        rows: (R, features).
        envelope: (R, 1) what a filtered convolution's filter is multiplied by.
        radii: (ELEMENTS,) such that a distance over the sum of two is the relative distance.
    """

    def __init__(self, settings: Architecture) -> None:
        kind = settings.bond_features
        self.kind = kind
        if kind in ("relative", "gaussian"):
            distances = np.arange(round((GAUSSIANS - 1) * SPACING / _STEP) + 2) * _STEP
            rows = np.exp(-((distances[:, None] / SPACING - np.arange(GAUSSIANS)) ** 2))
            rows[rows < _NEGLIGIBLE] = 0
        elif kind == "one-hot":
            distances = _FIRST_BIN + (np.arange(_BINS + 1) + 0.5) * _BIN_WIDTH
            rows = np.eye(_BINS + 1, _BINS)
        else:
            distances = np.zeros(2)
            rows = np.zeros((2, 0))
        # The last row is only ever the upper end of an interpolation.
        self.rows = rows.astype(np.float32)
        envelope = _ENVELOPE_HEIGHT / (1 + (distances[:, None] / _ENVELOPE_RANGE) ** 4)
        self.envelope = envelope.astype(np.float32)
        radii = np.maximum(RADII[:ELEMENTS], settings.smallest_radius)
        self.radii = (radii / _TYPICAL_BOND).astype(np.float32)

    def place(self, distance: Any, radii: Any) -> Any:
        """Each edge's row, from arrays or tensors of its length and its two atoms' `radii`.

        A fraction lies between two rows, and what is out of range takes the nearest end.
        """
        if self.kind == "one-hot":
            row = ((distance - _FIRST_BIN) / _BIN_WIDTH + _BIN_NUDGE) // 1
        else:
            row = (distance / radii if self.kind == "relative" else distance) / _STEP
        return row.clip(0, len(self.rows) - 2)
