"""The distinct ways to share the sites of a crystal among several elements, in the smallest cells.

The supercells are listed by their Hermite normal forms, as by Hart and Forcade, Phys. Rev. B 77,
224115 (2008). bsym then finds the arrangements in each that symmetry does not make equal.
"""

import itertools
import math
import random
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ase_cgcnn.matching.symmetry import Cell, reduced_cell, symmetry_operations

Shares = tuple[Fraction, ...]  # of the sites of one kind; what is left of 1 is vacant

_VACANT = -1
_MOST_ARRANGEMENTS = 20_000  # in one supercell; of more, some are drawn at random
_DRAWS_AN_ORDERING = 2


class Enumeration(NamedTuple):
    """The `kinds` of each cell number the shares, through all the original kinds in turn."""

    cells: list[Cell]
    is_complete: bool


def smallest_multiple(cell: Cell, shares: Sequence[Shares]) -> int:
    """How many cells it takes for every share to be a whole number of sites."""
    sizes = np.bincount(cell.kinds).tolist()
    amounts = (size * share for size, own in zip(sizes, shares, strict=True) for share in own)
    return math.lcm(*(amount.denominator for amount in amounts))


def orderings_of(cell: Cell, shares: Sequence[Shares], limit: int, tolerance: float) -> Enumeration:
    """Enumerate them, the most compact supercell first and in each the most symmetric first.

    Args:
        cell: A primitive cell, whose kinds of site are numbered from 0.
        shares: For each kind, the shares of the elements that are to fill it.
        limit: The most orderings that are wanted.
        tolerance: In Å, for finding the symmetry.
    """
    cells: list[Cell] = []
    is_complete = True
    for supercell in _supercells(cell, smallest_multiple(cell, shares), tolerance):
        arrangements, has_all = _arrangements(supercell, shares, limit, tolerance)
        is_complete &= has_all
        for kinds in arrangements:
            if len(cells) == limit:
                return Enumeration(cells, is_complete=False)
            filled = np.argsort(kinds, kind="stable")[np.count_nonzero(kinds == _VACANT) :]
            cells.append(Cell(supercell.vectors, supercell.fractions[filled], kinds[filled]))
    return Enumeration(cells, is_complete)


def _supercells(cell: Cell, multiple: int, tolerance: float) -> Iterator[Cell]:
    """Those of `multiple` cells that differ by more than a symmetry, the most compact first."""
    rotations, _ = symmetry_operations(cell, tolerance)
    forms = list(_hermite_normal_forms(multiple))
    lattices = [reduced_cell(form @ cell.vectors) for form in forms]
    seen = np.empty((0, 3, 3))  # the inverses of the forms so far
    for i in np.argsort([np.square(vectors).sum().round(6) for vectors in lattices], kind="stable"):
        # Two forms give one lattice if each is a whole-number combination of the other's rows.
        combinations = (forms[i] @ rotations.transpose(0, 2, 1))[:, None] @ seen
        if np.isclose(combinations, np.rint(combinations)).all(axis=(2, 3)).any():
            continue
        seen = np.concatenate([seen, np.linalg.inv(forms[i])[None]])
        origins = np.array(list(np.ndindex(*np.diag(forms[i]))))
        positions = (cell.fractions[:, None] + origins).reshape(-1, 3) @ cell.vectors
        fractions = positions @ np.linalg.inv(lattices[i]) % 1
        yield Cell(lattices[i], fractions, cell.kinds.repeat(multiple))


def _hermite_normal_forms(determinant: int) -> Iterator[np.ndarray]:
    """One (3, 3) matrix for each superlattice, whose rows are its vectors in the cell's."""
    for a, b in itertools.product(range(1, determinant + 1), repeat=2):
        c, remainder = divmod(determinant, a * b)
        if not remainder:
            for x, y, z in itertools.product(range(b), range(c), range(c)):
                yield np.array([[a, x, y], [0, b, z], [0, 0, c]])


def _arrangements(
    supercell: Cell, shares: Sequence[Shares], limit: int, tolerance: float
) -> tuple[list[np.ndarray], bool]:
    """The new kind of every site in each distinct arrangement, and whether those are all."""
    from bsym import ConfigurationSpace, SymmetryGroup, SymmetryOperation
    from bsym.permutations import number_of_unique_permutations, unique_permutations

    kinds = np.full(len(supercell.kinds), _VACANT)
    mixed = []  # the sites of each old kind that has several new ones
    new_kinds = itertools.count()
    for kind, own in enumerate(shares):
        sites = np.flatnonzero(supercell.kinds == kind)
        atoms = np.repeat([next(new_kinds) for _ in own], [int(len(sites) * s) for s in own])
        kinds[sites[: len(atoms)]] = atoms
        if own != (1,):
            mixed.append(sites)

    contents = [kinds[sites].tolist() for sites in mixed]
    has_all = math.prod(map(number_of_unique_permutations, contents)) <= _MOST_ARRANGEMENTS
    tried: Iterable[Sequence[tuple[int, ...]]]
    if has_all:
        tried = itertools.product(*map(unique_permutations, contents))
    else:
        draw = random.Random(0).sample
        draws = range(_DRAWS_AN_ORDERING * limit)
        tried = ([tuple(draw(atoms, len(atoms))) for atoms in contents] for _ in draws)

    free = np.concatenate(mixed)
    place = np.zeros(len(kinds), np.int64)
    place[free] = np.arange(len(free))
    images = np.unique(place[symmetry_operations(supercell, tolerance)[1][:, free]], axis=0)
    operations = [SymmetryOperation.from_vector(image, count_from_zero=True) for image in images]
    space = ConfigurationSpace(free.tolist(), SymmetryGroup(operations))
    distinct = space.enumerate_configurations(sum(parts, ()) for parts in tried)

    arrangements = []
    for configuration in sorted(distinct, key=lambda configuration: configuration.count):
        kinds[free] = configuration.tolist()
        arrangements.append(kinds.copy())
    return arrangements, has_all
