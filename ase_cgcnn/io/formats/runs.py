"""What the readers of calculations' outputs have in common."""

import math

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import real

UNFINISHED = "the output breaks off after this structure: the run may not have finished"


def add_label(crystal: Crystal, name: str, value: str | float, unit: float = 1.0) -> None:
    """Keep a result if it is one number. A run's results are no reason to lose its structure."""
    number = real(value.strip()) if isinstance(value, str) else float(value)
    if number is not None and math.isfinite(number * unit):
        crystal.labels[name] = number * unit


def no_structure() -> CGCNNError:
    return CGCNNError(
        "is the output of a run that stopped, or was cut short, before it gave a structure. "
        "Use the run's input."
    )
