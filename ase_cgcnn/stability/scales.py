"""Calculated energies on a model's scale, and the doubt that they may be on another.

A hull on another scale is wrong by up to 0.3 eV/atom, and nothing in the results would show it. But
moving energies that were right is as bad. So unless the user asks for a fit, the only move is the
known one between the Materials Project's two scales, and only where it plainly shows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.energies.calculations import Calculations, Conversion
from ase_cgcnn.energies.corrections import Correction
from ase_cgcnn.energies.offsets import sample_rows
from ase_cgcnn.energies.sources import LOWEST_ENERGY, USE_FIT, EnergyScale, check_energy_scale
from ase_cgcnn.energies.stated import FORMATION_ENERGIES, TOTALS
from ase_cgcnn.stability.builtin import builtin
from ase_cgcnn.stability.hull import EnergyInterval
from ase_cgcnn.stability.references import References

# A model's formation energies for some crystals, with NaN where it has none.
Predict = Callable[[Crystals], EnergyInterval]

# Lattice constants in Å of rock-salt ground states, with every anion that a scale may correct.
_ROCK_SALTS = {
    **{"LiH": 4.08, "NaH": 4.89, "TiC": 4.33, "TiN": 4.24, "ZrN": 4.58, "MgO": 4.21},
    **{"CaO": 4.81, "NaF": 4.63, "CaS": 5.69, "KCl": 6.29, "CaSe": 5.92, "SrSe": 6.24},
    **{"NaBr": 5.97, "KBr": 6.60, "CaTe": 6.36, "BaTe": 7.00, "NaI": 6.47, "KI": 7.07},
}
_PBE_EXPANSION = 1.01  # of a lattice constant, over the measured one

# All in eV/atom.
_SAME_SCALE = 0.04  # more than a good model's bias, and less than correction schemes differ by
_SCATTER = 0.15  # divided by the root of a group's size, it allows for a small sample
REFUTED = 0.3  # DFT may put poor candidates this far above the model, and be right
_LEAST_GROUP = 5  # compounds, for a verdict on them to be no accident
_FULL_TABLE = 30  # the same, where they have no structures and may all be unstable polymorphs
_NAMED_ELEMENTS = 4
_BUILTIN = "the built-in references"
_TO_TODAY = "from the Materials Project's scale of 2018-2020 to today's"
_TO_OLD = "from today's Materials Project scale to that of 2018-2020"


class Use(Enum):
    """What a source's energies are for, which decides how they may be doubted."""

    WHOLE_HULL = auto()
    # Energies that are too high then do no harm, and are most likely those of unstable crystals.
    BESIDE_BUILTIN = auto()
    # They are there to differ from the model, and a steady error of its own can look like a scale.
    RESULTS = auto()


@dataclass
class Comparison:
    """N compounds beside what the model gives for them, in eV/atom."""

    compositions: Compositions
    shifts: np.ndarray  # (N,) the model's energy less the given one
    half_widths: np.ndarray  # (N,) of the model's 90% intervals; 0 if it has none

    @classmethod
    def of(
        cls, compositions: Compositions, given: np.ndarray, model: EnergyInterval
    ) -> "Comparison":
        """Of the compounds that have both energies."""
        shifts = model.energy - given
        rows = np.flatnonzero(np.isfinite(shifts) & (compositions.sizes > 1))
        return cls(compositions.take(rows), shifts[rows], model.error[rows])

    def shows(self, correction: Correction, least: int = _LEAST_GROUP) -> bool:
        """Whether the shifts are this correction, for most of at least `least` that it would move.

        Polymorphs above their ground state are shifted the same way as the old scale's compounds
        are, but by amounts that have nothing to do with it.
        """
        expected = correction(self.compositions)
        moved = np.abs(expected) > _SAME_SCALE
        if moved.sum() < least:
            return False
        left = np.abs(self.shifts - expected)[moved]
        agrees = (left < _SAME_SCALE) & (left < np.abs(self.shifts[moved]))
        return bool(np.average(agrees, weights=np.abs(expected[moved])) > 2 / 3)

    def difference(self, slack: float = 0.0) -> str | None:
        """In words, a steady shift that the model's own errors would not explain, if there is one.

        Args:
            slack: How much further the given energies may lie above the model's than below.
        """

        def stands_out(shift: float, rows: np.ndarray) -> bool:
            usual = max(_SAME_SCALE, float(np.median(self.half_widths[rows])))
            return max(shift, -shift - slack) > usual + _SCATTER / np.sqrt(len(rows))

        shifted = {}
        for number, rows in _rows_by_element(self.compositions).items():
            shift = float(np.median(self.shifts[rows]))
            if len(rows) >= _LEAST_GROUP and stands_out(shift, rows):
                shifted[number] = shift
        if shifted:
            return f"for compounds of {_largest(shifted)}"
        if len(self.shifts):
            excess = float(np.median(np.maximum(self.shifts, -self.shifts - slack)))
            if stands_out(max(excess, 0), np.arange(len(self.shifts))):
                return f"by {np.median(np.abs(self.shifts)):.2f} eV/atom (median)"
        return None


class Scale:
    """The energy scale of one model.

    Args:
        predict: The model.
        shipped: Whether it predicted the built-in references, and so is on today's scale.
        choice: What the user's energies are on.
    """

    def __init__(self, predict: Predict, shipped: bool, choice: EnergyScale) -> None:
        check_energy_scale(choice)
        self._predict = predict
        self.shipped = shipped
        self.choice = choice

    def builtin_references(self) -> tuple[References, list[str]]:
        """The built-in references on this scale, and notes for the user."""
        references = builtin().references
        if self.shipped:
            return references, []
        notes = []
        if self._from_today:
            moves = self._from_today(references.compositions)
            energies = references.energies + moves
            references = References(references.compositions, energies, references.errors)
            notes.append(_moved(_BUILTIN, _TO_OLD, references.compositions, moves))
        return references, notes + self._builtin_mismatch

    def conversion(self, calculations: Calculations | None) -> Conversion:
        """The way to this scale. Under `fit`, it needs the calculations or a sample of them."""
        if self.choice != "fit" or calculations is None:
            return Conversion(to_model=self._from_today)
        model = self._model_energies(calculations)
        return Conversion.fit(calculations, model.energy, model.error)

    def converted(self, name: str, given: Calculations, use: Use) -> tuple[Calculations, list[str]]:
        """The calculations of one source as formation energies on this scale, and notes.

        Args:
            name: Of the source, for the notes.
            given: Its energies as they were stated.
            use: What they are for.
        """
        conversion = self.conversion(given)
        calculations = conversion(given)
        notes = [f"{name}: {note}" for note in conversion.notes]
        if warnings := conversion.warnings(given):
            row = min(warnings)
            runs = f"{given.structures[row].id} and {len(warnings) - 1:,} more runs"
            notes.append(f"{name}: {runs}: {warnings[row]}")
        if self.choice == "auto":
            notes += self._align(name, calculations, use)

        energies = calculations.energies
        is_impossible = (energies < LOWEST_ENERGY) & (given.kinds != FORMATION_ENERGIES)
        if count := is_impossible.sum():
            notes.append(
                f"{name}: {count:,} were left out, as their formation energies came out lower than "
                f"any compound's, down to {np.nanmin(energies):.1f} eV/atom. {USE_FIT}"
            )
        if count := np.isnan(energies).sum():
            notes.append(f"{name}: {count:,} were left out, as each {conversion.failure}"[:-1])
        return calculations.take(np.flatnonzero(np.isfinite(energies) & ~is_impossible)), notes

    def _align(self, name: str, calculations: Calculations, use: Use) -> list[str]:
        """Check their scale, and move references that are on the other known one, in place."""
        compositions = calculations.compositions
        # A run that names its program has had its settings checked instead.
        is_open = np.isin(calculations.kinds, [FORMATION_ENERGIES, TOTALS])
        is_open &= compositions.sizes > 1
        if not is_open.any():
            return []
        model = self._model_energies(calculations)

        def compared(among: np.ndarray) -> Comparison:
            energies = np.where(among, calculations.energies, np.nan)
            return Comparison.of(compositions, energies, model)

        notes = []
        is_given = is_open & (calculations.kinds == FORMATION_ENERGIES)
        correction = self._from_today or builtin().old_to_today
        may_be_polymorphs = use is not Use.WHOLE_HULL and not calculations.structures
        least = _FULL_TABLE if may_be_polymorphs else _LEAST_GROUP
        may_move = use is not Use.RESULTS or not calculations.structures
        if may_move and compared(is_given).shows(correction, least):
            moves = correction(compositions) * is_given
            calculations.energies += moves
            step = _TO_OLD if self._from_today else _TO_TODAY
            notes.append(_moved(name, step, compositions, moves))

        comparison = compared(is_open)
        slack = np.inf if may_be_polymorphs else REFUTED
        if use is Use.WHOLE_HULL:
            slack = 0
            if not len(comparison.shifts):
                notes.append(_unchecked(name))
        if difference := comparison.difference(slack):
            notes.append(f"{_mismatch(name, difference)} {USE_FIT}")
        return notes

    def _model_energies(self, calculations: Calculations) -> EnergyInterval:
        """(N,) the model's energies for a sample of the calculations, and NaN for the others.

        Without structures, the lowest of each formula stands beside the built-in reference.
        """
        energies = np.full(len(calculations), np.nan)
        half_widths = np.zeros(len(calculations))
        if calculations.structures:
            rows = np.array(list(calculations.structures))
            rows = rows[sample_rows(calculations.compositions.take(rows))]
            model = self._predict(Crystals.of([calculations.structures[row] for row in rows]))
        elif self._builtin_mismatch:
            return EnergyInterval(energies, half_widths)
        else:
            rows = References(calculations.compositions, calculations.energies).ground_states()
            known, _ = self.builtin_references()
            own, model = _known_among(calculations.compositions.take(rows), known)
            chosen = sample_rows(calculations.compositions.take(rows[own]))
            rows = rows[own[chosen]]
            model = model.take(chosen)
        energies[rows] = model.energy
        half_widths[rows] = model.error
        return EnergyInterval(energies, half_widths)

    @cached_property
    def _from_today(self) -> Correction | None:
        """What the Materials Project's energies of today need, if the model learned older ones."""
        to_old = builtin().old_to_today.reversed()
        return to_old if not self.shipped and self._rock_salts.shows(to_old) else None

    @cached_property
    def _builtin_mismatch(self) -> list[str]:
        """A note, unless the model is seen to be on one of the Materials Project's scales."""
        if self.shipped:
            return []
        salts = self._rock_salts
        if not len(salts.shifts):
            return [_unchecked(_BUILTIN)]
        if self._from_today:
            salts = replace(salts, shifts=salts.shifts - self._from_today(salts.compositions))
        if difference := salts.difference():
            return [f"{_mismatch(_BUILTIN, difference)} Give its training store as --hull"]
        return []

    @cached_property
    def _rock_salts(self) -> Comparison:
        """The model beside the built-in references, for a few well-known crystals."""
        crystals = []
        for formula, measured in _ROCK_SALTS.items():
            half = measured * _PBE_EXPANSION / 2
            positions = np.array([[0, 0, 0], [half, 0, 0]])
            numbers = np.array(list(parse_formula(formula) or {}))
            crystals.append(Crystal(half * (1 - np.eye(3)), positions, numbers, id=formula))
        compositions = Compositions.of_dicts(crystal.composition() for crystal in crystals)
        rows, known = _known_among(compositions, builtin().references)
        model = self._predict(Crystals.of(crystals).take(rows))
        return Comparison.of(compositions.take(rows), known.energy, model)


def _known_among(
    compositions: Compositions, references: References
) -> tuple[np.ndarray, EnergyInterval]:
    """The indices of the compositions that the references have, and their energies there."""
    _, own, other = np.intersect1d(
        compositions.keys(), references.compositions.keys(), return_indices=True
    )
    return own, EnergyInterval(references.energies[other], references.errors[other])


def _rows_by_element(compositions: Compositions) -> dict[int, np.ndarray]:
    owners = compositions.owners
    numbers = compositions.numbers
    return {number: owners[numbers == number] for number in np.unique(numbers).tolist()}


def _moved(name: str, step: str, compositions: Compositions, moves: np.ndarray) -> str:
    by_element = _rows_by_element(compositions)
    medians = {number: float(np.median(moves[rows])) for number, rows in by_element.items()}
    return (
        f"{name} and the model are on different energy scales, so the references were aligned "
        f"{step}. The largest moves are those of compounds of {_largest(medians)}"
    )


def _mismatch(name: str, difference: str) -> str:
    return (
        f"{name} and the model may be on different energy scales: the model's energies differ "
        f"{difference}. If they are, heights above the hull are off by as much."
    )


def _unchecked(name: str) -> str:
    return (
        f"the energy scale of {name} could not be compared with the model's, and is taken to be "
        "the same"
    )


def _largest(shifts: dict[int, float]) -> str:
    numbers = sorted(shifts, key=lambda number: -abs(shifts[number]))[:_NAMED_ELEMENTS]
    listed = ", ".join(f"{SYMBOLS[number]} {shifts[number]:+.2f}" for number in numbers)
    return f"{listed} eV/atom (medians)"
