"""The convex hull of some references, evaluated for many compositions at once."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions, offsets_of
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.stability import simplex
from ase_cgcnn.stability.references import LOWEST_ENERGY, References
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
    phases: np.ndarray  # (T,) the lowest mixture of phases of other compositions
    weights: np.ndarray  # (T,) their atom fractions in it
    mixture: EnergyInterval  # of that mixture; infinite for an element, which has none
    same: np.ndarray  # (C,) the lowest phase of this very composition, or NO_PHASE
    polymorph: EnergyInterval  # of that phase; infinite where there is none
    in_compound: np.ndarray  # (T,) whether any known compound of the system has this element

    @property
    def is_vertex(self) -> np.ndarray:
        """(C,) whether a known phase of this composition is on the hull."""
        return self.polymorph.energy <= self.mixture.energy

    @property
    def hull(self) -> EnergyInterval:
        is_vertex = self.is_vertex
        return EnergyInterval(
            np.where(is_vertex, self.polymorph.energy, self.mixture.energy),
            np.where(is_vertex, self.polymorph.error, self.mixture.error),
        )

    def on_hull(self) -> tuple[np.ndarray, np.ndarray]:
        """`phases` and `weights`, but with the known phase alone where that is lower."""
        is_vertex = self.is_vertex
        firsts = self.compositions.offsets[:-1][is_vertex]
        phases = self.phases.copy()
        phases[firsts] = self.same[is_vertex]
        weights = np.where(is_vertex.repeat(self.compositions.sizes), 0.0, self.weights)
        weights[firsts] = 1.0
        return phases, weights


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
        self._formulas = np.full(len(self._all), "", object)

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
        sizes = compositions.sizes
        most = sizes.max(initial=1)
        scratch = simplex.Scratch(
            columns=np.empty(len(self._all), np.int64),
            row_of=np.full(ELEMENTS, -1),
            inverse=np.empty((most, most)),
            potentials=np.empty(most),
            direction=np.empty(most),
        )
        offsets = np.ascontiguousarray(compositions.offsets, np.int64)
        numbers = np.ascontiguousarray(compositions.numbers, np.int64)
        phases = np.empty(len(numbers), np.int64)
        weights = np.empty(len(numbers))
        same = np.empty(len(compositions), np.int64)
        in_compound = np.zeros(len(numbers), bool)
        fractions = compositions.fractions
        simplex.solve(
            self._phases, offsets, numbers, fractions, scratch, phases, weights, same, in_compound
        )

        energies = self._all.energies
        errors = self._all.errors
        is_element = sizes == 1
        same[is_element] = numbers[offsets[:-1][is_element]]
        mixture = EnergyInterval(
            np.where(is_element, np.inf, compositions.sums(weights * energies[phases])),
            np.sqrt(compositions.sums((weights * errors[phases]) ** 2)),
        )
        polymorph = EnergyInterval(np.where(same == NO_PHASE, np.inf, energies[same]), errors[same])
        return CompetingPhases(compositions, phases, weights, mixture, same, polymorph, in_compound)

    def decompositions(self, competing: CompetingPhases) -> list[str]:
        """The phases on the hull at each composition, such as `0.714 Al2O3 + 0.286 MgO`."""
        phases, weights = competing.on_hull()
        order = np.lexsort((-weights.round(9), competing.compositions.owners))
        order = order[weights[order] > _TRACE]
        named = zip(weights[order].tolist(), self._formulas_of(phases[order]), strict=True)
        parts = [f"{weight:.3g} {formula}" for weight, formula in named]
        bounds = offsets_of(competing.compositions.sums(weights > _TRACE)).tolist()
        return [" + ".join(parts[first:end]) for first, end in pairwise(bounds)]

    def impossible(self, competing: CompetingPhases) -> dict[int, str]:
        """By row, a phase on the hull whose energy no compound has: a failed calculation."""
        phases, weights = competing.on_hull()
        terms = np.flatnonzero((self._all.energies[phases] < LOWEST_ENERGY) & (weights > _TRACE))
        if not len(terms):
            return {}
        rows = competing.compositions.owners[terms].tolist()
        return dict(zip(rows, self._formulas_of(phases[terms]), strict=True))

    def _formulas_of(self, phases: np.ndarray) -> list[str]:
        """Each is written only once."""
        new = np.unique(phases[self._formulas[phases] == ""])
        if len(new):
            self._formulas[new] = self._all.compositions.take(new).formulas()
        return self._formulas[phases].tolist()


def _indexed(phases: References) -> simplex.Phases:
    compositions = phases.compositions
    ends = compositions.offsets[ELEMENTS + 1 :]
    pairs = compositions.numbers[ends - 1] * ELEMENTS + compositions.numbers[ends - 2]
    return simplex.Phases(
        compositions.offsets,
        compositions.numbers,
        compositions.fractions,
        phases.energies,
        by_pair=ELEMENTS + np.argsort(pairs.astype(np.int16), kind="stable"),  # a radix sort
        pair_offsets=offsets_of(np.bincount(pairs, minlength=ELEMENTS**2)),
    )
