"""Candidates from one crystal: its structure, with every combination of other elements."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from fractions import Fraction

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, site_name
from ase_cgcnn.crystal.elements import FORMULA_RANK, SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import Tolerance, align
from ase_cgcnn.matching.symmetry import Cell, find_space_group, symmetrised
from ase_cgcnn.searching.candidates import Candidate, System, check_size
from ase_cgcnn.searching.learning import SAME_PARENT
from ase_cgcnn.searching.notation import Filling
from ase_cgcnn.searching.orderings import Shares, orderings_of, smallest_multiple
from ase_cgcnn.searching.prototypes import shipped_library, structure_type

Combination = tuple[Filling, ...]  # what fills each role
Mixing = tuple[Shares, ...]  # a combination without its elements
# A candidate without its elements: its mixing, which of that mixing's orderings it is, and for each
# kind of site its element's place in the system.
Pattern = tuple[Mixing, int, tuple[int, ...]]

DEFAULT_ORDERINGS = 100  # of one composition
_MOST_SITES = 200  # in the cell of an ordering
_SYMMETRY_TOLERANCE = 0.01  # Å; forgives coordinates that were written with few digits
_EQUAL = Tolerance(length=0.005, cosine=0.005, shift=0.005)  # as strict, for two candidates


class TemplateSpace:
    """The `Space` of a template. The sites of each of its k elements are one *role*.

    Attributes:
        notes: For the user: how many orderings there are, and whether any were left out.
    """

    def __init__(
        self, template: Crystal, replacements: Mapping[int, list[Filling]], budget: int, limit: int
    ) -> None:
        """Elements with no replacement stay. `budget` is the most orderings of one composition,
        and a search of over `limit` candidates is refused."""
        _check(template, replacements)
        self._template = template
        self._originals = list(template.composition())
        roles = np.array([self._originals.index(number) for number in template.numbers.tolist()])
        self._sizes: list[int] = np.bincount(roles).tolist()
        self._given = Cell(template.cell, template.fractions(), roles)
        self._primitive = symmetrised(self._given, _SYMMETRY_TOLERANCE)
        self._common_name = _common_name(self._primitive)
        self._choices = [replacements.get(n, [((n, Fraction(1)),)]) for n in self._originals]
        self.elements = {n for role in self._choices for filling in role for n, _ in filling}
        self.notes: list[str] = []
        # Symmetry and equality do not depend on the elements, so they are found once a pattern.
        self._space_groups: dict[Pattern, int] = {}
        self._equal: dict[tuple[Pattern, Pattern], bool] = {}

        sizes = " × ".join(str(len(role)) for role in self._choices)
        check_size(math.prod(map(len, self._choices)), f"{sizes} elements", limit)
        self._cells: dict[Mixing, list[Cell]] = {}
        self.total = 0
        for combination in itertools.product(*self._choices):
            mixing = _mixing_of(combination)
            if mixing not in self._cells:
                self._cells[mixing] = self._orderings(combination, budget)
            self.total += len(self._cells[mixing])
        check_size(self.total, f"{sizes} replacements, in up to {budget} orderings", limit)

    def systems(self) -> Iterator[System]:
        for combination in itertools.product(*self._choices):
            system = _system_of(combination)
            if combination == next(self._combinations(system)):
                yield system

    def candidates(self, system: System) -> list[Candidate]:
        candidates = []
        by_formula: dict[str, list[Pattern]] = {}
        for combination in self._combinations(system):
            mixing = _mixing_of(combination)
            numbers = np.array([number for filling in combination for number, _ in filling])
            places = tuple(map(system.index, numbers.tolist()))
            scale = self._scale(combination, numbers)
            name = self._name(combination)
            cells = self._cells[mixing]
            kind = self._structure_type(combination)
            formula = write_formula(Counter(numbers[cells[0].kinds].tolist()))
            earlier = by_formula.get(formula, [])
            patterns = [(mixing, i, places) for i in range(len(cells))]
            patterns = [p for p in patterns if not any(self._are_equal(q, p) for q in earlier)]
            by_formula[formula] = earlier + patterns
            for pattern in patterns:
                ordering = pattern[1]
                vectors, fractions, kinds = cells[ordering]
                crystal = Crystal(
                    vectors * scale,
                    fractions @ vectors * scale,
                    numbers[kinds],
                    id=f"{name}-{ordering + 1}" if len(cells) > 1 else name,
                    source=self._template.source,
                )
                space_group = self._space_group(pattern)
                candidates.append(Candidate(crystal, self._template.id, kind, space_group, 0.0))
        return candidates

    def count(self, system: System) -> int:
        return sum(len(self._cells[_mixing_of(each)]) for each in self._combinations(system))

    def subsystems(self, system: System) -> list[System]:
        return sorted(set(map(_system_of, self._within(system))) - {system})

    def _within(self, system: System) -> Iterator[Combination]:
        allowed = (
            [filling for filling in role if all(number in system for number, _ in filling)]
            for role in self._choices
        )
        return itertools.product(*allowed)

    def _combinations(self, system: System) -> Iterator[Combination]:
        return (each for each in self._within(system) if _system_of(each) == system)

    def _orderings(self, combination: Combination, budget: int) -> list[Cell]:
        mixing = _mixing_of(combination)
        if all(shares == (1,) for shares in mixing):
            return [self._given]
        primitive = self._primitive
        sites = len(primitive.kinds) * smallest_multiple(primitive, mixing)
        name = self._name(combination)
        if sites > _MOST_SITES:
            raise CGCNNError(
                f"--replace: {name} needs a cell of {sites:,} sites, and the limit is "
                f"{_MOST_SITES}. Give simpler shares, such as 0.25 or 0.125."
            )
        cells, is_complete = orderings_of(primitive, mixing, budget, _SYMMETRY_TOLERANCE)
        where = f"in the smallest cells, of {len(cells[0].kinds)} atoms"
        if is_complete:
            self.notes.append(f"{name}: all distinct orderings {where}, were tried: {len(cells)}")
        else:
            self.notes.append(
                f"{name}: only {len(cells)} of its orderings {where}, were tried; --budget N "
                "raises that limit"
            )
        return cells

    def _scale(self, combination: Combination, numbers: np.ndarray) -> float:
        """For lengths, to give the volume that is usual for the new elements, vacancies apart."""
        sizes = self._sizes
        amounts = [
            float(size * share / sum(shares))
            for size, shares in zip(sizes, _mixing_of(combination), strict=True)
            for share in shares
        ]
        chemistry = shipped_library().chemistry
        new = chemistry.log_volumes(numbers, np.array(amounts))
        old = chemistry.log_volumes(np.array(self._originals), np.array(sizes))
        return math.exp((new - old) / 3)

    def _name(self, combination: Combination) -> str:
        """A formula that keeps the order of the roles, so that `SrTiO3` and `TiSrO3` differ."""
        sizes = self._sizes
        terms = []
        for size, filling in zip(sizes, combination, strict=True):
            largest_first = sorted(filling, key=lambda part: (-part[1], FORMULA_RANK[part[0]]))
            atoms = size // math.gcd(*sizes)
            terms.append(site_name({n: float(atoms * share) for n, share in largest_first}))
        return "".join(terms)

    def _structure_type(self, combination: Combination) -> str:
        """The template's, unless two roles have become one."""
        main = [max(filling, key=lambda part: part[1])[0] for filling in combination]
        amounts = dict(zip(main, self._sizes, strict=True))
        return structure_type(self._common_name, amounts) if len(amounts) == len(main) else ""

    def _cell(self, pattern: Pattern) -> Cell:
        mixing, ordering, places = pattern
        cell = self._cells[mixing][ordering]
        return cell._replace(kinds=np.array(places)[cell.kinds])

    def _space_group(self, pattern: Pattern) -> int:
        mixing, ordering, places = pattern
        shared = (mixing, ordering, tuple(map(places.index, places)))  # whichever are shared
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


def _check(template: Crystal, replacements: Mapping[int, list[Filling]]) -> None:
    name = template.source or template.id
    if template.occupancies:
        raise CGCNNError(f"{name}: has partly occupied sites. Give an ordered --template.")
    composition = template.composition()
    for number in replacements:
        if number not in composition:
            raise CGCNNError(
                f"--replace {SYMBOLS[number]}=...: {name} has no {SYMBOLS[number]}; it is "
                f"{write_formula(composition)}. Replace one of its elements."
            )


def _common_name(primitive: Cell) -> str:
    """That of the named prototype which it matches, or else empty."""
    space_group = find_space_group(primitive, _SYMMETRY_TOLERANCE).number
    geometry = Geometry.of(*primitive)
    for each in shipped_library().prototypes:
        could_be = each.common_name and each.space_group == space_group
        if could_be and align(each.geometry, geometry, SAME_PARENT, closest=False):
            return each.common_name
    return ""


def _mixing_of(combination: Combination) -> Mixing:
    return tuple(tuple(share for _, share in filling) for filling in combination)


def _system_of(combination: Combination) -> System:
    return tuple(sorted({number for filling in combination for number, _ in filling}))
