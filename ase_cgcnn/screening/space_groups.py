"""The columns of the space group. Finding it takes longer than a prediction, so it is asked for."""

from dataclasses import replace

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.matching.primitive import species_of
from ase_cgcnn.matching.symmetry import Cell, find_space_group, space_group_symbols
from ase_cgcnn.models.predictions import Predictions

SPACE_GROUP = "space_group"
_SYMBOL = "space_group_symbol"
SPACE_GROUP_COLUMNS: dict[str, LabelKind] = {SPACE_GROUP: "number", _SYMBOL: "text"}
_TOLERANCE = 0.1  # Å, as the Materials Project has it


def with_space_groups(predictions: Predictions) -> Predictions:
    """With both `SPACE_GROUP_COLUMNS`. Numbers that are there already, as in a search, are kept."""
    if SPACE_GROUP in predictions.columns:
        numbers = predictions.columns[SPACE_GROUP].tolist()
    else:
        numbers = [
            _number(crystal) if isinstance(crystal, Crystal) else None
            for crystal in predictions.crystals
        ]
    symbols = list(map(space_group_symbols().get, numbers))
    added = {SPACE_GROUP: np.array(numbers, object), _SYMBOL: np.array(symbols, object)}
    return replace(predictions, columns=predictions.columns | added)


def _number(crystal: Crystal) -> int:
    _, kinds = np.unique(species_of(crystal), return_inverse=True)
    return int(find_space_group(Cell(crystal.cell, crystal.fractions(), kinds), _TOLERANCE).number)
