"""From predicted formation energies to the columns that say whether a crystal is stable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS
from ase_cgcnn.stability.calibrator import Calibrator
from ase_cgcnn.stability.files import read_calculations
from ase_cgcnn.stability.hull import CompetingPhases, EnergyInterval, Hull
from ase_cgcnn.stability.references import BUILTIN, References
from ase_cgcnn.stability.scales import Scale, Use
from ase_cgcnn.stability.simplex import NO_PHASE
from ase_cgcnn.stability.spare_anions import spare_anion_gains

ABOVE_HULL = "energy_above_hull"
PROBABILITY = "stable_probability"
DECOMPOSITION = "decomposition"
KNOWN = "known"
# eV/atom. DFT puts under 1% of the validation candidates this far below the hull.
_SUSPICIOUS_DEPTH = 0.2
_PROMISING_HEIGHT = 0.05  # eV/atom; what lies higher has no place to owe to anything
_LEAST_GAIN = 0.005  # eV/atom from spare anions; one spare O among 50 atoms gains 0.014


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
    may_owe_anions: np.ndarray  # the rows that may owe a promising height to spare anions


@dataclass
class Stability:
    """A hull on a model's energy scale, and what turns heights above it into probabilities."""

    hull: Hull
    calibrator: Calibrator
    notes: list[str]  # for the user: what was aligned, or is in doubt
    # The references without a user's results, which say nothing of what is known to exist.
    known: Hull | None = None

    def with_results(self, results: References) -> "Stability":
        """With these compounds on the hull too, though they do not become `known`."""
        joined = Hull(References.join([self.hull.references, results]))
        return replace(self, hull=joined, known=self.hull)

    def spare_anion_gains(self, crystals: Crystals, rows: np.ndarray) -> np.ndarray:
        """In eV/atom, by which the MP2020 correction flatters the crystals at these rows."""
        return spare_anion_gains(crystals, rows, self.known or self.hull)

    def spare_anion_warnings(self, crystals: Crystals, assessment: Assessment) -> dict[int, str]:
        """By row, for the assessed crystals that owe their height above the hull to that."""
        rows = assessment.may_owe_anions
        if not len(rows):
            return {}
        heights = assessment.columns[ABOVE_HULL]
        gains = self.spare_anion_gains(crystals, rows)
        return {
            row: (
                f"owes {gain:.2f} eV/atom to the Materials Project's correction on anions that its "
                f"cations cannot charge; without that its height is {heights[row] + gain:.2f}"
            )
            for row, gain in zip(rows.tolist(), gains.tolist(), strict=True)
            if gain > _LEAST_GAIN and heights[row] + gain > -_PROMISING_HEIGHT
        }

    def assess(
        self,
        amounts: np.ndarray,
        energy: np.ndarray,
        low: np.ndarray | None = None,
        high: np.ndarray | None = None,
    ) -> Assessment:
        """Set C formation energies against the hull.

        Args:
            amounts: (C, ELEMENTS) atoms by atomic number.
            energy: (C,) in eV/atom; NaN for a crystal that has none.
            low: (C,) the lower end of each one's 90% interval, if they have intervals.
            high: (C,) the upper end.
        """
        rows = np.isfinite(energy).nonzero()[0]
        if len(rows) == len(energy):
            return self._assess_finite(amounts, energy, low, high)
        ends = [None if end is None else end[rows] for end in (low, high)]
        part = self._assess_finite(amounts[rows], energy[rows], *ends)
        columns = {}
        for name, values in part.columns.items():
            columns[name] = np.full(len(energy), None, dtype=values.dtype)  # NaN among numbers
            columns[name][rows] = values
        warnings = {int(rows[i]): text for i, text in part.warnings.items()}
        return Assessment(columns, warnings, rows[part.may_owe_anions])

    def _assess_finite(
        self,
        amounts: np.ndarray,
        energy: np.ndarray,
        low: np.ndarray | None,
        high: np.ndarray | None,
    ) -> Assessment:
        competing = self.hull.competing_phases(Compositions.of_table(amounts))
        is_known = competing.same != NO_PHASE
        if self.known:
            without_results = self.known.competing_phases(competing.compositions)
            is_known = without_results.same != NO_PHASE
            competing = _not_its_own_rival(competing, energy, without_results.polymorph)
        hull = competing.hull
        height = lowest = energy - hull.energy
        columns = {ABOVE_HULL: height}
        if low is not None and high is not None:
            below = energy - low
            above = high - energy
            columns[f"{ABOVE_HULL}_low"] = lowest = height - np.hypot(below, hull.error)
            columns[f"{ABOVE_HULL}_high"] = height + np.hypot(above, hull.error)
            formation = EnergyInterval(energy, (below + above) / 2)
            columns[PROBABILITY] = self.calibrator(formation, competing)
        columns[DECOMPOSITION] = np.array(self.hull.decompositions(competing), dtype=object)
        columns[KNOWN] = is_known.astype(object)

        warnings = {
            i: f"{-height[i]:.2f} eV/atom below the hull: suspect the references or the prediction"
            for i in (height < -_SUSPICIOUS_DEPTH).nonzero()[0].tolist()
        }
        # A missing compound could only lower the hull, so it matters only to what may be on it.
        warnings |= {i: text for i, text in _holes(competing).items() if lowest[i] <= 0}
        for i, formula in self.hull.impossible(competing).items():
            warnings[i] = f"the reference {formula} has an impossibly low energy: remove it"

        may_owe = ((height < _PROMISING_HEIGHT) & ~is_known).nonzero()[0]
        if len(may_owe) and not self.known:
            is_free_element = (competing.phases < ELEMENTS) & (competing.weights > 0)
            may_owe = may_owe[competing.compositions.sums(is_free_element)[may_owe] > 0]
        return Assessment(columns, warnings, may_owe)


def open_stability(sources: Sequence[str], scale: Scale, calibrator: Calibrator) -> Stability:
    """Load the references, bring them to a model's energy scale, and join them.

    Args:
        sources: At least one, as `hull_sources` gives them.
        scale: That of the model.
        calibrator: That of the model too.
    """
    use = Use.BESIDE_BUILTIN if BUILTIN in sources else Use.WHOLE_HULL
    parts = []
    notes = []
    for source in sources:
        if source == BUILTIN:
            references, scale_notes = scale.builtin_references()
        else:
            given, file_notes = read_calculations(source)
            notes += file_notes
            own, scale_notes = scale.converted(source, given, use)
            references = References(own.compositions, own.energies, own.half_widths)
        parts.append(references)
        notes += scale_notes
    return Stability(Hull(References.join(parts)), calibrator, notes)


def _not_its_own_rival(
    competing: CompetingPhases, energy: np.ndarray, known: EnergyInterval
) -> CompetingPhases:
    """A result that meets itself on the hull errs only once, and must beat the `known` phase."""
    own = competing.polymorph
    hull = competing.hull
    is_itself = own.energy == energy
    polymorph = EnergyInterval(
        np.where(is_itself, known.energy, own.energy), np.where(is_itself, known.error, own.error)
    )
    hull = EnergyInterval(hull.energy, np.where(hull.energy == energy, 0, hull.error))
    return replace(competing, polymorph=polymorph, hull=hull)


def _holes(competing: CompetingPhases) -> dict[int, str]:
    """Warnings for compounds with an element that no reference of their system has."""
    if np.count_nonzero(competing.in_compound) == len(competing.in_compound):
        return {}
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
