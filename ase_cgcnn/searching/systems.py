"""Candidates from elements alone: the likeliest prototypes of each chemical system."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.searching.candidates import (
    Candidate,
    Plan,
    System,
    check_size,
    parse_elements,
    system_name,
)
from ase_cgcnn.searching.likelihood import Ranked, Ranking
from ase_cgcnn.searching.prototypes import MAX_ROLES, Prototype, shipped_library

# On validation systems, more found hardly any more stable formulas and put more false ones first.
DEFAULT_BUDGET = 400
# A subsystem is searched as a rival, and has fewer ways to place its elements.
_SUBSYSTEM_BUDGET_DIVISOR = 4
_QUICK_TO_LIST = 50_000  # systems; the size of a larger request is judged without listing them


@dataclass
class SystemSpace:
    """The `Space` of some named chemical systems and their subsystems."""

    named: frozenset[System]
    budget: int
    # The user's prototypes by their number of roles. They have a budget of their own.
    own: dict[int, Ranking] = field(default_factory=dict)

    def candidates(self, system: System) -> list[Candidate]:
        candidates: list[Candidate] = []
        polymorphs = Counter[str]()
        taken = np.empty(0, np.int64)
        for ranking in self._rankings(len(system)):
            ranked = ranking.rank(system)
            rows = np.flatnonzero(~np.isin(ranked.keys, taken))[: self._budget_of(system)]
            candidates += _decorated(ranking, ranked, rows, polymorphs)
            taken = ranked.keys[rows]
        return candidates

    def count(self, system: System) -> int:
        budget = self._budget_of(system)
        return sum(min(budget, ranking.distinct) for ranking in self._rankings(len(system)))

    def is_named(self, system: System) -> bool:
        return system in self.named

    def subsystems(self, system: System) -> list[System]:
        """The elements are not among them, as their formation energy is 0 by definition."""
        sizes = range(2, min(len(system), MAX_ROLES + 1))
        return [part for size in sizes for part in itertools.combinations(system, size)]

    def _budget_of(self, system: System) -> int:
        if self.is_named(system):
            return self.budget
        return math.ceil(self.budget / _SUBSYSTEM_BUDGET_DIVISOR)

    def _rankings(self, roles: int) -> list[Ranking]:
        rankings = (self.own.get(roles), _shipped_ranking(roles))
        return [ranking for ranking in rankings if ranking]


def parse_systems(text: str) -> list[list[int]]:
    """The choices for each place in `Na,K-Ti,Zr-O`."""
    return [parse_elements(part, f"the system {text!r}") for part in text.split("-")]


def plan_systems(
    requests: list[list[list[int]]], budget: int, own: list[Prototype], limit: int
) -> Plan:
    """Plan a search of what `parse_systems` gave, and refuse one of over `limit` candidates."""
    combinations = sum(math.prod(map(len, choices)) for choices in requests)
    if combinations > _QUICK_TO_LIST:
        check_size(combinations * budget, f"{combinations:,} systems, --budget {budget}", limit)
    named = dict.fromkeys(
        tuple(sorted(set(numbers)))
        for choices in requests
        for numbers in itertools.product(*choices)
    )
    subsets = sum(math.comb(len(system), MAX_ROLES) for system in named)
    if subsets > _QUICK_TO_LIST:
        each = math.ceil(budget / _SUBSYSTEM_BUDGET_DIVISOR)
        check_size(subsets * each, f"over {subsets:,} subsystems, --budget {budget}", limit)

    rankings = {roles: _ranking(own, roles) for roles in range(1, MAX_ROLES + 1)}
    space = SystemSpace(frozenset(named), budget, {k: r for k, r in rankings.items() if r})
    every = dict.fromkeys(part for system in named for part in (*space.subsystems(system), system))
    systems = [system for system in every if space.count(system)]
    total = sum(map(space.count, systems))
    check_size(total, f"{len(systems):,} systems and subsystems, --budget {budget}", limit)
    return Plan(space, iter(systems), total, set(itertools.chain.from_iterable(named)))


def likely_structures(composition: Mapping[int, float], count: int) -> list[Crystal]:
    """Up to `count` structures with the proportions of `composition`, likeliest first.

    There are none if no shipped prototype has those proportions.
    """
    system = tuple(sorted(composition))
    ranking = _shipped_ranking(len(system))
    if ranking is None:
        return []
    ranked = ranking.rank(system)
    wanted = np.array([composition[number] for number in system], dtype=float)
    in_role = wanted[np.searchsorted(system, ranked.numbers)] / wanted.sum()
    sizes = ranking.role_sizes[ranked.prototypes]
    fits = np.isclose(in_role, sizes / sizes.sum(axis=1, keepdims=True)).all(axis=1)
    candidates = _decorated(ranking, ranked, np.flatnonzero(fits)[:count], Counter())
    return [candidate.crystal for candidate in candidates]


def _ranking(prototypes: list[Prototype], roles: int) -> Ranking | None:
    fitting = [each for each in prototypes if len(each.element_counts) == roles]
    return Ranking(fitting, shipped_library().chemistry) if fitting else None


@cache
def _shipped_ranking(roles: int) -> Ranking | None:
    return _ranking(shipped_library().prototypes, roles)


def _decorated(
    ranking: Ranking, ranked: Ranked, rows: np.ndarray, polymorphs: Counter[str]
) -> Iterator[Candidate]:
    """The candidates in these rows of `ranked`. `polymorphs` numbers those of each formula."""
    source = system_name(tuple(ranked.numbers[0].tolist()))
    sizes = ranking.role_sizes[ranked.prototypes[rows]]
    log_volumes = shipped_library().chemistry.log_volumes(ranked.numbers[rows], sizes)
    for row, atoms, log_volume in zip(rows, sizes.tolist(), log_volumes.tolist(), strict=True):
        prototype = ranking.prototypes[ranked.prototypes[row]]
        numbers = ranked.numbers[row]
        formula = write_formula(dict(zip(numbers.tolist(), atoms, strict=True)))
        polymorphs[formula] += 1
        geometry = prototype.geometry
        cell = geometry.cell() * math.exp((log_volume + prototype.log_volume) / 3)
        crystal = Crystal(
            cell,
            geometry.fractions @ cell,
            numbers[geometry.roles],
            id=f"{formula}-{polymorphs[formula]}",
            source=source,
        )
        likelihood = float(ranked.log_likelihoods[row])
        yield Candidate(crystal, prototype.name, prototype.space_group, likelihood)
