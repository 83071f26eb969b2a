"""Whether two crystals have one structure type, and how the atoms of one lie on the other's.

pymatgen's `StructureMatcher` answers the same question, but finding copies and learning the
prototypes ask it millions of times, which only compiled code can afford.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.runtime.compiled import compiled

# Between two reduced cells that are alike, no basis vector needs a larger multiple than 2.
_LATTICE_STEPS = np.array(
    [step for step in itertools.product(range(-2, 3), repeat=3) if any(step)], dtype=np.float64
)
_FREE = -1


class Tolerance(NamedTuple):
    """How far two geometries may differ."""

    length: float  # of a lattice vector, as a fraction
    cosine: float  # of an angle between two lattice vectors
    shift: float  # of any atom, in units of the cube root of the volume per atom


class Alignment(NamedTuple):
    """One geometry, described in the cell and the atom order of another."""

    metric: np.ndarray  # (3, 3)
    shifts: np.ndarray  # (n, 3) fractional, from the other's atoms to their partners
    roles: np.ndarray  # for each role of the other, the role that lies on it


def align(
    fixed: Geometry,
    moved: Geometry,
    tolerance: Tolerance,
    keep_roles: bool = False,
    closest: bool = True,
) -> Alignment | None:
    """The closest way to lay `moved` on `fixed`, or None if none is within the tolerance.

    Mirror images match. Roles may change places, unless `keep_roles`. Without `closest`, the
    first way that is found will do.
    """
    if len(fixed.roles) != len(moved.roles):
        return None
    bases = _similar_bases(fixed.metric, moved.metric, tolerance.length, tolerance.cosine)
    if not len(bases):
        return None
    best, shifts, roles = _best_overlay(
        fixed.metric,
        fixed.fractions,
        fixed.roles,
        moved.metric,
        moved.fractions,
        moved.roles,
        bases,
        tolerance.shift,
        keep_roles,
        closest,
    )
    if best < 0:
        return None
    return Alignment(bases[best] @ moved.metric @ bases[best].T, shifts, roles[roles != _FREE])


@compiled
def dot(left: np.ndarray, metric: np.ndarray, right: np.ndarray) -> float:
    """Of two vectors in fractional coordinates."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            total += left[i] * metric[i, j] * right[j]
    return total


@compiled
def _cofactor(basis: np.ndarray, i: int, j: int) -> float:
    forward = basis[(i + 1) % 3, (j + 1) % 3] * basis[(i + 2) % 3, (j + 2) % 3]
    return forward - basis[(i + 1) % 3, (j + 2) % 3] * basis[(i + 2) % 3, (j + 1) % 3]


@compiled
def _determinant(basis: np.ndarray) -> float:
    total = 0.0
    for j in range(3):
        total += basis[0, j] * _cofactor(basis, 0, j)
    return total


@compiled
def _similar_bases(
    wanted: np.ndarray, metric: np.ndarray, length: float, cosine: float
) -> np.ndarray:
    """(m, 3, 3) whole-number bases of the lattice `metric` whose own metric is near `wanted`."""
    steps = _LATTICE_STEPS
    lengths = np.empty(len(steps))
    fitting = np.empty((3, len(steps)), np.int64)
    counts = np.zeros(3, np.int64)
    for step in range(len(steps)):
        squared = dot(steps[step], metric, steps[step])
        lengths[step] = math.sqrt(squared)
        for axis in range(3):
            if (1 + length) ** -2 < squared / wanted[axis, axis] < (1 + length) ** 2:
                fitting[axis, counts[axis]] = step
                counts[axis] += 1

    def angle_fits(first: int, second: int, i: int, j: int) -> bool:
        own = dot(steps[first], metric, steps[second]) / (lengths[first] * lengths[second])
        return abs(own - wanted[i, j] / math.sqrt(wanted[i, i] * wanted[j, j])) < cosine

    bases = np.empty((counts[0] * counts[1] * counts[2], 3, 3))
    kept = 0
    for a in fitting[0, : counts[0]]:
        for b in fitting[1, : counts[1]]:
            if not angle_fits(a, b, 0, 1):
                continue
            for c in fitting[2, : counts[2]]:
                if angle_fits(a, c, 0, 2) and angle_fits(b, c, 1, 2):
                    for x in range(3):
                        bases[kept, 0, x] = steps[a, x]
                        bases[kept, 1, x] = steps[b, x]
                        bases[kept, 2, x] = steps[c, x]
                    if abs(_determinant(bases[kept])) == 1:
                        kept += 1
    return bases[:kept]


@compiled
def _best_overlay(
    metric: np.ndarray,
    fractions: np.ndarray,
    roles: np.ndarray,
    moved_metric: np.ndarray,
    moved_fractions: np.ndarray,
    moved_roles: np.ndarray,
    bases: np.ndarray,
    limit: float,
    keep_roles: bool,
    closest: bool,
) -> tuple[int, np.ndarray, np.ndarray]:
    """The index of the best basis, or -1, with the shifts and the roles that go with it."""
    atoms = len(roles)
    sizes = np.zeros(atoms, np.int64)
    moved_sizes = np.zeros(atoms, np.int64)
    for atom in range(atoms):
        sizes[roles[atom]] += 1
        moved_sizes[moved_roles[atom]] += 1
    # Some atom must lie on the anchor, and the smallest role leaves the fewest to try.
    anchor = 0
    for atom in range(atoms):
        if sizes[roles[atom]] < sizes[roles[anchor]]:
            anchor = atom

    best = -1
    least_cost = math.inf
    best_shifts = np.empty((atoms, 3))
    best_roles = np.empty(atoms, np.int64)
    shifts = np.empty((atoms, 3))
    role_on = np.empty(atoms, np.int64)
    rebased = np.empty((atoms, 3))
    for index in range(len(bases)):
        _rebase(moved_fractions, bases[index], rebased)
        strain = _strain(metric, moved_metric, bases[index])
        for partner in range(atoms):
            if moved_sizes[moved_roles[partner]] != sizes[roles[anchor]] or strain >= least_cost:
                continue
            for role in range(atoms):
                role_on[role] = role if keep_roles and sizes[role] else _FREE
            for x in range(3):
                offset = fractions[anchor, x] - rebased[partner, x]
                for atom in range(atoms):
                    rebased[atom, x] += offset
            # The anchor is itself shifted, so others may seem up to twice the limit away.
            if not _pair(
                metric, fractions, roles, rebased, moved_roles, 2 * limit, role_on, shifts
            ):
                continue
            cost = strain + _centre(shifts, metric, limit)
            for role in range(atoms):
                if sizes[role] and sizes[role] != moved_sizes[role_on[role]]:
                    cost = math.inf
            if cost < least_cost:
                best = index
                least_cost = cost
                best_shifts = shifts.copy()
                best_roles = role_on.copy()
                if not closest:
                    return best, best_shifts, best_roles
    return best, best_shifts, best_roles


@compiled
def _rebase(fractions: np.ndarray, basis: np.ndarray, rebased: np.ndarray) -> None:
    """Fill in `fractions` times the inverse of `basis`."""
    determinant = _determinant(basis)
    rebased.fill(0.0)
    for i in range(3):
        for j in range(3):
            inverse = _cofactor(basis, j, i) / determinant
            for atom in range(len(fractions)):
                rebased[atom, j] += fractions[atom, i] * inverse


@compiled
def _strain(wanted: np.ndarray, metric: np.ndarray, basis: np.ndarray) -> float:
    """The sum of the squared strains that take `basis` to a cell with the `wanted` metric."""
    total = 0.0
    for i in range(3):
        for j in range(3):
            difference = dot(basis[i], metric, basis[j]) - wanted[i, j]
            total += difference**2 / (4 * wanted[i, i] * wanted[j, j])
    return total


@compiled
def _pair(
    metric: np.ndarray,
    fractions: np.ndarray,
    roles: np.ndarray,
    moved: np.ndarray,
    moved_roles: np.ndarray,
    reach: float,
    role_on: np.ndarray,
    shifts: np.ndarray,
) -> bool:
    """Give each atom the nearest free moved atom, filling in `role_on` and `shifts`."""
    taken = np.zeros(len(roles), np.bool_)
    shift = np.empty(3)
    for atom in range(len(roles)):
        role = role_on[roles[atom]]
        nearest = -1
        least = reach**2
        for other in range(len(roles)):
            if taken[other] or (role != _FREE and moved_roles[other] != role):
                continue
            for x in range(3):
                shift[x] = moved[other, x] - fractions[atom, x]
                shift[x] -= np.rint(shift[x])
            squared = dot(shift, metric, shift)
            if squared < least:
                nearest = other
                least = squared
                for x in range(3):
                    shifts[atom, x] = shift[x]
        if nearest < 0:
            return False
        taken[nearest] = True
        role_on[roles[atom]] = moved_roles[nearest]
    return True


@compiled
def _centre(shifts: np.ndarray, metric: np.ndarray, limit: float) -> float:
    """Take the mean out of `shifts`. Returns their mean square, or infinity past the limit."""
    atoms = len(shifts)
    for x in range(3):
        mean = 0.0
        for atom in range(atoms):
            mean += shifts[atom, x] / atoms
        for atom in range(atoms):
            shifts[atom, x] -= mean
    total = 0.0
    for atom in range(atoms):
        squared = dot(shifts[atom], metric, shifts[atom])
        if squared > limit**2:
            return math.inf
        total += squared
    return total / atoms
