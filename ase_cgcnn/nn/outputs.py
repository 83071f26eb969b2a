"""What a network gives, as arrays. It needs no torch."""

from typing import NamedTuple

import numpy as np


class Outputs(NamedTuple):
    """For C crystals with A atoms, in scaled units. Columns pooled by site come first."""

    values: np.ndarray  # (C, outputs)
    log_errors: np.ndarray  # (C, outputs) the log of the absolute error to expect
    sites: np.ndarray  # (A, site outputs), whose mean over a crystal is its value
