"""The geometry of cells: their reduction, and the empty layers in them."""

import math
from typing import NamedTuple

import numpy as np

from ase_cgcnn.runtime.compiled import kernel, subroutine
from ase_cgcnn.runtime.limits import MIN_DISTANCE

# Lattice planes closer than this cannot hold a vacuum worth the name, in Å.
_THINNEST_VACUUM = 4.0
# The Miller indices of the 13 families of planes whose indices are -1, 0 or 1.
_LOW_INDEX_PLANES = np.array(list(np.ndindex(3, 3, 3))[14:], dtype=np.float64) - 1
# A step of the reduction must save this part of a squared length, or rounding could undo it.
_LEAST_SAVING = 1e-9
_LARGEST_FRACTION = 1e15  # of a lattice vector; beyond it, a number has no part after the point
_JUST_UNDER_ONE = 1 - 1e-6  # a height that rounds up to 1 must stay in the last bucket


class ReducedCells(NamedTuple):
    """C crystals in the shortest bases of their lattices, with their N sites wrapped into them.

    A cell whose `shortest` vector is under `MIN_DISTANCE` has zeros for all that follows from it.
    """

    site_count: np.ndarray  # (C,) int64
    vectors: np.ndarray  # (C, 3, 3) Å, one lattice vector a row
    shortest: np.ndarray  # (C,) Å
    heights: np.ndarray  # (C, 3) Å between the faces that each vector joins
    volume: np.ndarray  # (C,) Å³ per atom
    vacuum: np.ndarray  # (C,) Å; the widest gap between atoms across the low-index planes
    fractions: np.ndarray  # (N, 3) from 0 to 1


def reduce_cells(cells: np.ndarray, site_count: np.ndarray, positions: np.ndarray) -> ReducedCells:
    """Give each crystal a basis of short, nearly orthogonal vectors, which keeps a search small.

    Args:
        cells: (C, 3, 3) lattice vectors as rows, in Å.
        site_count: (C,) the sites of each crystal.
        positions: (N, 3) Cartesian, in Å.
    """
    counts = site_count.tolist()
    # The kernels read memory unchecked.
    assert cells.shape == (len(counts), 3, 3) and positions.shape == (sum(counts), 3)
    reduced = ReducedCells(
        site_count=np.array(counts, dtype=np.int64),
        vectors=np.array(cells, dtype=np.float64, order="C"),
        shortest=np.empty(len(cells)),
        heights=np.zeros((len(cells), 3)),
        volume=np.zeros(len(cells)),
        vacuum=np.zeros(len(cells)),
        fractions=np.zeros(positions.shape),
    )
    positions = np.array(positions, dtype=np.float64, order="C")
    buckets = np.empty((max(counts) + 1, 2))
    if not _reduce(reduced, positions, _LOW_INDEX_PLANES, np.empty((3, 3)), buckets):
        raise ValueError("cells and positions must be finite")
    return reduced


@kernel
def _reduce(
    cells: ReducedCells,
    positions: np.ndarray,
    planes: np.ndarray,
    reciprocal: np.ndarray,
    buckets: np.ndarray,
) -> bool:
    """Fills in `cells`, and says whether all was finite. The last two arrays are scratch."""
    end = np.int64(0)  # for a plain 0, numba would compile the subroutines twice
    for cell in range(cells.site_count.shape[0]):
        first = end
        end += cells.site_count[cell]
        vectors = cells.vectors[cell]
        cells.shortest[cell] = shorten(vectors)
        if not cells.shortest[cell] >= MIN_DISTANCE:
            continue
        cells.volume[cell] = invert(vectors, reciprocal) / (end - first)
        for a in range(3):
            square = 0.0
            for x in range(3):
                square += reciprocal[a, x] * reciprocal[a, x]
            cells.heights[cell, a] = 1 / math.sqrt(square)
            for site in range(first, end):
                fraction = 0.0
                for x in range(3):
                    fraction += positions[site, x] * reciprocal[a, x]
                if not abs(fraction) < _LARGEST_FRACTION:
                    return False
                cells.fractions[site, a] = fraction - math.floor(fraction)
        cells.vacuum[cell] = _widest_gap(cells.fractions[first:end], reciprocal, planes, buckets)
    return True


@subroutine
def shorten(vectors: np.ndarray) -> float:
    """Make the rows short and nearly orthogonal, in place. Returns the shortest length."""
    shortest = math.inf
    a = 0
    unchanged = 0
    while unchanged < 3:
        b = (a + 1) % 3
        c = (a + 2) % 3
        aa = ab = ac = bb = bc = cc = 0.0  # dot products
        for x in range(3):
            aa += vectors[a, x] * vectors[a, x]
            ab += vectors[a, x] * vectors[b, x]
            ac += vectors[a, x] * vectors[c, x]
            bb += vectors[b, x] * vectors[b, x]
            bc += vectors[b, x] * vectors[c, x]
            cc += vectors[c, x] * vectors[c, x]
        if aa < shortest:
            shortest = aa
        # Subtract p b + q c from a: b and c once each, with any signs, or a multiple of one.
        best_saving = _LEAST_SAVING * aa
        best_p = best_q = 0.0
        unchanged += 1
        for move in range(6):
            p = q = 0.0
            if move == 4:
                p = float(math.floor(ab / bb + 0.5))
            elif move == 5:
                q = float(math.floor(ac / cc + 0.5))
            else:
                p = 2.0 * (move % 2) - 1.0
                q = 2.0 * (move // 2) - 1.0
            saving = 2 * (p * ab + q * ac - p * q * bc) - p * p * bb - q * q * cc
            if saving > best_saving:
                best_saving = saving
                best_p = p
                best_q = q
                unchanged = 0
        for x in range(3):
            vectors[a, x] -= best_p * vectors[b, x] + best_q * vectors[c, x]
        a = b
    return math.sqrt(shortest)


@subroutine
def invert(vectors: np.ndarray, reciprocal: np.ndarray) -> float:
    """Fills in the reciprocal vectors, one a row and without the 2π. Returns the volume."""
    determinant = 0.0
    for a in range(3):
        b = (a + 1) % 3
        c = (a + 2) % 3
        for x in range(3):
            y = (x + 1) % 3
            z = (x + 2) % 3
            reciprocal[a, x] = vectors[b, y] * vectors[c, z] - vectors[b, z] * vectors[c, y]
        determinant += vectors[a, 0] * reciprocal[a, 0]
    for a in range(3):
        for x in range(3):
            reciprocal[a, x] /= determinant
    return abs(determinant)


@subroutine
def _widest_gap(
    fractions: np.ndarray, reciprocal: np.ndarray, planes: np.ndarray, buckets: np.ndarray
) -> float:
    """Between the atoms of one cell, along the normal of any of the `planes`, in Å.

    Heights fall into more buckets than there are atoms, so the widest gap is never inside one, and
    a bucket need only keep its lowest and its highest.
    """
    sites = fractions.shape[0]
    widest = 0.0
    for plane in range(planes.shape[0]):
        square = 0.0
        for x in range(3):
            normal = 0.0
            for a in range(3):
                normal += planes[plane, a] * reciprocal[a, x]
            square += normal * normal
        spacing = 1 / math.sqrt(square)
        if spacing < _THINNEST_VACUUM:
            continue
        for bucket in range(sites + 1):
            buckets[bucket, 0] = math.inf
            buckets[bucket, 1] = -math.inf
        below = -1.0  # the highest atom under the one in hand, starting in the layer below
        for site in range(sites):
            height = 0.0
            for a in range(3):
                height += planes[plane, a] * fractions[site, a]
            height -= math.floor(height)
            bucket = int(height * (sites + _JUST_UNDER_ONE))
            if height < buckets[bucket, 0]:
                buckets[bucket, 0] = height
            if height > buckets[bucket, 1]:
                buckets[bucket, 1] = height
            if height - 1 > below:
                below = height - 1
        for bucket in range(sites + 1):
            if buckets[bucket, 1] >= 0:
                gap = (buckets[bucket, 0] - below) * spacing
                if gap > widest:
                    widest = gap
                below = buckets[bucket, 1]
    return widest
