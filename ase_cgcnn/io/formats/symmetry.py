"""From the sites that a file lists to all the sites of the cell, for given operators."""

import math
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.operators import applied
from ase_cgcnn.runtime.limits import MAX_ATOMS

NEARLY_FULL = 0.01  # how far from 1 a rounded occupancy times a site's order may be
MORE_THAN_FULL = 1.05  # occupancies that add up to more cannot all be meant

_TYPED = 2.1e-3  # in fractions of the cell: what typing 0.333 for 1/3 can do
_TYPED_LENGTH = 0.1  # Å; the cap on that in a large cell
_TOO_NEAR_TO_BE_TWO = 0.25  # Å between images that cannot all be occupied
_FARTHEST_CELL = 1e3  # a fractional coordinate beyond this is no position
# Images that coincide are found by rounding to a grid of 2**14 steps along each vector. The
# offset keeps simple fractions, where special positions lie, away from the edges of its steps.
_GRID_BITS = 14
_GRID_OFFSET = 0.3183
# Up to this many points, comparing all pairs takes milliseconds. Importing a tree takes 0.3 s.
_MOST_FOR_ALL_PAIRS = 1200


@dataclass(slots=True)
class AsymmetricUnit:
    """The n rows that a file lists. A shared site has a row for each element.

    Attributes:
        names: The rows' labels, which tell a repeated row from a second occupant.
        numbers: Their atomic numbers.
        fractions: (n, 3) positions, in fractions of the cell.
        occupancies: Their occupancies.
    """

    names: list[str]
    numbers: list[int]
    fractions: np.ndarray
    occupancies: list[float]


@dataclass(slots=True)
class _Images:
    """The m distinct images of an asymmetric unit's rows."""

    fractions: np.ndarray  # (m, 3)
    rows: np.ndarray  # (m,) the row that each comes from


def expand(
    unit: AsymmetricUnit, operators: np.ndarray, cell: np.ndarray, *, add_up: bool = True
) -> Crystal:
    """The whole cell.

    Partly filled rows of one element that symmetry brings together add up, as the hydrogens of a
    methyl group on a threefold axis do. They count once if `add_up` is false, or if that would
    overfill a site, which shows that the file lists more than the asymmetric unit.
    """
    images = _images(unit, operators, cell)
    first = _first_at_same_place(images.fractions, _tolerance(cell))
    if first is None and unit.occupancies.count(1) == len(unit.numbers):
        numbers = unit.numbers if len(operators) == 1 else np.array(unit.numbers)[images.rows]
        return checked(cell, images.fractions, numbers, fractional=True)

    rows_by_site: dict[int, dict[int, None]] = {}  # each site's rows, as an ordered set
    for image, row in enumerate(images.rows.tolist()):
        rows_by_site.setdefault(image if first is None else first[image], {})[row] = None
    sites = [tuple(rows) for rows in rows_by_site.values()]
    once = {rows: _distinct(unit, rows, add_up=False) for rows in set(sites)}
    added = {rows: _distinct(unit, rows, add_up=True) for rows in once}
    overfills = any(
        added[rows] != once[rows] and _total(unit, added[rows]) > MORE_THAN_FULL for rows in once
    )
    kept = added if add_up and not overfills else once
    species = [_occupancy(unit, kept[rows]) for rows in sites]
    crystal = checked(cell, images.fractions[list(rows_by_site)], species, fractional=True)
    if any(len(kept[rows]) < len(rows) for rows in kept):
        crystal.warnings.append("sites listed twice were kept once")
    return crystal


def site_orders(unit: AsymmetricUnit, operators: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """(n,) for each row, the number of operators that leave it in place."""
    return len(operators) / np.bincount(_images(unit, operators, cell).rows)


def times_site_order(occupancies: list[float], orders: np.ndarray) -> list[float]:
    """True occupancies, from those that a refinement program divided by their site's order.

    One that cannot have been divided stays as it is.
    """
    scaled = np.round(np.multiply(occupancies, orders), 3)
    scaled[(np.abs(scaled - 1) < NEARLY_FULL) & (orders > 1)] = 1
    return np.where(scaled > MORE_THAN_FULL, occupancies, scaled).tolist()


def _images(unit: AsymmetricUnit, operators: np.ndarray, cell: np.ndarray) -> _Images:
    count = len(unit.numbers)
    check_count(count)
    if not np.abs(unit.fractions).max() < _FARTHEST_CELL:
        raise CGCNNError("some coordinates are not numbers, or are far too large. Correct them.")
    if len(operators) == 1:
        return _Images(unit.fractions, np.arange(count))
    if count * len(operators) > 2 * MAX_ATOMS:  # on special positions, many images are one
        check_count(count * len(operators))

    fractions = applied(operators, _on_special_positions(unit, operators, cell)).reshape(-1, 3)
    rows = np.repeat(np.arange(count), len(operators))
    steps = np.floor(fractions * 2**_GRID_BITS + _GRID_OFFSET).astype(np.int64) % 2**_GRID_BITS
    keys = np.column_stack([steps, rows]) @ (1 << _GRID_BITS * np.arange(4))
    distinct = np.sort(np.unique(keys, return_index=True)[1])
    return _Images(fractions[distinct] % 1, rows[distinct])


def _on_special_positions(
    unit: AsymmetricUnit, operators: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """Each row moved onto the special position that it was typed near, so that images coincide."""
    offsets = applied(operators, unit.fractions) - unit.fractions[:, None]
    offsets -= np.rint(offsets)
    same = (np.abs(offsets) <= _tolerance(cell)).all(axis=2)
    near = ((offsets @ cell) ** 2).sum(axis=2) < _TOO_NEAR_TO_BE_TWO**2
    # Near images are split positions if their occupancies allow it, and one site if not.
    crowded = np.multiply(unit.occupancies, near.sum(axis=1)) > MORE_THAN_FULL * same.sum(axis=1)
    same |= near & crowded[:, None]
    return unit.fractions + offsets.mean(axis=1, where=same[:, :, None])


def _tolerance(cell: np.ndarray) -> float:
    """In fractions of the cell: two points that differ by less along each vector are one."""
    return min(_TYPED, _TYPED_LENGTH / max(math.hypot(*vector) for vector in cell.tolist()))


def _total(unit: AsymmetricUnit, rows: list[int]) -> float:
    return sum(unit.occupancies[row] for row in rows)


def _occupancy(unit: AsymmetricUnit, rows: list[int]) -> Occupancy:
    site: Occupancy = {}
    for row in rows:
        number = unit.numbers[row]
        site[number] = site.get(number, 0.0) + unit.occupancies[row]
    return site


def _distinct(unit: AsymmetricUnit, rows: tuple[int, ...], add_up: bool) -> list[int]:
    """Of the rows on one site, those that are occupants rather than repeats of an earlier row."""
    first_alike: dict[tuple[int, float], int] = {}
    seen = set()
    kept = []
    for row in rows:
        kind = (unit.numbers[row], unit.occupancies[row])
        earlier = first_alike.setdefault(kind, row)
        if earlier == row:
            is_repeat = False
        elif np.abs(unit.fractions[row] - unit.fractions[earlier]).max() > _TYPED:
            is_repeat = not add_up  # an image of the earlier row
        else:
            is_repeat = (
                2 * unit.occupancies[row] > MORE_THAN_FULL or (kind, unit.names[row]) in seen
            )
        seen.add((kind, unit.names[row]))
        if not is_repeat:
            kept.append(row)
    return kept


def _first_at_same_place(fractions: np.ndarray, tolerance: float) -> list[int] | None:
    """For each point the first that coincides with it, or None if no two do."""
    if len(fractions) > _MOST_FOR_ALL_PAIRS:
        first = _first_by_tree(fractions, tolerance)
        return None if (first == np.arange(len(first))).all() else first.tolist()
    # Whole numbers that overflow at the cell's edge are periodic by themselves.
    places = (fractions.T * 2**32).astype(np.int64, order="C").astype(np.uint32)
    margin = int(tolerance * 2**32)
    near = (places + margin)[:, :, None] - places[:, None] <= 2 * margin
    same = near[0] & near[1] & near[2]
    if np.count_nonzero(same) == len(same):
        return None
    first = same.argmax(axis=1)
    return first[first].tolist()


def _first_by_tree(fractions: np.ndarray, tolerance: float) -> np.ndarray:
    from scipy.spatial import cKDTree

    wrapped = fractions % 1 % 1  # the first leaves -1e-17 as 1.0
    # One point stands for each small box, so that any number of copies makes few pairs.
    boxes = np.floor(wrapped * 2 / tolerance)
    _, first, box_of = np.unique(boxes, axis=0, return_index=True, return_inverse=True)
    pairs = cKDTree(wrapped[first], boxsize=1).query_pairs(tolerance, np.inf, output_type="ndarray")
    for _ in range(2):  # a second round joins the ends of a cluster
        np.minimum.at(first, pairs.ravel(), first[pairs[:, ::-1].ravel()])
    return first[box_of.ravel()]
