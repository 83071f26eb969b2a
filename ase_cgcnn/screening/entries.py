"""One row with its structure, and what a writer is told about the job."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.stability.stability import Stability


@dataclass(slots=True)
class RowWithStructure:
    """What the writers that work row by row are given. A failed input has only a row."""

    row: Row
    crystal: Crystal | None = None
    sites: np.ndarray | None = None  # (sites,) the parts of the model's first site target


@dataclass
class Context:
    """What a writer knows of the job. `kinds` and `tally` are complete only when it closes."""

    model: Model
    kinds: dict[str, LabelKind]  # every column, in order; the user's own are added as met
    choices: dict[str, Any]  # the options that chose the rows
    tally: Tally
    stability: Stability | None = None
