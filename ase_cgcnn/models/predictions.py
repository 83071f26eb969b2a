"""A prediction, and a prediction or a failure as a row."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure, Label

Row = dict[str, Any]
SITE_ENERGIES = "site_energies"


@dataclass(slots=True)
class Prediction:
    crystal: Crystal
    formula: str
    values: dict[str, Label]  # by column
    # For each additive property, (sites,): they sum to the property times the atoms in the cell.
    sites: dict[str, np.ndarray]
    warnings: list[str]


def all_columns(columns: list[str]) -> list[str]:
    return ["id", "source", "formula", *columns, "warnings", "error"]


def row_of(result: Prediction | Failure, columns: list[str]) -> Row:
    """With None for whatever is not known."""
    known: Row
    if isinstance(result, Failure):
        known = {"id": result.id, "source": result.source, "warnings": [], "error": result.error}
    else:
        known = {"id": result.crystal.id, "source": result.crystal.source, **result.values}
        known |= {"formula": result.formula, "warnings": result.warnings}
    return {column: known.get(column) for column in all_columns(columns)}


def ase_results(prediction: Prediction, energy: str | None) -> dict[str, Any]:
    """The cell's energy and its parts under ASE's names, from the per-atom property `energy`."""
    if energy is None:
        return {}
    total = float(prediction.values[energy]) * float(prediction.crystal.total_occupancy().sum())
    parts = {"energies": prediction.sites[energy]} if energy in prediction.sites else {}
    return {"energy": total, "free_energy": total, **parts}
