"""The convex hull of some references, evaluated for many compositions at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions, offsets_of
from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.energies.sources import LOWEST_ENERGY
from ase_cgcnn.stability import simplex
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.simplex import NO_PHASE

_TRACE = 1e-6  # a smaller part of a mixture is not named


@dataclass
class EnergyInterval:
    """An energy at each of C compositions, and half the width of its 90% interval, in eV/atom."""

    energy: np.ndarray  # (C,)
    error: np.ndarray  # (C,)

    def take(self, rows: np.ndarray) -> "EnergyInterval":
        return EnergyInterval(self.energy[rows], self.error[rows])


@dataclass
class CompetingPhases:
    """The lowest known phases at each of C compositions, which have T elements in all.

    A crystal is stable if it lies below both the lowest mixture of other compositions and the
    lowest polymorph of its own. Phases are indices, and energies are in eV/atom.
    """

    compositions: Compositions
    phases: np.ndarray  # (T,) those on the hull at each composition, the largest part first
    weights: np.ndarray  # (T,) their atom fractions; 0 in a place that is not needed
    hull: EnergyInterval  # of those phases together; the lower of `mixture` and `polymorph`
    mixture: EnergyInterval  # the lowest of other compositions; infinite for an element
    same: np.ndarray  # (C,) the lowest phase of this very composition, or NO_PHASE
    polymorph: EnergyInterval  # of that phase; infinite where there is none
    in_compound: np.ndarray  # (T,) whether any known compound of the system has this element


class Hull:
    """The lowest energy that a mixture of the references reaches. Elements are 0 by definition.

    Each composition is a small linear programme, so no diagram of a whole system is ever built.
    """

    def __init__(self, references: References) -> None:
        is_compound = (references.compositions.sizes > 1) & np.isfinite(references.energies)
        if not is_compound.all():
            references = references.take(np.flatnonzero(is_compound))
        self.references = references
        elements = Compositions(np.arange(ELEMENTS + 1), np.arange(ELEMENTS), np.ones(ELEMENTS))
        self._all = References.join([References(elements, np.zeros(ELEMENTS)), references])
        self._phases = _indexed(self._all)
        self._formulas = dict(
            enumerate(SYMBOLS[:ELEMENTS])
        )  # by phase; the others are added when needed
        self._has_impossible = bool((references.energies < LOWEST_ENERGY).any())

    def energies(self, compositions: Compositions) -> np.ndarray:
        """(C,) the hull's formation energy in eV/atom."""
        return self.competing_phases(compositions).hull.energy

    def known(self, compositions: Compositions) -> np.ndarray:
        """(C,) whether the references have that composition. Elements are always known."""
        return self.competing_phases(compositions).same != NO_PHASE

    def within(self, numbers: Iterable[int]) -> References:
        """The compounds that have no elements but these."""
        system = sorted(set(numbers))
        pairs = [heavy * ELEMENTS + light for heavy in system for light in system if light < heavy]
        bounds = self._phases.pair_offsets
        groups = [self._phases.by_pair[bounds[pair] : bounds[pair + 1]] for pair in pairs]
        near = self._all.take(np.concatenate([np.empty(0, np.int64), *groups]))
        foreign = near.compositions.sums(~np.isin(near.compositions.numbers, system))
        return near.take(np.flatnonzero(foreign == 0))

    def competing_phases(self, compositions: Compositions) -> CompetingPhases:
        """Find the lowest mixture and polymorph of every composition, in one compiled call."""
        size = len(compositions)
        terms = len(compositions.numbers)
        most = min(terms, ELEMENTS)
        scratch = simplex.Scratch(
            columns=np.empty(len(self._all), np.int64),
            row_of=np.empty(ELEMENTS, np.int64),
            fractions=np.empty(terms),
            inverse=np.empty((most, most)),
            potentials=np.empty(most),
            direction=np.empty(most),
        )
        found = simplex.Solution(
            phases=np.empty(terms, np.int64),
            weights=np.empty(terms),
            same=np.empty(size, np.int64),
            in_compound=np.empty(terms, bool),
            mixture=np.empty((2, size)),
            polymorph=np.empty((2, size)),
            hull=np.empty((2, size)),
        )
        offsets = np.ascontiguousarray(compositions.offsets, np.int64)
        numbers = np.ascontiguousarray(compositions.numbers, np.int64)
        amounts = np.ascontiguousarray(compositions.amounts, np.float64)
        simplex.solve(self._phases, offsets, numbers, amounts, scratch, found)
        return CompetingPhases(
            compositions=compositions,
            phases=found.phases,
            weights=found.weights,
            hull=EnergyInterval(found.hull[0], found.hull[1]),
            mixture=EnergyInterval(found.mixture[0], found.mixture[1]),
            same=found.same,
            polymorph=EnergyInterval(found.polymorph[0], found.polymorph[1]),
            in_compound=found.in_compound,
        )

    def decompositions(self, competing: CompetingPhases) -> list[str]:
        """The phases on the hull at each composition, such as `0.714 Al2O3 + 0.286 MgO`."""
        terms = zip(competing.weights.tolist(), competing.phases.tolist(), strict=True)
        parts = [f"{w:.3g} {self._formula(phase)}" if w > _TRACE else "" for w, phase in terms]
        bounds = pairwise(competing.compositions.offsets.tolist())
        return [" + ".join(filter(None, parts[first:end])) for first, end in bounds]

    def impossible(self, competing: CompetingPhases) -> dict[int, str]:
        """By row, a phase on the hull whose energy no compound has: a failed calculation."""
        if not self._has_impossible:
            return {}
        is_impossible = self._all.energies[competing.phases] < LOWEST_ENERGY
        terms = np.flatnonzero(is_impossible & (competing.weights > _TRACE))
        rows = competing.compositions.owners[terms].tolist()
        return dict(zip(rows, map(self._formula, competing.phases[terms].tolist()), strict=True))

    def _formula(self, phase: int) -> str:
        if phase not in self._formulas:
            self._formulas[phase] = write_formula(self._all.compositions[phase])
        return self._formulas[phase]


def _indexed(phases: References) -> simplex.Phases:
    compositions = phases.compositions
    ends = compositions.offsets[ELEMENTS + 1 :]
    pairs = compositions.numbers[ends - 1] * ELEMENTS + compositions.numbers[ends - 2]
    return simplex.Phases(
        compositions.offsets,
        compositions.numbers,
        compositions.fractions,
        phases.energies,
        phases.errors,
        by_pair=ELEMENTS + np.argsort(pairs.astype(np.int16), kind="stable"),  # a radix sort
        pair_offsets=offsets_of(np.bincount(pairs, minlength=ELEMENTS**2)),
    )
