"""Crystals to prototypes: group them by structure type, and fit each group's shape."""

import math
import string
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS, FORMULA_RANK
from ase_cgcnn.matching.geometry import Geometry, unit_metric
from ase_cgcnn.matching.overlay import Alignment, Tolerance, align
from ase_cgcnn.matching.symmetry import (
    Cell,
    SpaceGroup,
    find_space_group,
    lattice_operations,
    symmetrised,
)
from ase_cgcnn.searching.chemistry import Chemistry
from ase_cgcnn.searching.prototypes import Prototype, placings
from ase_cgcnn.searching.shapes import Flexibility, fit_shape, rigid

# Crystals this close are averaged: the mean is a fair start for relaxing any of them.
SAME_TYPE = Tolerance(length=0.1, cosine=0.08, shift=0.15)
# Prototypes this close have one parent. It is about pymatgen's default for "equal", with angles
# just strict enough to tell fcc from bcc.
SAME_PARENT = Tolerance(length=0.21, cosine=0.075, shift=0.31)
# The most that a crystal may differ from a type, if the type's shape is to be fitted to it.
RELATED = Tolerance(length=0.25, cosine=0.15, shift=0.35)
CRYSTAL_SYMMETRY_TOLERANCE = 0.1  # Å, as in the Materials Project
# About the same for a geometry, whose unit is the cube root of the volume per atom.
_SYMMETRY_TOLERANCE = 0.04
_EXACT = 1e-4
_INDISTINGUISHABLE = Tolerance(length=0.01, cosine=0.01, shift=0.01)


class Example(NamedTuple):
    """A crystal that a prototype is learned from."""

    crystal: Crystal
    space_group: int
    weight: float = 1.0  # how much it says about which elements like its type; from 0 to 1
    is_relaxed: bool = True  # else its shape says nothing about its elements


class Placed(NamedTuple):
    """An example, laid on its group's geometry."""

    example: Example
    numbers: np.ndarray  # (k,) the element in each role


@dataclass(eq=False)
class Group:
    """Crystals of one structure type."""

    geometry: Geometry  # their mean
    members: list[Placed]
    varied: bool = False  # whether they differ in more than their elements and their size


class Grouping:
    """Sorts ordered crystals into groups. Only those of one space group are compared."""

    def __init__(self, tolerance: Tolerance = SAME_TYPE, groups: Iterable[Group] = ()) -> None:
        """Starts with these `groups`, which then grow."""
        self._tolerance = tolerance
        # By space group and role sizes; the largest group first, as it is the likeliest to match.
        self._groups: dict[tuple[float, ...], list[Group]] = defaultdict(list)
        for group in sorted(groups, key=_size, reverse=True):
            self._rivals(group.members[0].example).append(group)

    def add(self, example: Example) -> None:
        """Put it into the first group that it matches, or else into a new one."""
        if not self.join(example):
            numbers = np.unique(example.crystal.numbers)
            geometry = _geometry_of(example.crystal, numbers)
            self._rivals(example).append(Group(geometry, [Placed(example, numbers)]))

    def join(self, example: Example) -> bool:
        """Put it into the first group that it matches. Returns whether there is one."""
        groups = self._rivals(example)
        if not groups:
            return False
        numbers = np.unique(example.crystal.numbers)
        geometry = _geometry_of(example.crystal, numbers)
        for place, group in enumerate(groups):
            if alignment := align(group.geometry, geometry, self._tolerance):
                group.members.append(Placed(example, numbers[alignment.roles]))
                _update_mean(group, alignment)
                if place and len(group.members) > len(groups[place - 1].members):
                    groups.sort(key=_size, reverse=True)
                return True
        return False

    def groups(self) -> list[Group]:
        """All groups, the largest first."""
        every = (group for groups in self._groups.values() for group in groups)
        return sorted(every, key=_size, reverse=True)

    def _rivals(self, example: Example) -> list[Group]:
        return self._groups[example.space_group, *sorted(example.crystal.composition().values())]


def space_group_of(crystal: Crystal) -> int:
    """Its number, for an `Example`."""
    cell = Cell(crystal.cell, crystal.fractions(), crystal.numbers)
    return find_space_group(cell, CRYSTAL_SYMMETRY_TOLERANCE).number


def prototypes_of(
    groups: Iterable[Group], chemistry: Chemistry, known: Sequence[Prototype] = ()
) -> dict[Group, Prototype]:
    """The prototypes of these groups. Each takes a `known` one as its parent, if it can."""
    parents: dict[tuple[int, ...], list[Prototype]] = defaultdict(list)
    parent_count = 0
    for prototype in known:
        if prototype.parent == parent_count:
            parents[_sorted_sizes(prototype.geometry)].append(prototype)
            parent_count += 1

    symmetries = _symmetrised(groups)
    names = _names(symmetries)
    prototypes = {}
    # The most symmetric come first and become parents. A distorted parent that lay between two
    # symmetric types, such as fcc and bcc, would claim them both.
    for group in sorted(names, key=lambda group: -lattice_operations(symmetries[group].number)):
        similar = parents[_sorted_sizes(group.geometry)]
        parent, order = _parent_of(group.geometry, similar)
        geometry = _with_roles_in_order(group.geometry, order)
        first_equal = parent.first_equal if parent else _first_equal(geometry)
        members = _metals_first(group.members, order, _exact_swaps(geometry, first_equal))
        geometry, flexibility = _shape_of(geometry, members, chemistry)
        prototypes[group] = Prototype(
            name=names[group],
            common_name="",
            space_group=symmetries[group].number,
            geometry=geometry,
            flexibility=flexibility,
            element_counts=element_counts(members),
            log_volume=_excess_log_volume(geometry, members, chemistry),
            parent=parent.parent if parent else parent_count,
            first_equal=first_equal,
        )
        group.members = members
        if parent is None:
            similar.append(prototypes[group])
            parent_count += 1
    return prototypes


def element_counts(members: list[Placed]) -> np.ndarray:
    """`Prototype.element_counts`. A compound counts once, with its largest weight."""
    by_weight = sorted(members, key=lambda member: member.example.weight)
    weights = {tuple(member.numbers.tolist()): member.example.weight for member in by_weight}
    roles = len(members[0].numbers)
    counts = np.zeros((roles, ELEMENTS))
    for compound, weight in weights.items():
        counts[np.arange(roles), compound] += weight
    return counts


def log_volume_of(crystal: Crystal) -> float:
    """ln of the volume per atom in Å³."""
    return math.log(abs(np.linalg.det(crystal.cell)) / len(crystal.numbers))


def _excess_log_volume(geometry: Geometry, members: list[Placed], chemistry: Chemistry) -> float:
    members = [member for member in members if member.example.is_relaxed] or members
    numbers = np.array([member.numbers for member in members])
    usual = chemistry.log_volumes(numbers, geometry.role_sizes())
    return float(np.mean([log_volume_of(member.example.crystal) for member in members] - usual))


def _shape_of(
    geometry: Geometry, members: list[Placed], chemistry: Chemistry
) -> tuple[Geometry, Flexibility]:
    """Fitted to the relaxed members, if there are several."""
    alignments, numbers = _relaxed_on(geometry, members)
    if len(alignments) < 2:
        return geometry, rigid(geometry, chemistry.descriptors[members[0].numbers].size)
    return fit_shape(geometry, alignments, chemistry.descriptors[np.array(numbers)])


def _relaxed_mean(group: Group) -> Geometry:
    """The shape that will be fitted. Unrelaxed members may hide some of its symmetry."""
    mean = group.geometry
    if all(member.example.is_relaxed for member in group.members):
        return mean
    alignments, _ = _relaxed_on(mean, group.members)
    if len(alignments) < 2:
        return mean
    metric = unit_metric(np.mean([each.metric for each in alignments], axis=0), len(mean.roles))
    shifts = np.mean([each.shifts for each in alignments], axis=0)
    return Geometry(metric, mean.fractions + shifts, mean.roles)


def _relaxed_on(
    geometry: Geometry, members: list[Placed]
) -> tuple[list[Alignment], list[np.ndarray]]:
    """The relaxed members that can be laid on it, and the element in each of their roles."""
    alignments = []
    numbers = []
    for member in members:
        if member.example.is_relaxed:
            own = _geometry_of(member.example.crystal, member.numbers)
            if alignment := align(geometry, own, RELATED, keep_roles=True):
                alignments.append(alignment)
                numbers.append(member.numbers)
    return alignments, numbers


def _geometry_of(crystal: Crystal, numbers: np.ndarray) -> Geometry:
    """With a role for each of `numbers`, in their order."""
    roles = (crystal.numbers[:, None] == numbers).argmax(axis=1)
    return Geometry.of(crystal.cell, crystal.fractions(), roles)


def _symmetrised(groups: Iterable[Group]) -> dict[Group, SpaceGroup]:
    """Groups with primitive cells and exact symmetry. Those that then coincide become one."""
    symmetries = {}
    rivals: dict[tuple[int, ...], list[Group]] = defaultdict(list)
    for group in sorted(groups, key=_size, reverse=True):
        geometry = Geometry.of(*symmetrised(_cell_of(_relaxed_mean(group)), _SYMMETRY_TOLERANCE))
        symmetry = find_space_group(_cell_of(geometry), _EXACT)
        earlier = rivals[symmetry.number, *_sorted_sizes(geometry)]
        for other in earlier:
            if alignment := align(other.geometry, geometry, SAME_TYPE):
                other.members += [
                    Placed(example, numbers[alignment.roles]) for example, numbers in group.members
                ]
                break
        else:
            earlier.append(Group(geometry, list(group.members)))
            symmetries[earlier[-1]] = symmetry
    return symmetries


def _names(symmetries: dict[Group, SpaceGroup]) -> dict[Group, str]:
    """Such as `ABC3_cP5_221`, the largest group first. A repeated name gets `-2`, `-3` ..."""
    names = {}
    counts = Counter[str]()
    for group in sorted(symmetries, key=_size, reverse=True):
        symmetry = symmetries[group]
        pearson = symmetry.pearson_symbol(len(group.geometry.roles))
        name = f"{_anonymous_formula(group.geometry)}_{pearson}_{symmetry.number}"
        counts[name] += 1
        names[group] = name if counts[name] == 1 else f"{name}-{counts[name]}"
    return names


def _size(group: Group) -> int:
    return len(group.members)


def _sorted_sizes(geometry: Geometry) -> tuple[int, ...]:
    return tuple(sorted(geometry.role_sizes().tolist()))


def _cell_of(geometry: Geometry) -> Cell:
    return Cell(geometry.cell(), geometry.fractions, geometry.roles)


def _update_mean(group: Group, newest: Alignment) -> None:
    mean = group.geometry
    weight = 1 / len(group.members)
    change = newest.metric - mean.metric
    if max(np.abs(change).max(), np.abs(newest.shifts).max()) > _EXACT:
        group.varied = True
    mean.metric = unit_metric(mean.metric + weight * change, len(mean.roles))
    mean.fractions += weight * newest.shifts


def _parent_of(geometry: Geometry, parents: list[Prototype]) -> tuple[Prototype | None, np.ndarray]:
    """The first of these that it is a distortion of, if any, and the order for its roles."""
    for parent in parents:
        if alignment := align(parent.geometry, geometry, SAME_PARENT):
            return parent, alignment.roles
    return None, np.argsort(geometry.role_sizes(), kind="stable")


def _with_roles_in_order(geometry: Geometry, order: np.ndarray) -> Geometry:
    roles = np.argsort(order)[geometry.roles]
    by_role = np.argsort(roles, kind="stable")
    return Geometry(geometry.metric, geometry.fractions[by_role] % 1, roles[by_role])


def _first_equal(geometry: Geometry) -> np.ndarray:
    """`Prototype.first_equal`. In rock salt, for one, the two elements can change places."""
    sizes = geometry.role_sizes()
    options = placings(len(sizes))
    row_of = {tuple(placing): row for row, placing in enumerate(options.tolist())}
    first_equal = np.arange(len(options))
    for swap in options[1:]:
        if np.array_equal(sizes[swap], sizes) and _can_swap(geometry, swap, SAME_PARENT):
            for row, placing in enumerate(options[:, swap].tolist()):
                pair = first_equal[[row, row_of[tuple(placing)]]]
                first_equal[first_equal == pair.max()] = pair.min()
    return first_equal


def _can_swap(geometry: Geometry, swap: np.ndarray, tolerance: Tolerance) -> bool:
    swapped = Geometry(geometry.metric, geometry.fractions, swap[geometry.roles])
    return align(geometry, swapped, tolerance, keep_roles=True, closest=False) is not None


def _exact_swaps(geometry: Geometry, first_equal: np.ndarray) -> np.ndarray:
    """(s, k) the orders of the roles that leave this very geometry as it is."""
    unchanged, *near = placings(len(geometry.role_sizes()))[first_equal == 0]
    return np.array([unchanged, *(s for s in near if _can_swap(geometry, s, _INDISTINGUISHABLE))])


def _metals_first(members: list[Placed], order: np.ndarray, swaps: np.ndarray) -> list[Placed]:
    """The members with their roles in this `order`.

    Of roles that can change places, the first is given the more metallic element. Else each of
    them would seem to hold cations and anions alike.
    """

    def ranks(numbers: np.ndarray) -> list[tuple[int, int, int]]:
        return [FORMULA_RANK[number] for number in numbers.tolist()]

    return [Placed(example, min(numbers[order][swaps], key=ranks)) for example, numbers in members]


def _anonymous_formula(geometry: Geometry) -> str:
    sizes = np.sort(geometry.role_sizes())
    amounts = (sizes // np.gcd.reduce(sizes)).tolist()
    letters = zip(string.ascii_uppercase, amounts, strict=False)
    return "".join(letter if amount == 1 else f"{letter}{amount}" for letter, amount in letters)
