"""The few questions that are put to spglib."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class _CrystalFamily(NamedTuple):
    last_space_group: int
    letter: str  # in a Pearson symbol
    operations: int  # in the point group of its most symmetric lattice


_CRYSTAL_FAMILIES = (
    _CrystalFamily(2, "a", 2),
    _CrystalFamily(15, "m", 4),
    _CrystalFamily(74, "o", 8),
    _CrystalFamily(142, "t", 16),
    _CrystalFamily(194, "h", 24),
    _CrystalFamily(230, "c", 48),
)
_HALL_SETTINGS = 530
_LATTICE_POINTS = {"P": 1, "R": 1, "A": 2, "C": 2, "I": 2, "F": 4}


class Cell(NamedTuple):
    """A crystal as spglib takes and gives it."""

    vectors: np.ndarray  # (3, 3), one a row
    fractions: np.ndarray  # (n, 3)
    kinds: np.ndarray  # (n,) whole numbers, equal for equal atoms


class SpaceGroup(NamedTuple):
    number: int
    symbol: str  # Hermann-Mauguin, short

    def pearson_symbol(self, primitive_atoms: int) -> str:
        """Such as `cF8` for rock salt. A rhombohedral cell is counted as the primitive one."""
        family = _crystal_family(self.number).letter
        centring = self.symbol[0]
        atoms = primitive_atoms * _LATTICE_POINTS[centring]
        return f"{family}{centring.replace('A', 'C')}{atoms}"


def lattice_operations(space_group: int) -> int:
    """How symmetric the lattice is, from 2 for triclinic to 48 for cubic."""
    return _crystal_family(space_group).operations


def find_space_group(cell: Cell, tolerance: float) -> SpaceGroup:
    """P1 if no symmetry can be found. `tolerance` is a length, in the unit of the cell."""
    import spglib

    dataset = _ask(spglib.get_symmetry_dataset, cell, symprec=tolerance)
    return SpaceGroup(dataset.number, dataset.international) if dataset else SpaceGroup(1, "P1")


@cache
def space_group_symbols() -> dict[int, str]:
    """The short Hermann-Mauguin symbol of each number's standard setting, such as `P6_3/mmc`."""
    import spglib

    symbols: dict[int, str] = {}
    for setting in range(1, _HALL_SETTINGS + 1):
        group = _ask(spglib.get_spacegroup_type, setting)
        symbols.setdefault(group.number, group.international_short)
    return symbols


def symmetrised(cell: Cell, tolerance: float) -> Cell:
    """The primitive cell, with every symmetry that holds within `tolerance` made exact."""
    import spglib

    standard = _ask(spglib.standardize_cell, cell, to_primitive=True, symprec=tolerance)
    return Cell(*standard) if standard else cell


def symmetry_operations(cell: Cell, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """(S, 3, 3) rotations of fractional coordinates, and (S, n) the site that each site goes to."""
    import spglib

    found = _ask(spglib.get_symmetry, cell, symprec=tolerance)
    if not found:
        return np.eye(3, dtype=np.int64)[None], np.arange(len(cell.kinds))[None]
    images = []
    for rotation, translation in zip(found["rotations"], found["translations"], strict=True):
        steps = (cell.fractions @ rotation.T + translation)[:, None] - cell.fractions
        images.append(np.square((steps - np.rint(steps)) @ cell.vectors).sum(axis=2).argmin(axis=1))
    return found["rotations"], np.array(images)


def reduced_cell(vectors: np.ndarray) -> np.ndarray:
    """The same lattice, described by its shortest vectors."""
    import spglib

    reduced = _ask(spglib.delaunay_reduce, vectors)
    return vectors if reduced is None else reduced


def _crystal_family(space_group: int) -> _CrystalFamily:
    return next(family for family in _CRYSTAL_FAMILIES if space_group <= family.last_space_group)


def _ask(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """None on failure, which spglib's versions report by None, a warning or an exception."""
    import spglib

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return function(*arguments, **options)
        except spglib.SpglibError:
            return None
