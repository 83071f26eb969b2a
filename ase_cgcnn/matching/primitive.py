"""A crystal's smallest cell, found in spite of small displacements of its atoms.

spglib finds it too, but takes several times as long as a prediction does.
"""

import base64
import math
import zlib
from collections import Counter
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.lattice import invert, shorten
from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import dot
from ase_cgcnn.runtime.compiled import compiled

# How far an atom may lie from where a translation puts another, in units of the cube root of the
# volume per atom. That is about 0.35 Å: more than a rattle, less than most perovskites' tilts.
_LARGEST_SHIFT = 0.15
_OCCUPANCY_DECIMALS = 2


class PrimitiveCell(NamedTuple):
    """The form in which crystals are compared: n sites, at unit volume a site."""

    metric: np.ndarray  # (3, 3) dot products of the cell's shortest vectors
    fractions: np.ndarray  # (n, 3) fractional coordinates
    species: np.ndarray  # (n,) int64 atomic numbers, or codes of shared sites; the rarest first

    def geometry(self) -> Geometry:
        """With a role for each species."""
        roles = np.zeros(len(self.species), np.int64)
        np.cumsum(self.species[1:] != self.species[:-1], out=roles[1:])
        return Geometry(self.metric, self.fractions, roles)

    def to_text(self) -> str:
        """For JSON, and far quicker than lists of numbers."""
        return base64.b64encode(b"".join(array.tobytes() for array in self)).decode()

    @classmethod
    def from_text(cls, text: str) -> "PrimitiveCell":
        values = np.frombuffer(bytearray(base64.b64decode(text)))
        sites = (len(values) - 9) // 4
        metric = values[:9].reshape(3, 3)
        return cls(metric, values[9:-sites].reshape(sites, 3), values[-sites:].view(np.int64))


def primitive_cell(crystal: Crystal) -> PrimitiveCell:
    """The same for any supercell, orientation and volume, but for the choice of axes and origin."""
    given = species_of(crystal)
    counts = Counter(given)
    # Two crystals that differ mostly do so in their rarest atoms, so those are compared first.
    order = sorted(range(len(given)), key=lambda site: (counts[given[site]], given[site]))
    species = np.array(given)[order]
    cell = np.array(crystal.cell, np.float64, order="C")
    positions = np.ascontiguousarray(crystal.positions[order], np.float64)
    repeats = math.gcd(*counts.values())
    while True:
        metric, fractions = _reduced(cell, positions)
        folds = _fold(metric, fractions, species, repeats, cell, positions)
        if folds == 1:
            return PrimitiveCell(metric, fractions, species)
        repeats //= folds
        species = species[::folds].copy()
        positions = positions[: len(species)]


def species_of(crystal: Crystal) -> list[int]:
    """A number for each site, which is equal for sites that hold the same."""
    if crystal.occupancies is None:
        return crystal.numbers.tolist()
    species = []
    for site in crystal.occupancies:
        shares = sorted((int(n), round(float(x), _OCCUPANCY_DECIMALS)) for n, x in site.items())
        species.append(ELEMENTS + zlib.crc32(repr(shares).encode()))
    return species


@compiled
def _reduced(cell: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The metric at unit volume a site, and the fractions. `cell` is shortened in place."""
    shorten(cell)
    reciprocal = np.empty((3, 3))
    scale = (len(positions) / invert(cell, reciprocal)) ** (2 / 3)
    metric = np.zeros((3, 3))
    fractions = np.zeros((len(positions), 3))
    for a in range(3):
        for x in range(3):
            for b in range(3):
                metric[a, b] += scale * cell[a, x] * cell[b, x]
            for site in range(len(positions)):
                fractions[site, a] += positions[site, x] * reciprocal[a, x]
    return metric, fractions


@compiled
def _fold(
    metric: np.ndarray,
    fractions: np.ndarray,
    species: np.ndarray,
    repeats: int,
    cell: np.ndarray,
    positions: np.ndarray,
) -> int:
    """Divide the cell by a factor of `repeats`, if a translation allows it. Returns that, or 1.

    The smaller cell is then in `cell`, and its sites are the first of `positions`.
    """
    step = np.empty(3)
    means = np.empty((len(species), 3))
    for folds in range(2, repeats + 1):
        if repeats % folds:
            continue
        # A translation takes the first site to another of its species.
        for partner in range(1, len(species)):
            if species[partner] != species[0]:
                break
            axis = -1
            for a in range(3):
                multiple = np.rint((fractions[partner, a] - fractions[0, a]) * folds) % folds
                step[a] = multiple / folds
                if multiple == 1:
                    axis = a  # which the translation can replace
            if axis < 0 or not _repeats_by(step, folds, metric, fractions, species, means):
                continue
            for x in range(3):
                for site in range(len(species) // folds):
                    positions[site, x] = _cartesian(means[site], cell, x)
                cell[axis, x] = _cartesian(step, cell, x)
            return folds
    return 1


@compiled
def _cartesian(fraction: np.ndarray, cell: np.ndarray, x: int) -> float:
    return fraction[0] * cell[0, x] + fraction[1] * cell[1, x] + fraction[2] * cell[2, x]


@compiled
def _repeats_by(
    step: np.ndarray,
    folds: int,
    metric: np.ndarray,
    fractions: np.ndarray,
    species: np.ndarray,
    means: np.ndarray,
) -> bool:
    """Whether the sites form chains of `folds`, a `step` apart. Fills in each chain's mean."""
    taken = np.zeros(len(species), np.bool_)
    shifts = np.zeros((folds, 3))
    chains = 0
    for site in range(len(species)):
        if taken[site]:
            continue
        for link in range(1, folds):
            found = False
            for other in range(site + 1, len(species)):
                if taken[other] or species[other] != species[site]:
                    continue
                for a in range(3):
                    shift = fractions[other, a] - fractions[site, a] - link * step[a]
                    shifts[link, a] = shift - np.rint(shift)
                if dot(shifts[link], metric, shifts[link]) < _LARGEST_SHIFT**2:
                    taken[other] = found = True
                    break
            if not found:
                return False
        for a in range(3):
            means[chains, a] = fractions[site, a]
            for link in range(folds):
                means[chains, a] += shifts[link, a] / folds
        chains += 1
    return True
