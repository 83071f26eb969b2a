"""The calculated energy that a crystal came with, and never a prediction that it came with."""

from collections.abc import Mapping
from typing import NamedTuple

from ase_cgcnn.crystal.calculation import Status
from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.labels import PREDICTED_BY
from ase_cgcnn.energies.sources import CALCULATED, ENERGY_SOURCE, PREDICTED, UNCONVERGED
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.properties import FORMATION

# The kinds of stated energy. The totals of a program that names itself are a kind of their own.
TOTALS = "total energies"
FORMATION_ENERGIES = "formation energies"
CONVERTED = "converted"  # formation energies that this package wrote, so on the model's scale

# As the Materials Project, pymatgen and Matbench Discovery name them, in order of preference.
FORMATION_LABELS = (FORMATION, "e_form_per_atom")
TOTAL_LABELS = ("uncorrected_energy_per_atom", "energy_per_atom")
_ROUNDING = 2e-5  # eV/atom


class StatedEnergy(NamedTuple):
    """An energy as it was given."""

    value: float  # eV/atom
    kind: str  # energies of one kind are taken to share a scale
    source: str = CALCULATED  # for the column `energy_source`
    half_width: float = 0.0  # of its 90% interval, in eV/atom

    @property
    def is_total(self) -> bool:
        return self.kind.startswith(TOTALS)


def stated_energy(crystal: Crystal) -> StatedEnergy:
    """Raises `CGCNNError`, with the cause alone, if the crystal is no finished calculation."""
    run = crystal.calculation
    if run and run.status is not Status.CONVERGED:
        raise CGCNNError(f"is no result ({run.status.value}).")
    labels = crystal.labels
    cell_energy = _number(labels, "energy")
    kind = TOTALS
    if run and run.energy is not None:
        cell_energy = run.energy
        kind = f"{TOTALS} of {run.program}" if run.program else TOTALS
    atoms = float(crystal.total_occupancy().sum())
    total = None if cell_energy is None else StatedEnergy(cell_energy / atoms, kind)
    stated = labelled_energy(labels, total)
    if stated.is_total and crystal.occupancies:
        raise CGCNNError(f"is disordered, so it has no total energy. Give its {FORMATION}.")
    return stated


def labelled_energy(labels: Mapping[str, Label], total: StatedEnergy | None) -> StatedEnergy:
    """The energy among some labels. `total` is that of the structure they belong to, if any."""
    if PREDICTED_BY in labels or labels.get(ENERGY_SOURCE) == PREDICTED:
        return _of_own_output(labels, total)
    if (formation := _number(labels, *FORMATION_LABELS)) is not None:
        return StatedEnergy(formation, FORMATION_ENERGIES)
    if total:
        return total
    if (per_atom := _number(labels, *TOTAL_LABELS)) is not None:
        return StatedEnergy(per_atom, TOTALS)
    raise CGCNNError(
        f"has no calculated energy. Give a finished run, or a label energy, energy_per_atom or "
        f"{FORMATION}."
    )


def _of_own_output(labels: Mapping[str, Label], total: StatedEnergy | None) -> StatedEnergy:
    """Of a frame that `screen`, `search` or `relax` wrote, which keeps its labels through ASE.

    Its `energy` repeats one of those labels, unless a calculator has replaced it since.
    """
    written = _number(labels, FORMATION, "energy_per_atom")
    low = _number(labels, f"{FORMATION}_low")
    high = _number(labels, f"{FORMATION}_high")
    middle = written if low is None or high is None else (low + high) / 2
    if written is not None and middle is not None:
        if total and min(abs(total.value - written), abs(total.value - middle)) > _ROUNDING:
            return total
        source = str(labels.get(ENERGY_SOURCE, PREDICTED))
        if source != PREDICTED and FORMATION in labels:
            if UNCONVERGED in str(labels.get("warnings")):
                raise CGCNNError("is no result (its relaxation did not converge).")
            if high is not None and abs(middle - written) < _ROUNDING:
                return StatedEnergy(written, CONVERTED, source, high - written)
            return StatedEnergy(written, CONVERTED, source)
    raise CGCNNError(
        "has only a predicted energy. Give the calculated total of the cell as its energy."
    )


def _number(labels: Mapping[str, Label], *names: str) -> float | None:
    """The first of these labels that is a number."""
    for name in names:
        value = labels.get(name)
        if isinstance(value, float | int) and not isinstance(value, bool):
            return float(value)
    return None
