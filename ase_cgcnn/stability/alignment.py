"""Finding out whether references are on the model's energy scale, and moving them onto it.

A hull on another scale is wrong by up to 0.3 eV/atom, and nothing in the results would show it. But
moving references that were right is as bad, so each step asks for clear evidence.
"""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.stability.corrections import Correction
from ase_cgcnn.stability.references import References

# All in eV/atom.
_LEAST_NOISE = 0.03  # DFT databases differ by this much for no steady reason
_LEAST_SHIFT = 0.04  # more than a good model's bias, and less than correction schemes differ by
_SCATTER = 0.15  # divided by the root of a group's size, it allows for a small sample

_LEAST_GROUP = 5  # compounds with one element, for that element to be judged alone
_LEAST_FITTED = 3  # compounds that a correction can be fitted to and tested on
_FOLDS = 5
# A known correction is recognised if it stands this many noises clear, and the differences are
# within this fraction of it.
_LEAST_SIGNAL = 3.0
_TOLERANCE = 0.35
_NAMED_ELEMENTS = 4


@dataclass
class Comparison:
    """N of the references beside what the model gives for them, in eV/atom."""

    compositions: Compositions
    shifts: np.ndarray  # (N,) the model's energy less the reference's
    errors: np.ndarray  # (N,) half the width of the model's 90% interval; 0 if it has none

    def __len__(self) -> int:
        return len(self.shifts)

    @property
    def noise(self) -> np.ndarray:
        return np.maximum(self.errors, _LEAST_NOISE)

    def take(self, rows: np.ndarray) -> "Comparison":
        return Comparison(self.compositions.take(rows), self.shifts[rows], self.errors[rows])

    def after(self, correction: Correction) -> "Comparison":
        shifts = self.shifts - correction(self.compositions)
        return Comparison(self.compositions, shifts, self.errors)


@dataclass
class Alignment:
    references: References  # on the model's scale, as far as could be told
    note: str | None  # what was done or doubted, for the user
    is_sure: bool  # whether they were seen to agree with the model in the end


def align(
    name: str,
    references: References,
    comparison: Comparison,
    old_to_today: Correction,
    may_fit: bool,
) -> Alignment:
    """Apply the known correction if it shows, and then, if `may_fit`, one fitted to the rest."""
    moves = np.zeros(len(references))
    steps = []
    known = {
        "from the Materials Project's scale of 2018-2020 to today's": old_to_today,
        "from today's Materials Project scale to that of 2018-2020": old_to_today.reversed(),
    }
    for step, correction in known.items():
        if _shows(correction, comparison):
            moves += correction(references.compositions)
            comparison = comparison.after(correction)
            steps.append(step)
            break

    shifted = _shifted_elements(comparison)
    doubt = None
    if shifted or _is_shifted_as_a_whole(comparison):
        fitted = _fitted_moves(references, comparison, shifted) if may_fit else None
        if fitted is None:
            doubt = _doubt(name, comparison, shifted)
        else:
            moves += fitted
            steps.append(f"by a correction for each element, fitted to {len(comparison):,} of them")

    notes = [_account(name, steps, references.compositions, moves)] if steps else []
    if doubt:
        notes.append(doubt)
    aligned = References(references.compositions, references.energies + moves, references.errors)
    return Alignment(aligned, ". ".join(notes) or None, is_sure=doubt is None)


def _shows(correction: Correction, comparison: Comparison) -> bool:
    """Whether the shifts are this correction, judged where it is large."""
    expected = correction(comparison.compositions)
    weights = (expected / comparison.noise) ** 2
    if weights.sum() < _LEAST_SIGNAL**2:
        return False
    rows = np.flatnonzero(weights)
    ratios = comparison.shifts[rows] / expected[rows]
    ratio = np.quantile(ratios, 0.5, weights=weights[rows], method="inverted_cdf")
    return bool(abs(ratio - 1) < _TOLERANCE)


def _threshold(errors: np.ndarray) -> float:
    """The least steady shift of a group that the model's own errors would not explain."""
    return max(_LEAST_SHIFT, float(np.median(errors))) + _SCATTER / np.sqrt(len(errors))


def _is_shifted_as_a_whole(comparison: Comparison) -> bool:
    if not len(comparison):
        return False
    return bool(np.median(np.abs(comparison.shifts)) > _threshold(comparison.errors))


def _rows_by_element(compositions: Compositions) -> dict[int, np.ndarray]:
    owners = compositions.owners
    numbers = compositions.numbers
    return {number: owners[numbers == number] for number in np.unique(numbers).tolist()}


def _shifted_elements(comparison: Comparison) -> dict[int, float]:
    """The elements whose compounds differ steadily, with the median shift of those."""
    shifted = {}
    for number, rows in _rows_by_element(comparison.compositions).items():
        shift = float(np.median(comparison.shifts[rows]))
        if len(rows) >= _LEAST_GROUP and abs(shift) > _threshold(comparison.errors[rows]):
            shifted[number] = shift
    return shifted


def _fitted_moves(
    references: References, comparison: Comparison, shifted: dict[int, float]
) -> np.ndarray | None:
    """A move for each reference, if a fit halves the shifts of compounds that it has not seen."""
    if len(comparison) < _LEAST_FITTED:
        return None
    rows = np.arange(len(comparison))
    left = np.empty(len(comparison))
    for fold in range(min(_FOLDS, len(comparison))):
        held_out = rows % _FOLDS == fold
        correction = _fit(comparison.take(rows[~held_out]))
        left[held_out] = comparison.take(rows[held_out]).after(correction).shifts

    def halves(among: np.ndarray) -> bool:
        before = np.median(np.abs(comparison.shifts[among]))
        return bool(np.median(np.abs(left[among])) < before / 2)

    moves = _fit(comparison)(references.compositions)
    if halves(rows):
        return moves
    # Most are on the model's scale, and stay as they are.
    if shifted and halves(_has_any(comparison.compositions, list(shifted))):
        return np.where(_has_any(references.compositions, list(shifted)), moves, 0.0)
    return None


def _fit(comparison: Comparison) -> Correction:
    return Correction.fit(comparison.compositions, comparison.shifts, comparison.noise)


def _has_any(compositions: Compositions, numbers: list[int]) -> np.ndarray:
    return compositions.sums(np.isin(compositions.numbers, numbers)) > 0


def _account(name: str, steps: list[str], compositions: Compositions, moves: np.ndarray) -> str:
    medians = {
        number: float(np.median(moves[rows]))
        for number, rows in _rows_by_element(compositions).items()
    }
    return (
        f"{name} and the model are on different energy scales, so the references were aligned "
        f"{', and '.join(steps)}. The largest moves are those of compounds of {_largest(medians)}"
    )


def _doubt(name: str, comparison: Comparison, shifted: dict[int, float]) -> str:
    if shifted:
        difference = f"for compounds of {_largest(shifted)}"
    else:
        difference = f"by {np.median(np.abs(comparison.shifts)):.2f} eV/atom (median)"
    return (
        f"{name} and the model may be on different energy scales: the model's energies differ "
        f"{difference}. No correction could be trusted, so hull energies may be off by as much. "
        "Give more references, as a store, or fine-tune on them with `cgcnn train --from`"
    )


def _largest(shifts: dict[int, float]) -> str:
    numbers = sorted(shifts, key=lambda number: -abs(shifts[number]))[:_NAMED_ELEMENTS]
    listed = ", ".join(f"{SYMBOLS[number]} {shifts[number]:+.2f}" for number in numbers)
    return f"{listed} eV/atom (medians)"
