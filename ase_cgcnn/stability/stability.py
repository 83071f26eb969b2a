"""From predicted formation energies to the columns that say whether a crystal is stable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.stability.builtin import builtin
from ase_cgcnn.stability.hull import CompetingPhases, EnergyInterval, Hull
from ase_cgcnn.stability.probability import Calibration, stable_probability
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.scales import Predict, Scale
from ase_cgcnn.stability.simplex import NO_PHASE

ABOVE_HULL = "energy_above_hull"
PROBABILITY = "stable_probability"
DECOMPOSITION = "decomposition"
KNOWN = "known"
# eV/atom. DFT puts under 1% of the validation candidates this far below the hull.
_SUSPICIOUS_DEPTH = 0.2


def stability_columns(has_interval: bool) -> list[str]:
    """What a hull adds. A probability needs an interval of the formation energy."""
    if not has_interval:
        return [ABOVE_HULL, DECOMPOSITION, KNOWN]
    interval = [f"{ABOVE_HULL}_low", f"{ABOVE_HULL}_high"]
    return [ABOVE_HULL, *interval, PROBABILITY, DECOMPOSITION, KNOWN]


@dataclass
class Assessment:
    """The stability of C crystals."""

    columns: dict[str, np.ndarray]  # (C,) each: floats with NaN, or objects with None, for no value
    warnings: dict[int, str]  # by row


@dataclass
class Stability:
    """A hull on a model's energy scale, and what turns heights above it into probabilities."""

    hull: Hull
    calibration: Calibration
    notes: list[str]  # for the user: what was aligned, or is in doubt

    def assess(
        self,
        amounts: np.ndarray,
        energy: np.ndarray,
        volume_change: np.ndarray,
        low: np.ndarray | None = None,
        high: np.ndarray | None = None,
    ) -> Assessment:
        """From (C, ELEMENTS) atoms by atomic number, and (C,) formation energies with intervals.

        `volume_change` is each cell's on relaxing: in log10 and unsigned, or NaN if not predicted.
        """
        size = len(energy)
        rows = np.flatnonzero(np.isfinite(energy))
        competing = self.hull.competing_phases(Compositions.of_table(amounts[rows]))
        hull = competing.hull
        energy = energy[rows]
        height = energy - hull.energy
        numbers = {ABOVE_HULL: height}
        if low is not None and high is not None:
            below = energy - low[rows]
            above = high[rows] - energy
            numbers[f"{ABOVE_HULL}_low"] = height - np.hypot(below, hull.error)
            numbers[f"{ABOVE_HULL}_high"] = height + np.hypot(above, hull.error)
            formation = EnergyInterval(energy, (below + above) / 2)
            numbers[PROBABILITY] = stable_probability(
                formation, volume_change[rows], competing, self.calibration
            )

        columns = {}
        for name, values in numbers.items():
            columns[name] = np.full(size, np.nan)
            columns[name][rows] = values
        columns[DECOMPOSITION] = np.full(size, None)
        columns[DECOMPOSITION][rows] = self.hull.decompositions(competing)
        columns[KNOWN] = np.full(size, None)
        columns[KNOWN][rows] = competing.same != NO_PHASE
        warnings = {
            i: f"{-height[i]:.2f} eV/atom below the hull: suspect the references or the prediction"
            for i in np.flatnonzero(height < -_SUSPICIOUS_DEPTH).tolist()
        }
        warnings |= _holes(competing)
        for i, formula in self.hull.impossible(competing).items():
            warnings[i] = f"the reference {formula} has an impossibly low energy: remove it"
        return Assessment(columns, {int(rows[i]): text for i, text in warnings.items()})


def open_stability(sources: Sequence[str], predict: Predict, shipped: bool) -> Stability:
    """Load, align and join the references.

    Args:
        sources: At least one, as `hull_sources` gives them.
        predict: Gives the model's columns for some crystals, to find its energy scale.
        shipped: Whether this is the model that predicted the built-in references.
    """
    scale = Scale(predict, shipped)
    parts = []
    notes = []
    for source in sources:
        references, own_notes = scale.references(source)
        parts.append(references)
        notes += own_notes
    calibration = builtin().calibration if shipped else Calibration()
    return Stability(Hull(References.join(parts)), calibration, notes)


def _holes(competing: CompetingPhases) -> dict[int, str]:
    """Warnings for compounds with an element that no reference of their system has."""
    compositions = competing.compositions
    alone = ~competing.in_compound
    warnings = {}
    for i in np.flatnonzero((compositions.sums(alone) > 0) & (compositions.sizes > 1)).tolist():
        terms = slice(compositions.offsets[i], compositions.offsets[i + 1])
        numbers = compositions.numbers[terms]
        system = "-".join(sorted(SYMBOLS[number] for number in numbers))
        if alone[terms].all():
            warnings[i] = f"no known compound in {system}: the hull is that of the elements alone"
        else:
            lone = ", ".join(SYMBOLS[number] for number in numbers[alone[terms]])
            warnings[i] = f"no known compound of {lone} in {system}"
    return warnings
