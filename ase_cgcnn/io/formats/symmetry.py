"""From the sites that a file lists to all the sites of the cell."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

import gemmi
import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_cell
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_ATOMS

_IDENTITY = np.eye(3, 4).tolist()
_TYPED = 2.1e-3  # in fractions of the cell: what typing 0.333 for 1/3 can do
_TYPED_LENGTH = 0.1  # Å; the cap on that in a large cell
_TOO_NEAR_TO_BE_TWO = 0.25  # Å between images that cannot all be occupied


@dataclass
class Listed:
    """The asymmetric unit. A shared site has a row for each element."""

    names: list[str]
    numbers: list[int]
    fractions: np.ndarray  # (n, 3)
    shares: np.ndarray  # (n,)


def cell_from_parameters(lengths: list[float], angles: list[float]) -> np.ndarray:
    if not all(0 < angle < 180 for angle in angles) or not all(length > 0 for length in lengths):
        raise CGCNNError(
            "the cell is flat, or a length or angle is not a number. Correct the cell."
        )
    alpha, beta, gamma = (0.0 if a == 90 else math.cos(math.radians(a)) for a in angles)
    sine = math.sqrt(max(1 - gamma * gamma, 1e-30))
    skew = (alpha - beta * gamma) / sine
    height = math.sqrt(max(1 - beta * beta - skew * skew, 0))
    a, b, c = lengths
    return checked_cell(
        [[a, 0.0, 0.0], [b * gamma, b * sine, 0.0], [c * beta, c * skew, c * height]]
    )


@lru_cache(maxsize=512)
def operators(triplets: tuple[str, ...]) -> np.ndarray:
    """(n, 3, 4) rotations and shifts, from text such as `-y, x-y, z+1/3`."""
    rows = {}
    for triplet in triplets:
        text = re.sub(r"\d*\.\d+", _as_fraction, triplet.lower())
        try:
            operator = gemmi.Op(text).wrap()
            if abs(operator.det_rot()) != gemmi.Op.DEN**3:
                raise ValueError("it is not a rotation")
        except (RuntimeError, ValueError) as error:
            raise CGCNNError(
                f"the symmetry operator {triplet[:60]!r} cannot be read. Correct it."
            ) from error
        rows[operator.triplet()] = operator.float_seitz()[:3]
    return np.array(list(rows.values()))


def _as_fraction(decimal: re.Match[str]) -> str:
    parts = float(decimal.group()) * 24
    return f"{round(parts)}/24" if abs(parts - round(parts)) < 0.1 else "?"


def fits_cell(ops: np.ndarray, cell: np.ndarray) -> bool:
    """Whether the operators keep lengths and angles, to the few percent that files are off by."""
    metric = cell @ cell.T
    rotations = ops[:, :, :3]
    change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool((np.abs(change) < 0.05 * np.sqrt(np.outer(*[metric.diagonal()] * 2))).all())


def images(listed: Listed, ops: np.ndarray, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every distinct image's fractional position, and the row that it comes from."""
    rows = len(listed.numbers)
    if len(ops) == 1 and ops[0].tolist() == _IDENTITY:
        return listed.fractions, np.arange(rows)
    if rows * len(ops) > 2 * MAX_ATOMS:
        check_count(rows * len(ops))

    def applied(fractions: np.ndarray) -> np.ndarray:
        return (ops[:, :, :3] @ fractions.T + ops[:, :, 3:]).transpose(2, 0, 1)

    # Move each site onto the special position that it was typed near, so that images coincide.
    step = applied(listed.fractions) - listed.fractions[:, None]
    step -= np.rint(step)
    same = (np.abs(step) <= _tolerance(cell)).all(axis=2)
    near = ((step @ cell) ** 2).sum(axis=2) < _TOO_NEAR_TO_BE_TWO**2
    if not same.any(axis=1).all():
        raise CGCNNError("its symmetry operators lack x,y,z. List them all.")
    crowded = listed.shares * near.sum(axis=1) > 1.05 * same.sum(axis=1)
    same |= near & crowded[:, None]
    moved = listed.fractions + (step * same[:, :, None]).sum(axis=1) / same.sum(axis=1)[:, None]

    every = applied(moved).reshape(-1, 3)
    grid = np.floor(every * 2**14 + 0.3183).astype(np.int64) % 2**14
    source = np.repeat(np.arange(rows), len(ops))
    keys = grid @ [1, 2**14, 2**28] + (source << 42)
    first = np.sort(np.unique(keys, return_index=True)[1])
    return every[first] % 1, source[first]


def _tolerance(cell: np.ndarray) -> float:
    return min(_TYPED, _TYPED_LENGTH / max(math.hypot(*row) for row in cell.tolist()))


def expand(listed: Listed, ops: np.ndarray, cell: np.ndarray) -> Crystal:
    check_count(len(listed.numbers))
    if not np.abs(listed.fractions).max() < 1e3:
        raise CGCNNError("some coordinates are not numbers, or are far too large. Correct them.")
    fractions, source = images(listed, ops, cell)
    site = _first_at_same_place(fractions, _tolerance(cell))
    if site is None and (listed.shares == 1).all():
        return checked(cell, fractions, np.array(listed.numbers)[source], fractional=True)

    rows_at: dict[int, list[int]] = {}
    for image, row in enumerate(source.tolist()):
        rows = rows_at.setdefault(image if site is None else site[image], [])
        if row not in rows:
            rows.append(row)
    species, doubled = [], False
    for rows in rows_at.values():
        distinct = [
            r for i, r in enumerate(rows) if not any(_repeats(listed, r, q) for q in rows[:i])
        ]
        doubled |= len(distinct) < len(rows)
        occupancy: Occupancy = {}
        for row in distinct:
            number = listed.numbers[row]
            occupancy[number] = occupancy.get(number, 0.0) + float(listed.shares[row])
        species.append(occupancy)
    crystal = checked(cell, fractions[list(rows_at)], species, fractional=True)
    if doubled:
        crystal.warnings.append("sites listed twice were kept once")
    return crystal


def _repeats(listed: Listed, row: int, earlier: int) -> bool:
    """Whether a row on the site of an earlier one says it again, or is a further occupant."""
    if (
        listed.numbers[row] != listed.numbers[earlier]
        or listed.shares[row] != listed.shares[earlier]
    ):
        return False
    is_image = np.abs(listed.fractions[row] - listed.fractions[earlier]).max() > _TYPED
    return bool(is_image or listed.shares[row] > 0.51 or listed.names[row] == listed.names[earlier])


def _first_at_same_place(fractions: np.ndarray, tolerance: float) -> list[int] | None:
    """For each point the first that coincides with it, or None if no two do."""
    if len(fractions) <= 400:  # quicker than a tree, and than importing one
        # Whole numbers that overflow at the cell's edge are periodic by themselves.
        places = (fractions.T * 2**32).astype(np.int64, order="C").astype(np.uint32)
        reach = int(tolerance * 2**32)
        near = (places + reach)[:, :, None] - places[:, None] <= 2 * reach
        same = near[0] & near[1] & near[2]
        if np.count_nonzero(same) == len(same):
            return None
        first = same.argmax(axis=1)
    else:
        from scipy.spatial import cKDTree

        wrapped = fractions % 1 % 1
        found = cKDTree(wrapped, boxsize=1).query(wrapped, 8, 0, np.inf, tolerance)[1]
        first = found.min(axis=1)
    if (first == np.arange(len(first))).all():
        return None
    return first[first].tolist()
