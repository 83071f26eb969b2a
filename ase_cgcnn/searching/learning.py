"""Crystals to prototypes: group them by structure type, and keep each group's mean."""

import string
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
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

# Crystals this close are averaged: the mean is a fair start for relaxing any of them.
SAME_TYPE = Tolerance(length=0.1, cosine=0.08, shift=0.15)
# Prototypes this close are one family. It is about pymatgen's default for "equal", with angles
# just strict enough to tell fcc from bcc.
SAME_FAMILY = Tolerance(length=0.21, cosine=0.075, shift=0.31)
CRYSTAL_SYMMETRY_TOLERANCE = 0.1  # Å, as in the Materials Project
# About the same for a geometry, whose unit is the cube root of the volume per atom.
_SYMMETRY_TOLERANCE = 0.04
_EXACT = 1e-4


class Member(NamedTuple):
    """What is kept of one crystal."""

    numbers: np.ndarray  # the element in each role
    volume: float  # Å³ per atom


@dataclass(eq=False)
class Group:
    """Crystals of one structure type."""

    geometry: Geometry  # their mean
    first_id: str
    members: list[Member] = field(default_factory=list)
    varied: bool = False  # whether they differ in more than their elements and their size


class Grouping:
    """Sorts crystals into groups, one crystal at a time."""

    def __init__(self) -> None:
        # By space group and role sizes; the largest group first, as it is the likeliest to match.
        self._groups: dict[tuple[int, ...], list[Group]] = defaultdict(list)

    def add(self, crystal: Crystal, space_group: int) -> Group:
        """Put an ordered crystal into the first group that it matches, or else into a new one.

        It is compared only with crystals that came with the same `space_group`.
        """
        numbers, roles = np.unique(crystal.numbers, return_inverse=True)
        fractions = crystal.positions @ np.linalg.inv(crystal.cell)
        geometry = Geometry.of(crystal.cell, fractions, roles)
        volume = abs(np.linalg.det(crystal.cell)) / len(roles)
        groups = self._groups[space_group, *_sorted_sizes(geometry)]
        for place, group in enumerate(groups):
            if alignment := align(group.geometry, geometry, SAME_TYPE):
                group.members.append(Member(numbers[alignment.roles], volume))
                _update_mean(group, alignment)
                if place and len(group.members) > len(groups[place - 1].members):
                    groups.sort(key=_size, reverse=True)
                return group
        groups.append(Group(geometry, crystal.id, [Member(numbers, volume)]))
        return groups[-1]

    def groups(self) -> list[Group]:
        """All groups, the largest first."""
        every = (group for groups in self._groups.values() for group in groups)
        return sorted(every, key=_size, reverse=True)


def space_group_of(crystal: Crystal) -> int:
    """Its number, for `Grouping.add`."""
    cell = Cell(crystal.cell, crystal.positions @ np.linalg.inv(crystal.cell), crystal.numbers)
    return find_space_group(cell, CRYSTAL_SYMMETRY_TOLERANCE).number


def prototypes_of(
    groups: Iterable[Group], chemistry: Chemistry, known: Sequence[Prototype] = ()
) -> dict[Group, Prototype]:
    """The prototypes of these groups. Each joins the family of a `known` one, if it can."""
    heads: dict[tuple[int, ...], list[Prototype]] = defaultdict(list)
    families = 0
    for prototype in known:
        if prototype.family == families:  # families are numbered as they first appear
            heads[_sorted_sizes(prototype.geometry)].append(prototype)
            families += 1

    symmetries = _symmetrised(groups)
    names = _names(symmetries)
    prototypes = {}
    # A family's head is its most symmetric member. A distorted head that lay between two
    # symmetric types, such as fcc and bcc, would make them one family.
    for group in sorted(names, key=lambda group: -lattice_operations(symmetries[group].number)):
        similar = heads[_sorted_sizes(group.geometry)]
        head, order = _family_of(group.geometry, similar)
        geometry = _with_roles_in_order(group.geometry, order)
        first_equal = head.first_equal if head else _first_equal(geometry)
        numbers = np.array([member.numbers[order] for member in group.members])
        volumes = np.array([member.volume for member in group.members])
        usual = chemistry.log_volumes(numbers, geometry.role_sizes())
        prototypes[group] = Prototype(
            name=names[group],
            space_group=symmetries[group].number,
            geometry=geometry,
            element_counts=_element_counts(numbers, first_equal),
            log_volume=float(np.mean(np.log(volumes) - usual)),
            family=head.family if head else families,
            first_equal=first_equal,
        )
        if head is None:
            similar.append(prototypes[group])
            families += 1
    return prototypes


def _symmetrised(groups: Iterable[Group]) -> dict[Group, SpaceGroup]:
    """Groups with primitive cells and exact symmetry. Those that then coincide become one."""
    symmetries = {}
    rivals: dict[tuple[int, ...], list[Group]] = defaultdict(list)
    for group in sorted(groups, key=_size, reverse=True):
        geometry = Geometry.of(*symmetrised(_cell_of(group.geometry), _SYMMETRY_TOLERANCE))
        symmetry = find_space_group(_cell_of(geometry), _EXACT)
        earlier = rivals[symmetry.number, *_sorted_sizes(geometry)]
        for other in earlier:
            if alignment := align(other.geometry, geometry, SAME_TYPE):
                other.members += [
                    Member(member.numbers[alignment.roles], member.volume)
                    for member in group.members
                ]
                break
        else:
            earlier.append(Group(geometry, group.first_id, list(group.members)))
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


def _family_of(geometry: Geometry, heads: list[Prototype]) -> tuple[Prototype | None, np.ndarray]:
    """The first prototype of its family, if there is one yet, and the order for its roles."""
    for head in heads:
        if alignment := align(head.geometry, geometry, SAME_FAMILY):
            return head, alignment.roles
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
        if not np.array_equal(sizes[swap], sizes):
            continue
        swapped = Geometry(geometry.metric, geometry.fractions, swap[geometry.roles])
        if align(geometry, swapped, SAME_FAMILY, keep_roles=True):
            for row, placing in enumerate(options[:, swap].tolist()):
                pair = first_equal[[row, row_of[tuple(placing)]]]
                first_equal[first_equal == pair.max()] = pair.min()
    return first_equal


def _element_counts(numbers: np.ndarray, first_equal: np.ndarray) -> np.ndarray:
    """Count the (members, k) elements by role, each compound once.

    Of roles that can change places, the first is given the more metallic element. Else each of
    them would seem to hold cations and anions alike.
    """
    roles = numbers.shape[1]
    swaps = placings(roles)[first_equal == 0]
    compounds = {
        tuple(min(member[swaps].tolist(), key=lambda placed: [FORMULA_RANK[n] for n in placed]))
        for member in numbers
    }
    counts = np.zeros((roles, ELEMENTS), np.int64)
    for compound in compounds:
        counts[np.arange(roles), compound] += 1
    return counts


def _anonymous_formula(geometry: Geometry) -> str:
    sizes = np.sort(geometry.role_sizes())
    amounts = (sizes // np.gcd.reduce(sizes)).tolist()
    letters = zip(string.ascii_uppercase, amounts, strict=False)
    return "".join(letter if amount == 1 else f"{letter}{amount}" for letter, amount in letters)
