"""Candidates from one crystal: its structure, with every combination of other elements."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import Tolerance, align
from ase_cgcnn.matching.symmetry import Cell, find_space_group
from ase_cgcnn.searching.candidates import Candidate, Plan, System, check_size
from ase_cgcnn.searching.prototypes import shipped_library

Combination = tuple[int, ...]  # the element in each role
Pattern = tuple[int, ...]  # for each role, its element's place in the system

_SYMMETRY_TOLERANCE = 0.01  # Å; forgives coordinates that were written with few digits
_EQUAL = Tolerance(length=0.005, cosine=0.005, shift=0.005)  # as strict, for two candidates


@dataclass
class TemplateSpace:
    """The `Space` of a template with k elements, each of which is one role."""

    template: Crystal
    roles: np.ndarray  # (n,) the role of each site
    originals: np.ndarray  # (k,) the template's element in each role
    choices: list[list[int]]  # the elements that each role may hold
    # Symmetry depends only on which roles share an element, so it is found once for each pattern.
    _space_groups: dict[Pattern, int] = field(default_factory=dict)
    _equal: dict[tuple[Pattern, Pattern], bool] = field(default_factory=dict)

    def systems(self) -> Iterator[System]:
        """Each system once, when its first combination comes up."""
        for combination in itertools.product(*self.choices):
            system = _system_of(combination)
            if combination == next(self._combinations(system)):
                yield system

    def candidates(self, system: System) -> list[Candidate]:
        sizes = np.bincount(self.roles)
        chemistry = shipped_library().chemistry
        own_log_volume = chemistry.log_volumes(self.originals, sizes)
        amounts = (sizes // np.gcd.reduce(sizes)).tolist()
        template = self.template
        patterns_by_amounts: dict[bytes, list[Pattern]] = {}
        candidates = []
        for combination in self._combinations(system):
            pattern = tuple(map(system.index, combination))
            earlier = patterns_by_amounts.setdefault(np.bincount(pattern, sizes).tobytes(), [])
            if any(self._are_equal(other, pattern) for other in earlier):
                continue
            earlier.append(pattern)
            numbers = np.array(combination)
            scale = math.exp((chemistry.log_volumes(numbers, sizes) - own_log_volume) / 3)
            crystal = Crystal(
                template.cell * scale,
                template.positions * scale,
                numbers[self.roles],
                id=_role_formula(combination, amounts),
                source=template.source,
            )
            candidates.append(Candidate(crystal, template.id, self._space_group(pattern), 0.0))
        return candidates

    def count(self, system: System) -> int:
        return sum(1 for _ in self._combinations(system))

    def is_named(self, system: System) -> bool:
        return True

    def subsystems(self, system: System) -> list[System]:
        return sorted(set(map(_system_of, self._within(system))) - {system})

    def _within(self, system: System) -> Iterator[Combination]:
        allowed = ([number for number in system if number in role] for role in self.choices)
        return itertools.product(*allowed)

    def _combinations(self, system: System) -> Iterator[Combination]:
        return (each for each in self._within(system) if len(set(each)) == len(system))

    def _cell(self, pattern: Pattern) -> Cell:
        fractions = self.template.positions @ np.linalg.inv(self.template.cell)
        return Cell(self.template.cell, fractions, np.array(pattern)[self.roles])

    def _space_group(self, pattern: Pattern) -> int:
        shared = tuple(map(pattern.index, pattern))  # the same whichever elements are shared
        if shared not in self._space_groups:
            symmetry = find_space_group(self._cell(shared), _SYMMETRY_TOLERANCE)
            self._space_groups[shared] = symmetry.number
        return self._space_groups[shared]

    def _are_equal(self, one: Pattern, other: Pattern) -> bool:
        if (one, other) not in self._equal:
            geometries = [Geometry.of(*self._cell(pattern)) for pattern in (one, other)]
            alignment = align(geometries[0], geometries[1], _EQUAL, keep_roles=True)
            self._equal[one, other] = alignment is not None
        return self._equal[one, other]


def plan_template(template: Crystal, replacements: Mapping[int, list[int]], limit: int) -> Plan:
    """Plan every combination, and refuse more than `limit`. Elements not replaced stay."""
    name = template.source or template.id
    if template.occupancies:
        raise CGCNNError(f"{name}: has partly occupied sites. Give an ordered --template.")
    originals = list(template.composition())
    for number in replacements:
        if number not in originals:
            raise CGCNNError(
                f"--replace {SYMBOLS[number]}=...: {name} has no {SYMBOLS[number]}; it is "
                f"{write_formula(template.composition())}. Replace one of its elements."
            )
    choices = [replacements.get(number, [number]) for number in originals]
    total = math.prod(map(len, choices))
    check_size(total, " × ".join(str(len(role)) for role in choices) + " elements", limit)
    roles = np.array([originals.index(number) for number in template.numbers.tolist()])
    space = TemplateSpace(template, roles, np.array(originals), choices)
    return Plan(space, space.systems(), total, set(itertools.chain.from_iterable(choices)))


def _role_formula(numbers: Iterable[int], amounts: Iterable[int]) -> str:
    """A formula that keeps the order of the roles, so that `SrTiO3` and `TiSrO3` differ."""
    pairs = zip(map(SYMBOLS.__getitem__, numbers), amounts, strict=True)
    return "".join(symbol if amount == 1 else f"{symbol}{amount}" for symbol, amount in pairs)


def _system_of(combination: Combination) -> System:
    return tuple(sorted(set(combination)))
