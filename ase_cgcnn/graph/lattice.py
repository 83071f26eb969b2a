"""Compiled geometry of the cell: its reduction, and the empty layers in it."""

import math

import numpy as np

from ase_cgcnn.runtime.compiled import compiled

# Lattice planes closer than this cannot hold a vacuum worth the name, in Å.
_THINNEST_VACUUM = 4.0


@compiled
def reduce_cell(cell: np.ndarray, inverse: np.ndarray) -> tuple[float, float]:
    """Make the rows short and nearly orthogonal, in place, and fill in their `inverse`.

    Returns the shortest length and the volume.
    """
    shortest = math.inf
    improved = True
    while improved:
        improved = False
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            aa = ab = ac = bb = bc = cc = 0.0
            for x in range(3):
                aa += cell[a, x] * cell[a, x]
                ab += cell[a, x] * cell[b, x]
                ac += cell[a, x] * cell[c, x]
                bb += cell[b, x] * cell[b, x]
                bc += cell[b, x] * cell[c, x]
                cc += cell[c, x] * cell[c, x]
            shortest = aa if aa < shortest else shortest
            # Subtract the best multiple of b or of c, or else b and c once each.
            gain, take_b, take_c = 1e-9 * aa, 0.0, 0.0
            for move in range(6):
                p, q = 2.0 * (move & 1) - 1.0, (move & 2) - 1.0
                if move == 4:
                    p, q = float(math.floor(ab / bb + 0.5)), 0.0
                elif move == 5:
                    p, q = 0.0, float(math.floor(ac / cc + 0.5))
                saved = 2 * (p * ab + q * ac - p * q * bc) - p * p * bb - q * q * cc
                if saved > gain:
                    gain, take_b, take_c, improved = saved, p, q, True
            for x in range(3):
                cell[a, x] -= take_b * cell[b, x] + take_c * cell[c, x]
    volume = 0.0
    for a in range(3):
        for x in range(3):
            b, c, y, z = (a + 1) % 3, (a + 2) % 3, (x + 1) % 3, (x + 2) % 3
            inverse[x, a] = cell[b, y] * cell[c, z] - cell[b, z] * cell[c, y]
        volume += cell[a, 0] * inverse[0, a]
    for a in range(3):
        for x in range(3):
            inverse[x, a] /= volume
    return math.sqrt(shortest), abs(volume)


@compiled
def thickest_vacuum(inverse: np.ndarray, fractions: np.ndarray, scratch: np.ndarray) -> float:
    """The widest gap between atoms along the normals of the low-index planes, in Å.

    `inverse` is that of the reduced cell; `scratch` is (atoms + 1, 2).
    """
    thickest = 0.0
    buckets = scratch.shape[0]
    for plane in range(14, 27):
        h, k, m = plane // 9 - 1, plane // 3 % 3 - 1, plane % 3 - 1
        normal = 0.0
        for x in range(3):
            component = h * inverse[x, 0] + k * inverse[x, 1] + m * inverse[x, 2]
            normal += component * component
        spacing = 1 / math.sqrt(normal)
        if spacing < _THINNEST_VACUUM:
            continue
        # With more buckets than atoms, the widest gap is never inside a bucket.
        for bucket in range(buckets):
            scratch[bucket, 0], scratch[bucket, 1] = 2.0, -1.0
        previous = -1.0
        for atom in range(buckets - 1):
            height = h * fractions[atom, 0] + k * fractions[atom, 1] + m * fractions[atom, 2]
            height -= math.floor(height)
            bucket = int(height * (buckets - 1e-6))
            if height < scratch[bucket, 0]:
                scratch[bucket, 0] = height
            if height > scratch[bucket, 1]:
                scratch[bucket, 1] = height
            if height - 1 > previous:
                previous = height - 1
        for bucket in range(buckets):
            if scratch[bucket, 1] >= 0:
                gap = (scratch[bucket, 0] - previous) * spacing
                thickest = gap if gap > thickest else thickest
                previous = scratch[bucket, 1]
    return thickest
