"""Candidates from elements alone: the likeliest prototypes of each chemical system or formula."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.searching.candidates import Candidate, System, check_size, system_name
from ase_cgcnn.searching.likelihood import PrototypeRanker, Ranked
from ase_cgcnn.searching.notation import Choices, Formula, whole_formula
from ase_cgcnn.searching.prototypes import MAX_ROLES, Prototype, shipped_library, structure_type

# On validation systems, more found hardly any more stable formulas and put more false ones first.
DEFAULT_BUDGET = 400
# A subsystem is searched as a rival, and has fewer ways to place its elements.
_SUBSYSTEM_BUDGET_DIVISOR = 4
_QUICK_TO_LIST = 50_000  # systems; the size of a larger request is judged without listing them
_NONE_TAKEN = np.empty(0, np.int64)


class SystemSpace:
    """The `Space` of some chemical systems with their subsystems, and of some formulas.

    Attributes:
        notes: For the user: what could not be searched.
    """

    def __init__(
        self,
        systems: list[Choices],
        formulas: list[Formula],
        own: list[Prototype],
        budget: int,
        limit: int,
    ) -> None:
        """`budget` is the most candidates of a system or a formula. The user's `own` prototypes
        have as much again. A search of over `limit` candidates is refused."""
        self._budget = budget
        self._own = {roles: _ranker(own, roles) for roles in range(1, MAX_ROLES + 1)}
        named = _named_systems(systems, budget, limit)
        self._named = set(named)
        self.notes: list[str] = []
        if any(len(system) > MAX_ROLES for system in named):
            self.notes.append(
                f"no prototype has over {MAX_ROLES} elements: only subsystems were searched"
            )
        # The systems that are searched with every formula.
        self._whole = dict.fromkeys(part for each in named for part in (*_parts(each), each))

        self._formulas: dict[System, list[Formula]] = {}
        for formula in formulas:
            if self._count_with(formula):
                self._formulas.setdefault(tuple(dict(formula)), []).append(formula)
            else:
                self.notes.append(_no_prototype(formula))
        if not named and not self._formulas:
            raise CGCNNError(self.notes[0])

        searched = list(self.systems())
        self.elements = set(itertools.chain(*named, *searched))
        self.total = sum(map(self.count, searched))
        check_size(
            self.total, f"{len(searched):,} systems and subsystems, --budget {budget}", limit
        )

    def systems(self) -> Iterator[System]:
        return filter(self.count, self._whole | self._formulas)

    def candidates(self, system: System) -> list[Candidate]:
        candidates: list[Candidate] = []
        formulas = self._formulas.get(system, [])
        for formula in formulas:
            taken = _NONE_TAKEN
            for ranker in self._rankers(len(system)):
                ranked = ranker.for_formula(formula, self._budget, taken)
                candidates += _decorated(ranked, is_named=True)
                taken = ranked.keys
        if system in self._whole:
            taken = _NONE_TAKEN
            for ranker in self._rankers(len(system)):
                ranked = ranker.for_system(system, self._budget_of(system), taken)
                made = _decorated(ranked, system in self._named)
                candidates += (c for c in made if not formulas or _formula_of(c) not in formulas)
                taken = ranked.keys

        polymorphs = Counter[str]()
        for crystal in (candidate.crystal for candidate in candidates):
            polymorphs[crystal.id] += 1
            crystal.id += f"-{polymorphs[crystal.id]}"
        return candidates

    def count(self, system: System) -> int:
        budget = self._budget_of(system)
        whole = sum(min(budget, ranker.distinct) for ranker in self._rankers(len(system)))
        return whole + sum(map(self._count_with, self._formulas.get(system, ())))

    def subsystems(self, system: System) -> list[System]:
        return [part for part in _parts(system) if part in self._whole or part in self._formulas]

    def _budget_of(self, system: System) -> int:
        if system in self._named:
            return self._budget
        return math.ceil(self._budget / _SUBSYSTEM_BUDGET_DIVISOR) if system in self._whole else 0

    def _count_with(self, formula: Formula) -> int:
        rankers = self._rankers(len(formula))
        return sum(min(self._budget, ranker.distinct_with(formula)) for ranker in rankers)

    def _rankers(self, roles: int) -> list[PrototypeRanker]:
        return [ranker for ranker in (self._own.get(roles), _shipped_ranker(roles)) if ranker]


def likely_structures(composition: Mapping[int, float], count: int) -> list[Crystal]:
    """Up to `count` structures with the proportions of `composition`, likeliest first.

    There are none if no shipped prototype has those proportions.
    """
    ranker = _shipped_ranker(len(composition))
    if ranker is None:
        return []
    ranked = ranker.for_formula(whole_formula(composition), count, _NONE_TAKEN)
    return [candidate.crystal for candidate in _decorated(ranked, is_named=True)]


def _named_systems(systems: list[Choices], budget: int, limit: int) -> list[System]:
    """Every combination, once. Far too many are refused before they are listed."""
    combinations = sum(math.prod(map(len, choices)) for choices in systems)
    if combinations > _QUICK_TO_LIST:
        check_size(combinations * budget, f"{combinations:,} systems, --budget {budget}", limit)
    named = dict.fromkeys(
        tuple(sorted(set(numbers)))
        for choices in systems
        for numbers in itertools.product(*choices)
    )
    subsets = sum(math.comb(len(system), MAX_ROLES) for system in named)
    if subsets > _QUICK_TO_LIST:
        each = math.ceil(budget / _SUBSYSTEM_BUDGET_DIVISOR)
        check_size(subsets * each, f"over {subsets:,} subsystems, --budget {budget}", limit)
    return list(named)


def _parts(system: System) -> list[System]:
    """Its subsystems, but for the elements, whose formation energy is 0 by definition."""
    sizes = range(2, min(len(system), MAX_ROLES + 1))
    return [part for size in sizes for part in itertools.combinations(system, size)]


def _no_prototype(formula: Formula) -> str:
    return (
        f"no structure type has the proportions of {write_formula(dict(formula))}. Give a related "
        "crystal as --template, with a --replace such as Sr=Sr0.75Ba0.25, or bring types of your "
        f"own with --prototypes, or search the system {system_name(tuple(dict(formula)))}."
    )


def _formula_of(candidate: Candidate) -> Formula:
    return whole_formula(candidate.crystal.composition())


def _ranker(prototypes: list[Prototype], roles: int) -> PrototypeRanker | None:
    fitting = [each for each in prototypes if len(each.element_counts) == roles]
    return PrototypeRanker(fitting, shipped_library().chemistry) if fitting else None


@cache
def _shipped_ranker(roles: int) -> PrototypeRanker | None:
    return _ranker(shipped_library().prototypes, roles)


def _decorated(ranked: Ranked, is_named: bool) -> Iterator[Candidate]:
    """Each prototype with its elements on it. A crystal's id is its formula."""
    if not ranked.prototypes:
        return
    chemistry = shipped_library().chemistry
    source = system_name(tuple(ranked.numbers[0].tolist()))
    sizes = np.array([prototype.geometry.role_sizes() for prototype in ranked.prototypes])
    log_volumes = chemistry.log_volumes(ranked.numbers, sizes)
    for i, prototype in enumerate(ranked.prototypes):
        numbers = ranked.numbers[i]
        amounts = dict(zip(numbers.tolist(), sizes[i].tolist(), strict=True))
        geometry = prototype.flexibility.fitted(prototype.geometry, chemistry.descriptors[numbers])
        cell = geometry.cell() * math.exp((log_volumes[i] + prototype.log_volume) / 3)
        crystal = Crystal(
            cell,
            geometry.fractions @ cell,
            numbers[geometry.roles],
            id=write_formula(amounts),
            source=source,
        )
        yield Candidate(
            crystal,
            prototype.name,
            structure_type(prototype.common_name, amounts),
            prototype.space_group,
            float(ranked.log_likelihoods[i]),
            is_named,
        )
