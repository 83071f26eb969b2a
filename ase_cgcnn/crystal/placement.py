"""Putting atoms on sites at random, with no two on split positions that exclude each other."""

import random
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.checks import FULL
from ase_cgcnn.crystal.elements import HYDROGEN, NON_METALS, NUMBERS, RADII
from ase_cgcnn.runtime.limits import MIN_DISTANCE

VACANT = 0  # in place of an atomic number

# Two partly filled sites exclude each other within these fractions of their covalent bond. No
# real bond is as short as the first. The others hold where the occupancies add up to 1 or less,
# so that the sites may well be alternatives; ionic bonds can be shorter for their radii.
_ALWAYS_EXCLUDED = 0.55
_ALTERNATIVES_IONIC = 0.64
_ALTERNATIVES = 0.75
_ALTERNATIVES_TOTAL = 1.05
_HYDROGEN_PAIR = 1.4  # Å; the two of a water molecule are 1.5 apart
_ANION_PAIR = 1.9  # Å between O or F; the edge of a nitrate is 2.15
_SMALL_ANIONS = (NUMBERS["O"], NUMBERS["F"])
_SHORTEST = MIN_DISTANCE + 0.1  # Å, so that no graph refuses an ordering
_FARTHEST = 3.7  # Å; the most that those rules give, for two Cs
_MOST_EXCLUSIONS = 64  # of one site

_MOVES_PER_CLASH = 40
_SITES_TRIED = 12  # in one move


@dataclass(slots=True)
class Sublattice:
    """The sites of a supercell that have the same occupancy."""

    sites: list[int]
    counts: dict[int, int]  # the atoms to put there, by atomic number
    elements: list[int]  # those that may sit there, even if rounding left them no atom


def exclusions(
    cell: np.ndarray, positions: np.ndarray, numbers: np.ndarray, occupancy: np.ndarray
) -> list[list[int]]:
    """For each of n sites, those that cannot be filled together with it. `occupancy` is (n,)."""
    excluded: list[list[int]] = [[] for _ in numbers]
    partial = np.flatnonzero(occupancy < FULL)
    if not len(partial):
        return excluded
    from ase.geometry import minkowski_reduce
    from scipy.spatial import cKDTree

    reduced = np.array(minkowski_reduce(cell)[0])
    wrapped = (positions @ np.linalg.inv(reduced)) % 1 @ reduced
    shifts = (np.array(list(np.ndindex(3, 3, 3))) - 1) @ reduced
    tree = cKDTree((wrapped + shifts[:, None]).reshape(-1, 3))
    distances, images = tree.query(
        wrapped[partial], _MOST_EXCLUSIONS, distance_upper_bound=_FARTHEST
    )
    is_near = np.isfinite(distances)
    one = partial[is_near.nonzero()[0]]
    other = images[is_near] % len(numbers)
    may_alternate = occupancy[one] + occupancy[other] < _ALTERNATIVES_TOTAL
    limit = _exclusion_distance(numbers[one], numbers[other], may_alternate)
    close = (distances[is_near] < limit) & (one != other)
    pairs = set(zip(one[close].tolist(), other[close].tolist(), strict=True))
    for site, partner in sorted(pairs | {(second, first) for first, second in pairs}):
        excluded[site].append(partner)
    return excluded


def _exclusion_distance(
    one: np.ndarray, other: np.ndarray, may_alternate: np.ndarray
) -> np.ndarray:
    """In Å, for pairs of atomic numbers."""
    bond = RADII[one] + RADII[other]
    is_ionic = np.isin(one, NON_METALS) != np.isin(other, NON_METALS)
    generous = np.where(is_ionic, _ALTERNATIVES_IONIC, _ALTERNATIVES) * bond
    generous[(one == HYDROGEN) & (other == HYDROGEN)] = _HYDROGEN_PAIR
    generous[np.isin(one, _SMALL_ANIONS) & np.isin(other, _SMALL_ANIONS)] = _ANION_PAIR
    return np.maximum(np.where(may_alternate, generous, _ALWAYS_EXCLUDED * bond), _SHORTEST)


def place_atoms(sublattices: list[Sublattice], excluded: list[list[int]], seed: int) -> np.ndarray:
    """Each site's atomic number, or `VACANT`. Atoms that fit nowhere are left out."""
    placement = _Placement(sublattices, excluded, seed)
    placement.move_clashing_atoms()
    placement.put_back(placement.lift_clashing_atoms())
    return np.array(placement.numbers, dtype=np.int64)


class _Placement:
    """One draw. It starts as a shuffle of each sublattice, whatever that makes clash."""

    def __init__(self, sublattices: list[Sublattice], excluded: list[list[int]], seed: int) -> None:
        self._sublattices = sublattices
        self._excluded = excluded
        # Only `random()` is promised to give the same stream in every Python.
        self._uniform = random.Random(seed).random
        self.numbers = [VACANT] * len(excluded)
        self._vacant: list[list[int]] = []  # by sublattice
        self._vacant_beside: dict[int, list[int]] = {}  # the same lists, by site
        for sublattice in sublattices:
            vacant = sorted(sublattice.sites, key=lambda _: self._uniform())
            for number, count in sublattice.counts.items():
                for _ in range(count):
                    self.numbers[vacant.pop()] = number
            self._vacant.append(vacant)
            self._vacant_beside |= dict.fromkeys(sublattice.sites, vacant)

    def _index_below(self, count: int) -> int:
        return int(self._uniform() * count)

    def _clashes(self, site: int) -> list[int]:
        """The filled sites that this one excludes."""
        return [other for other in self._excluded[site] if self.numbers[other]]

    def _clashing_sites(self) -> list[int]:
        return [site for site, number in enumerate(self.numbers) if number and self._clashes(site)]

    def move_clashing_atoms(self) -> None:
        """Move each to the least crowded of a few vacant sites of its sublattice."""
        suspects = self._clashing_sites()
        for _ in range(_MOVES_PER_CLASH * len(suspects)):
            if not suspects:
                break
            chosen = self._index_below(len(suspects))
            site = suspects[chosen]
            suspects[chosen] = suspects[-1]
            suspects.pop()
            if self.numbers[site] and self._vacant_beside[site] and self._clashes(site):
                site = self._move(site)
                if clashes := self._clashes(site):
                    suspects += [site, *clashes]

    def _move(self, site: int) -> int:
        """The atom's new site, which is its old one if all that were tried are worse."""
        vacant = self._vacant_beside[site]
        clashes_before = len(self._clashes(site))
        number = self.numbers[site]
        self.numbers[site] = VACANT
        tried = [self._index_below(len(vacant)) for _ in range(_SITES_TRIED)]
        best = min(tried, key=lambda index: len(self._clashes(vacant[index])))
        target = site
        if len(self._clashes(vacant[best])) <= clashes_before:
            target = vacant[best]
            vacant[best] = site
        self.numbers[target] = number
        return target

    def lift_clashing_atoms(self) -> list[int]:
        """Take atoms off until none clash, and give their atomic numbers.

        The worst go first, and those of a sublattice that is meant to be full go last.
        """

        def priority(site: int) -> tuple[bool, int]:
            return not self._vacant_beside[site], -len(self._clashes(site))

        lifted = []
        for site in sorted(self._clashing_sites(), key=priority):
            if self._clashes(site):
                lifted.append(self.numbers[site])
                self.numbers[site] = VACANT
                self._vacant_beside[site].append(site)
        return lifted

    def put_back(self, lifted: list[int]) -> None:
        """On any free site where their element may sit, in whichever sublattice."""
        for number in sorted(set(lifted)):
            remaining = lifted.count(number)
            for sublattice, vacant in zip(self._sublattices, self._vacant, strict=True):
                if number not in sublattice.elements:
                    continue
                for site in vacant:
                    if remaining and not self.numbers[site] and not self._clashes(site):
                        self.numbers[site] = number
                        remaining -= 1
