"""The lowest mixture of references at each composition, by the revised simplex method.

For K elements it minimises `sum(w * energy)` over weights `w >= 0` whose mixture has the wanted
atom fractions. The pure elements, at energy 0, are the first basis, so there is no first phase.
"""

import math
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.runtime.compiled import kernel, subroutine

NO_PHASE = -1
_SAME_FRACTION = 1e-6
_SAME_WEIGHT = 1e-9
_LEAST_GAIN = 1e-10  # eV/atom; a smaller one is rounding
_LEAST_PIVOT = 1e-9
# The steepest column is quickest but can cycle on a tie. Bland's rule cannot, and takes over after
# this many pivots for each element.
_STEEPEST_PIVOTS = 20
_MOST_PIVOTS = 100_000  # only so that no rounding can make the loop endless


class Phases(NamedTuple):
    """P phases with T terms. Phase Z is the element Z, and the compounds follow."""

    offsets: np.ndarray  # (P + 1,)
    numbers: np.ndarray  # (T,)
    fractions: np.ndarray  # (T,)
    energies: np.ndarray  # (P,) eV/atom
    errors: np.ndarray  # (P,) eV/atom, half the width of a 90% interval
    # The compounds, grouped by their two heaviest elements: a system's are under its own pairs.
    by_pair: np.ndarray  # (compounds,)
    pair_offsets: np.ndarray  # (ELEMENTS² + 1,)


class Scratch(NamedTuple):
    """Working space for compositions of up to K elements, with T terms in all."""

    columns: np.ndarray  # (P,) int64, the phases of the system at hand
    row_of: np.ndarray  # (ELEMENTS,) int64, each element's constraint; -1 outside the system
    fractions: np.ndarray  # (T,) the atom fractions that are wanted
    inverse: np.ndarray  # (K, K) of the basis
    potentials: np.ndarray  # (K,) chemical potentials, the dual solution
    direction: np.ndarray  # (K,) the entering phase as a mixture of the basis


class Solution(NamedTuple):
    """For C compositions with T terms. A mixture has no more phases than its terms."""

    phases: np.ndarray  # (T,) int64, those on the hull at each composition, the largest part first
    weights: np.ndarray  # (T,) their atom fractions; 0 in a place that is not needed
    same: np.ndarray  # (C,) int64, the lowest phase of this very composition, or NO_PHASE
    in_compound: np.ndarray  # (T,) whether any compound of the system has this term's element
    # (2, C) each, an energy and its error. The energy is infinite where there is no such thing.
    mixture: np.ndarray  # the lowest mixture of phases of other compositions
    polymorph: np.ndarray  # the phase `same`
    hull: np.ndarray  # the lower of those two


@kernel
def solve(
    phases: Phases,
    offsets: np.ndarray,
    numbers: np.ndarray,
    amounts: np.ndarray,
    scratch: Scratch,
    solution: Solution,
) -> None:
    """Fill in `solution`, for compositions with the three arrays of `Compositions`."""
    fractions = scratch.fractions
    for number in range(ELEMENTS):
        scratch.row_of[number] = -1
    for i in range(len(offsets) - 1):
        first = offsets[i]
        size = offsets[i + 1] - first
        atoms = 0.0
        for term in range(first, first + size):
            atoms += amounts[term]
        for term in range(first, first + size):
            scratch.row_of[numbers[term]] = term - first
            scratch.columns[term - first] = numbers[term]
            fractions[term] = amounts[term] / atoms
            solution.phases[term] = numbers[term]
            solution.weights[term] = fractions[term]
            solution.in_compound[term] = False
        count, same = _gather(
            phases, numbers, fractions, first, size, scratch, solution.in_compound
        )
        solution.same[i] = same if size > 1 else numbers[first]
        _minimise(phases, count, first, size, scratch, solution.phases, solution.weights)
        _compare_with_polymorph(phases, i, first, size, solution)
        for term in range(first, first + size):
            scratch.row_of[numbers[term]] = -1


@subroutine
def _compare_with_polymorph(
    phases: Phases, i: int, first: int, size: int, solution: Solution
) -> None:
    """Fill in the energies of composition `i`, and put its polymorph in if that is the lower."""
    weights = solution.weights
    energy = variance = 0.0
    for term in range(first, first + size):
        energy += weights[term] * phases.energies[solution.phases[term]]
        error = weights[term] * phases.errors[solution.phases[term]]
        variance += error * error
    same = solution.same[i]
    solution.mixture[0, i] = energy if size > 1 else math.inf
    solution.mixture[1, i] = math.sqrt(variance)
    solution.polymorph[0, i] = math.inf if same == NO_PHASE else phases.energies[same]
    solution.polymorph[1, i] = 0.0 if same == NO_PHASE else phases.errors[same]
    lower = solution.mixture
    if solution.polymorph[0, i] <= solution.mixture[0, i]:
        lower = solution.polymorph
        solution.phases[first] = same
        for term in range(first, first + size):
            weights[term] = 1.0 if term == first else 0.0
    solution.hull[0, i] = lower[0, i]
    solution.hull[1, i] = lower[1, i]

    for term in range(first + 1, first + size):  # an insertion sort
        while term > first and weights[term] > weights[term - 1] + _SAME_WEIGHT:
            weights[term], weights[term - 1] = weights[term - 1], weights[term]
            phase = solution.phases[term]
            solution.phases[term] = solution.phases[term - 1]
            solution.phases[term - 1] = phase
            term -= 1


@subroutine
def _gather(
    phases: Phases,
    numbers: np.ndarray,
    fractions: np.ndarray,
    first: int,
    size: int,
    scratch: Scratch,
    in_compound: np.ndarray,
) -> tuple[int, int]:
    """List the system's compounds after its elements. Return the count, and the `same` phase."""
    count = size
    same = NO_PHASE
    for heavy in range(first + 1, first + size):
        for light in range(first, heavy):
            pair = numbers[heavy] * ELEMENTS + numbers[light]
            for place in range(phases.pair_offsets[pair], phases.pair_offsets[pair + 1]):
                phase = phases.by_pair[place]
                begin = phases.offsets[phase]
                end = phases.offsets[phase + 1]
                term = begin
                while term < end and scratch.row_of[phases.numbers[term]] >= 0:
                    term += 1
                if term < end:
                    continue
                is_same = end - begin == size
                for term in range(begin, end):
                    own = first + scratch.row_of[phases.numbers[term]]
                    in_compound[own] = True
                    if abs(phases.fractions[term] - fractions[own]) > _SAME_FRACTION:
                        is_same = False
                if is_same:
                    if same == NO_PHASE or phases.energies[phase] < phases.energies[same]:
                        same = phase
                elif phases.energies[phase] < 0:
                    scratch.columns[count] = phase
                    count += 1
    return count, same


@subroutine
def _minimise(
    phases: Phases,
    count: int,
    first: int,
    size: int,
    scratch: Scratch,
    basis: np.ndarray,
    weights: np.ndarray,
) -> None:
    inverse = scratch.inverse
    direction = scratch.direction
    for row in range(size):
        scratch.potentials[row] = 0.0
        for column in range(size):
            inverse[row, column] = 0.0
        inverse[row, row] = 1.0

    for pivots in range(_MOST_PIVOTS):
        entering = NO_PHASE
        gain = _LEAST_GAIN
        for column in range(count):
            phase = scratch.columns[column]
            below = -phases.energies[phase]
            for term in range(phases.offsets[phase], phases.offsets[phase + 1]):
                row = scratch.row_of[phases.numbers[term]]
                below += phases.fractions[term] * scratch.potentials[row]
            if pivots < _STEEPEST_PIVOTS * size:
                is_better = below > gain
            else:
                is_better = below > _LEAST_GAIN and (entering == NO_PHASE or phase < entering)
            if is_better:
                entering = phase
                gain = below
        if entering == NO_PHASE:
            return

        # The directions sum to 1, so one is positive and some phase runs out.
        leaving = 0
        step = np.inf
        for row in range(size):
            direction[row] = 0.0
            for term in range(phases.offsets[entering], phases.offsets[entering + 1]):
                column = scratch.row_of[phases.numbers[term]]
                direction[row] += inverse[row, column] * phases.fractions[term]
            if direction[row] > _LEAST_PIVOT:
                ratio = weights[first + row] / direction[row]
                if ratio < step or (ratio == step and basis[first + row] < basis[first + leaving]):
                    leaving = row
                    step = ratio

        for column in range(size):
            inverse[leaving, column] /= direction[leaving]
            scratch.potentials[column] -= gain * inverse[leaving, column]
        for row in range(size):
            if row != leaving:
                weights[first + row] -= step * direction[row]
                if weights[first + row] < 0:
                    weights[first + row] = 0.0
                for column in range(size):
                    inverse[row, column] -= direction[row] * inverse[leaving, column]
        basis[first + leaving] = entering
        weights[first + leaving] = step
