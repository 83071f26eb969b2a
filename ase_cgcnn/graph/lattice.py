"""The geometry of cells: their reduction, and the empty layers in them."""

import math
from typing import NamedTuple

import numpy as np

from ase_cgcnn.runtime.compiled import kernel

# Lattice planes closer than this cannot hold a vacuum worth the name, in Å.
_THINNEST_VACUUM = 4.0
# The Miller indices of the 13 families of planes whose indices are -1, 0 or 1.
_LOW_INDEX_PLANES = np.array(list(np.ndindex(3, 3, 3))[14:], dtype=np.float64) - 1
# A step of the reduction must save this part of a squared length, or rounding could undo it.
_LEAST_SAVING = 1e-9
_JUST_UNDER_ONE = 1 - 1e-6  # a height that rounds up to 1 must stay in the last bucket


class ReducedCells(NamedTuple):
    """C crystals in the shortest bases of their lattices, with their N sites wrapped into them."""

    vectors: np.ndarray  # (C, 3, 3) Å, one lattice vector a row
    reciprocal: np.ndarray  # (C, 3, 3) 1/Å, without the 2π, one vector a row
    volume: np.ndarray  # (C,) Å³ of the cell
    site_count: np.ndarray  # (C,) int64
    fractions: np.ndarray  # (N, 3) from 0 to 1


def reduce_cells(cells: np.ndarray, site_count: np.ndarray, positions: np.ndarray) -> ReducedCells:
    """From (C, 3, 3) lattice vectors and the (N, 3) Cartesian positions of their sites."""
    site_count = np.ascontiguousarray(site_count, dtype=np.int64)
    # The kernels read memory unchecked.
    assert cells.shape == (len(site_count), 3, 3) and positions.shape == (site_count.sum(), 3)
    if not np.isfinite(cells.sum() + positions.sum()):
        raise ValueError("cells and positions must be finite")
    vectors = np.array(cells, dtype=np.float64, order="C")
    _shorten(vectors)
    reciprocal = np.linalg.inv(vectors).transpose(0, 2, 1)
    fractions = np.einsum("sax,sx->sa", reciprocal.repeat(site_count, axis=0), positions, order="C")
    fractions -= np.floor(fractions)
    return ReducedCells(vectors, reciprocal, np.abs(np.linalg.det(vectors)), site_count, fractions)


def thickest_vacuum(cells: ReducedCells) -> np.ndarray:
    """(C,) the widest gap between atoms along the normals of the low-index planes, in Å."""
    normals = _LOW_INDEX_PLANES @ cells.reciprocal
    spacings = 1 / np.sqrt((normals * normals).sum(axis=2))
    gaps = np.zeros(spacings.shape)
    buckets = np.empty((cells.site_count.max() + 1, 2))
    _widest_gaps(cells.site_count, cells.fractions, _LOW_INDEX_PLANES, spacings, buckets, gaps)
    return (gaps * spacings).max(axis=1)


@kernel
def _shorten(vectors: np.ndarray) -> None:
    """Make each cell's rows short and nearly orthogonal, in place (Minkowski reduction)."""
    for cell in range(vectors.shape[0]):
        a = 0
        unchanged = 0
        while unchanged < 3:
            b = (a + 1) % 3
            c = (a + 2) % 3
            aa = ab = ac = bb = bc = cc = 0.0  # dot products
            for x in range(3):
                ax = vectors[cell, a, x]
                bx = vectors[cell, b, x]
                cx = vectors[cell, c, x]
                aa += ax * ax
                ab += ax * bx
                ac += ax * cx
                bb += bx * bx
                bc += bx * cx
                cc += cx * cx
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
                vectors[cell, a, x] -= best_p * vectors[cell, b, x] + best_q * vectors[cell, c, x]
            a = b


@kernel
def _widest_gaps(
    site_count: np.ndarray,
    fractions: np.ndarray,
    planes: np.ndarray,
    spacings: np.ndarray,
    buckets: np.ndarray,
    gaps: np.ndarray,
) -> None:
    """For each cell and family of planes, the widest gap between atoms, as a part of the spacing.

    Heights fall into more buckets than there are atoms, so the widest gap is never inside one, and
    a bucket need only keep its lowest and its highest.
    """
    first = 0
    for cell in range(site_count.shape[0]):
        sites = site_count[cell]
        for plane in range(planes.shape[0]):
            if spacings[cell, plane] < _THINNEST_VACUUM:
                continue
            for bucket in range(sites + 1):
                buckets[bucket, 0] = math.inf
                buckets[bucket, 1] = -math.inf
            below = -1.0  # the highest atom of the layer below
            for site in range(first, first + sites):
                height = 0.0
                for axis in range(3):
                    height += planes[plane, axis] * fractions[site, axis]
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
                    if buckets[bucket, 0] - below > gaps[cell, plane]:
                        gaps[cell, plane] = buckets[bucket, 0] - below
                    below = buckets[bucket, 1]
        first += sites
