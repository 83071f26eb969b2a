"""Putting atoms on sites at random, with no two on sites that exclude each other."""

import random
from dataclasses import dataclass

import numpy as np

_MOVES_PER_CLASH = 40
_SITES_TRIED = 12


@dataclass
class Filling:
    kind_of: np.ndarray  # each site's kind
    counts: list[dict[int, int]]  # for each kind, atoms by atomic number
    allowed: list[list[int]]  # for each kind, the elements that may sit there
    excluded: list[list[int]]  # for each site, the sites that it excludes

    def draw(self, seed: int) -> np.ndarray:
        """Each site's atomic number, or 0. Atoms that fit nowhere are left out."""
        # Only `random()` is promised to give the same stream in every Python.
        uniform = random.Random(seed).random
        numbers = [0] * len(self.kind_of)
        empty: list[list[int]] = []
        for kind, counts in enumerate(self.counts):
            sites = sorted(np.flatnonzero(self.kind_of == kind).tolist(), key=lambda _: uniform())
            for number, count in counts.items():
                for _ in range(count):
                    numbers[sites.pop()] = number
            empty.append(sites)

        def clashes(site: int) -> int:
            return sum(1 for other in self.excluded[site] if numbers[other])

        # Move atoms that clash to the calmest of a few empty sites of their kind.
        suspects = [site for site, number in enumerate(numbers) if number and clashes(site)]
        for _ in range(_MOVES_PER_CLASH * len(suspects)):
            if not suspects:
                break
            pick = int(uniform() * len(suspects))
            suspects[pick], suspects[-1] = suspects[-1], suspects[pick]
            site = suspects.pop()
            free = empty[self.kind_of[site]]
            if not numbers[site] or not free or not (before := clashes(site)):
                continue
            number, numbers[site] = numbers[site], 0
            tried = (int(uniform() * len(free)) for _ in range(_SITES_TRIED))
            slot = min(tried, key=lambda at: clashes(free[at]))
            if clashes(free[slot]) <= before:
                site, free[slot] = free[slot], site
            numbers[site] = number
            if clashes(site):
                suspects += [site, *(other for other in self.excluded[site] if numbers[other])]

        # Lift those that still clash, worst first, and put them wherever their element may sit.
        lifted = []
        movable = [s for s, number in enumerate(numbers) if number and clashes(s)]
        for site in sorted(movable, key=lambda s: (not empty[self.kind_of[s]], -clashes(s))):
            if clashes(site):
                lifted.append(numbers[site])
                numbers[site] = 0
                empty[self.kind_of[site]].append(site)
        for number in sorted(set(lifted)):
            left = lifted.count(number)
            for sites, allowed in zip(empty, self.allowed, strict=True):
                for site in sites if number in allowed else ():
                    if left and not numbers[site] and not clashes(site):
                        numbers[site], left = number, left - 1
        return np.array(numbers, dtype=np.int64)
