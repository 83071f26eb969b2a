"""Ordered supercells that stand for a crystal with shared or partly empty sites."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.checks import FULL
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.elements import NON_METALS, RADII
from ase_cgcnn.crystal.formula import same_proportions, write_formula
from ase_cgcnn.crystal.occupancy import Filling
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_DISORDERED_SITES, MIN_DISTANCE

ORDERINGS = 8
MOST_ATOMS = 300  # in a supercell, unless the cell itself has more
_FEWEST_ATOMS = 48  # a smaller cell would be one particular ordered compound
_MOST_LOST = 0.1  # of the atoms, to positions that exclude each other
_FARTHEST_EXCLUSION = 3.7  # Å; the most that `_exclusion_distance` gives


@dataclass
class Orderings:
    crystals: list[Crystal]
    sites: list[np.ndarray]  # for each of their atoms, the site of the disordered crystal
    note: str


def order(crystal: Crystal) -> Orderings:
    assert crystal.occupancies is not None
    if len(crystal.numbers) > MAX_DISORDERED_SITES:
        raise CGCNNError(
            f"is disordered and has {len(crystal.numbers):,} sites; the limit for that is "
            f"{MAX_DISORDERED_SITES:,}. Order it yourself, or use a smaller cell."
        )
    # Sorting makes the draw the same whichever way a file lists the sites.
    fractions = crystal.positions @ np.linalg.inv(crystal.cell)
    fractions -= np.floor(fractions + 1.37e-3)
    keys = [
        tuple(sorted((n, round(s, 4)) for n, s in site.items())) for site in crystal.occupancies
    ]
    places = np.floor(fractions * 97 + 0.37).tolist()
    ranked = np.array(sorted(range(len(keys)), key=lambda site: (keys[site], places[site])))
    kinds = {key: kind for kind, key in enumerate(sorted(set(keys)))}
    occupancies = [dict(key) for key in kinds]
    kind_of = np.array([kinds[keys[site]] for site in ranked])

    repeats = _supercell(crystal, occupancies, np.bincount(kind_of))
    shifts = np.array(list(np.ndindex(*repeats)))
    cell = crystal.cell * np.array(repeats)[:, None]
    positions = (fractions[ranked] + shifts[:, None]).reshape(-1, 3) @ crystal.cell
    kind_of, site_of = np.tile(kind_of, len(shifts)), np.tile(ranked, len(shifts))
    filling = Filling(
        kind_of,
        _counts(occupancies, np.bincount(kind_of)),
        [list(site) for site in occupancies],
        _exclusions(cell, positions, crystal.numbers[site_of], crystal.total_occupancy()[site_of]),
    )

    crystals, sites = [], []
    for seed in range(ORDERINGS):
        numbers = filling.draw(seed)
        filled = np.flatnonzero(numbers)
        if len(filled) < max(
            1, (1 - _MOST_LOST) * crystal.total_occupancy().sum() * len(shifts) - 1
        ):
            raise CGCNNError(
                "its occupancies cannot be met without overlapping atoms, or leave it empty. "
                "Correct them, or give an ordered model."
            )
        crystals.append(Crystal(cell, positions[filled], numbers[filled]))
        sites.append(site_of[filled])

    every = np.bincount(np.concatenate([ordered.numbers for ordered in crystals]))
    mean = {int(n): every[n] / (ORDERINGS * len(shifts)) for n in np.flatnonzero(every)}
    note = (
        f"disordered: mean of {ORDERINGS} ordered {'×'.join(map(str, repeats))} supercells "
        f"of {round(every.sum() / ORDERINGS)} atoms"
    )
    wanted = crystal.composition()
    if mean.keys() != wanted.keys() or not same_proportions(mean, wanted):
        note += f", which hold {write_formula(mean, reduced=False)} a cell"
    return Orderings(crystals, sites, note)


def _counts(occupancies: list[Occupancy], sites: np.ndarray) -> list[dict[int, int]]:
    """Whole atoms for each kind of site. What rounding owes an element moves to its next site."""
    owed: dict[int, float] = {}
    counts = []
    for occupancy, available in zip(occupancies, sites.tolist(), strict=True):
        total = sum(occupancy.values())
        exact = {number: share * available for number, share in occupancy.items()}
        if total < FULL:
            exact[0] = (1 - total) * available  # vacancies
        whole = {number: math.floor(amount + 1e-6) for number, amount in exact.items()}
        claim = {n: exact[n] - whole[n] + owed.get(n, 0.0) for n in exact}
        for number in sorted(claim, key=claim.__getitem__, reverse=True)[
            : available - sum(whole.values())
        ]:
            whole[number] += 1
        owed |= {n: exact[n] - whole[n] + owed.get(n, 0.0) for n in exact}
        counts.append({number: count for number, count in whole.items() if number})
    return counts


def _supercell(
    crystal: Crystal, occupancies: list[Occupancy], sites: np.ndarray
) -> tuple[int, ...]:
    """The smallest of the roughly even supercells that come nearest to the composition."""
    wanted = crystal.composition()
    atoms = sum(wanted.values())
    most = max(1, min(int(MOST_ATOMS / atoms), MAX_DISORDERED_SITES // len(crystal.numbers)))
    lengths = np.linalg.norm(crystal.cell, axis=1).tolist()
    shapes: dict[int, tuple[float, tuple[int, ...]]] = {}
    for a, b in itertools.product(range(1, min(most, 12) + 1), repeat=2):
        for c in range(1, min(most // (a * b), 12) + 1):
            sides = [repeat * length for repeat, length in zip((a, b, c), lengths, strict=True)]
            shape = (round(max(sides) / min(sides), 2), (a, b, c))
            shapes[a * b * c] = min(shape, shapes.get(a * b * c, shape))
    evenest = max(2.6, min(shapes.values())[0])
    sizes = [size for size in sorted(shapes) if shapes[size][0] <= evenest]
    sizes = [size for size in sizes if size * atoms >= _FEWEST_ATOMS] or sizes[-1:]

    def error(size: int) -> float:
        counts = _counts(occupancies, sites * size)
        held = {number: sum(kind.get(number, 0) for kind in counts) / size for number in wanted}
        return round(
            sum(abs(held[n] - wanted[n]) / math.sqrt(wanted[n] * atoms) for n in wanted), 4
        )

    return shapes[min(sizes, key=error)][1]


def _exclusions(
    cell: np.ndarray, positions: np.ndarray, numbers: np.ndarray, filling: np.ndarray
) -> list[list[int]]:
    """For each site, the split positions that cannot be filled together with it."""
    excluded: list[list[int]] = [[] for _ in numbers]
    partial = filling < FULL
    if not partial.any():
        return excluded
    from ase.geometry import minkowski_reduce
    from scipy.spatial import cKDTree

    reduced = np.array(minkowski_reduce(cell)[0])
    wrapped = (positions @ np.linalg.inv(reduced)) % 1 @ reduced
    shifts = (np.array(list(np.ndindex(3, 3, 3))) - 1) @ reduced
    tree = cKDTree((wrapped + shifts[:, None]).reshape(-1, 3))
    distances, images = tree.query(wrapped[partial], 64, distance_upper_bound=_FARTHEST_EXCLUSION)
    row, column = np.nonzero(np.isfinite(distances))
    one, other = np.flatnonzero(partial)[row], images[row, column] % len(numbers)
    limit = _exclusion_distance(numbers[one], numbers[other], filling[one] + filling[other] < 1.05)
    close = (distances[row, column] < limit) & (one != other)
    pairs = set(zip(one[close].tolist(), other[close].tolist(), strict=True))
    for first, second in sorted(pairs | {pair[::-1] for pair in pairs}):
        excluded[first].append(second)
    return excluded


def _exclusion_distance(
    one: np.ndarray, other: np.ndarray, could_alternate: np.ndarray
) -> np.ndarray:
    """Shorter than any real bond; more generous where the occupancies allow one or the other."""
    bond = RADII[one] + RADII[other]
    ionic = np.isin(one, NON_METALS) != np.isin(other, NON_METALS)
    generous = np.where(ionic, 0.64, 0.75) * bond
    generous[(one == 1) & (other == 1)] = 1.4
    generous[np.isin(one, (8, 9)) & np.isin(other, (8, 9))] = 1.9
    return np.maximum(np.where(could_alternate, generous, 0.55 * bond), MIN_DISTANCE + 0.1)
