"""What a model gives for a chunk of crystals, by column, and the same as rows."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure, Label
from ase_cgcnn.crystal.crystals import Crystals, members, taken

Row = dict[str, Any]
SITE_ENERGIES = "site_energies"
INPUT_PREFIX = "input_"  # goes before a name of the user's that a prediction has too


@dataclass(slots=True)
class Prediction:
    """One row of `Predictions`."""

    crystal: Crystal
    formula: str
    values: dict[str, Any]  # by column; None where there is no value
    sites: dict[str, np.ndarray]  # (sites,) for each site target that has a value
    warnings: list[str]


@dataclass
class Predictions:
    """The results for C inputs with N sites, in order. A row with an error has no values."""

    crystals: Crystals
    compositions: np.ndarray  # (C, ELEMENTS) atoms in the cell, by atomic number
    formulas: list[str | None]
    # (C,) each: float64 with NaN for no value, or else objects (bool or str) with None.
    columns: dict[str, np.ndarray]
    # (N,) for each site target. A crystal's sum to its value times the atoms in its cell.
    sites: dict[str, np.ndarray]
    warnings: dict[int, list[str]]  # by row, those of reading it too
    errors: dict[int, str]  # by row
    # Why some cells of a column are empty or doubtful, to be said once for a whole job.
    notes: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.crystals)

    def __getitem__(self, row: int) -> Prediction | Failure:
        crystal = self.crystals[row]
        if isinstance(crystal, Failure) or row in self.errors:
            return Failure(crystal.id, crystal.source, self.errors[row])
        values = {name: _value(column.item(row)) for name, column in self.columns.items()}
        own = self.crystals.sites_of(row)
        return Prediction(
            crystal=crystal,
            formula=self.formulas[row] or "",
            values=values,
            sites={name: of[own] for name, of in self.sites.items() if values[name] is not None},
            warnings=list(self.warnings.get(row, ())),
        )

    def __iter__(self) -> Iterator[Prediction | Failure]:
        return map(self.__getitem__, range(len(self)))

    def take(self, rows: np.ndarray) -> "Predictions":
        """The rows at these indices, in this order."""
        chosen = rows.tolist()
        sites = members(self.crystals.site_count, rows)
        return Predictions(
            crystals=self.crystals.take(rows),
            compositions=self.compositions[rows],
            formulas=[self.formulas[row] for row in chosen],
            columns={name: column[rows] for name, column in self.columns.items()},
            sites={name: values[sites] for name, values in self.sites.items()},
            warnings=taken(self.warnings, chosen),
            errors=taken(self.errors, chosen),
            notes=self.notes,
        )

    def table(self) -> dict[str, list[Any]]:
        """Each of `all_columns` as a list of plain values, with None where there is none."""
        rows = range(len(self))
        return {
            "id": self.crystals.ids,
            "source": self.crystals.sources,
            "formula": self.formulas,
            **{name: _values(column) for name, column in self.columns.items()},
            "warnings": [list(self.warnings.get(row, ())) for row in rows],
            "error": [self.errors.get(row) for row in rows],
        }

    def rows(self) -> list[Row]:
        table = self.table()
        return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def all_columns(columns: list[str]) -> list[str]:
    """A model's columns among those that every row has."""
    return ["id", "source", "formula", *columns, "warnings", "error"]


def _value(cell: Label | None) -> Label | None:
    is_nan = cell != cell
    return None if is_nan else cell


def _values(column: np.ndarray) -> list[Any]:
    values = column.tolist()
    if column.dtype.kind == "f":
        for row in np.isnan(column).nonzero()[0].tolist():
            values[row] = None
    return values


def ase_results(prediction: Prediction, energy: str | None) -> dict[str, Any]:
    """The cell's energy and its parts under ASE's names, from the per-atom property `energy`."""
    if energy is None or prediction.values[energy] is None:
        return {}
    total = float(prediction.values[energy]) * float(prediction.crystal.total_occupancy().sum())
    parts = {"energies": prediction.sites[energy]} if energy in prediction.sites else {}
    return {"energy": total, "free_energy": total, **parts}
