"""What a model's training crystals were like, and warnings for crystals that are not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS, RADII
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.runtime.compiled import kernel

SLAB_GAP = 6.0  # Å between atoms; layered crystals stay well under this
# From here on a gap always warns. Below it, the Materials Project has many cells of thin wires.
_WIDE_GAP = 9.9
_TAIL = 5e-4  # of the training crystals lie beyond each bound, before its margin
_MARGIN = 1.5  # over the root of the number of crystals: few show less of their own range
_MOSTLY_DENSE = 0.9  # with fewer crystals free of vacuum, the model is one of slabs or frameworks
# Wires are spared the warning where they are this many of the training crystals, and this fraction.
_FEWEST_WIRES = 100
_LEAST_WIRE_FRACTION = 3e-3
_DENSEST_WIRES = 0.1  # this fraction of them is still warned of
_SMALLEST_SPHERE = 1.1  # Å; light atoms take more room than their covalent radii say
_SPHERES = 4 / 3 * math.pi * np.maximum(RADII[:ELEMENTS], _SMALLEST_SPHERE) ** 3
_NO_BOND = 1e6  # stands for the ratio of an atom with no edge, as a Voronoi graph can have
# From the most electronegative down. The last stands for none of the others, as in an alloy.
ANIONS = ("F", "O", "Cl", "N", "Br", "I", "S", "C", "Se", "H", "P", "As", "Te", "none")
_ANION_NUMBERS = [NUMBERS[symbol] for symbol in ANIONS[:-1]]


def leading_anions(compositions: np.ndarray) -> np.ndarray:
    """(C,) the index of the first of `ANIONS` in each row of (C, ELEMENTS) amounts."""
    has_anion = compositions[:, _ANION_NUMBERS] > 0
    return np.where(has_anion.any(axis=1), has_anion.argmax(axis=1), len(_ANION_NUMBERS))


class Measures(NamedTuple):
    """Of one crystal. All but the vacuum are ratios to what covalent radii give."""

    vacuum: float  # Å; the thickest empty layer
    volume: float
    shortest_bond: float
    loneliest: float  # the longest way from any atom to its nearest neighbour


def measure(graphs: Graphs) -> np.ndarray:
    """(C, 4), with the columns of `Measures`."""
    measures = np.empty((len(graphs), len(Measures._fields)))
    measures[:, 0] = graphs.vacuum
    measures[:, 1] = graphs.volume
    atoms = (graphs.numbers, graphs.multiplicity, graphs.degree)
    _fill_measures(graphs.atom_count, *atoms, graphs.neighbour, graphs.distance, measures)
    return measures


@kernel
def _fill_measures(
    atom_count: np.ndarray,
    numbers: np.ndarray,
    multiplicity: np.ndarray,
    degree: np.ndarray,
    neighbour: np.ndarray,
    distance: np.ndarray,
    measures: np.ndarray,
) -> None:
    """From the arrays of `Graphs`. The volume in `measures` comes in as Å³ per atom."""
    first = edge = 0
    for crystal in range(len(atom_count)):
        atoms = spheres = loneliest = 0.0
        shortest = _NO_BOND
        for atom in range(first, first + atom_count[crystal]):
            atoms += multiplicity[atom]
            spheres += multiplicity[atom] * _SPHERES[numbers[atom]]
            nearest = _NO_BOND
            for _ in range(degree[atom]):
                radii = RADII[numbers[atom]] + RADII[numbers[first + neighbour[edge]]]
                nearest = min(nearest, distance[edge] / radii)
                edge += 1
            shortest = min(shortest, nearest)
            loneliest = max(loneliest, nearest)
        measures[crystal, 1] = min(measures[crystal, 1] * atoms / spheres, _NO_BOND)
        measures[crystal, 2] = shortest
        measures[crystal, 3] = loneliest
        first += atom_count[crystal]


@dataclass
class Domain:
    """Bounds on the `Measures` of crystals like those of training."""

    smallest_volume: float
    largest_volume: float
    shortest_bond: float
    longest_shortest_bond: float
    loneliest: float
    wires_from_volume: float | None = None  # set where many training cells were sparse wires
    widest_gap: float = SLAB_GAP

    @classmethod
    def fit(cls, measures: np.ndarray) -> "Domain":
        vacuum, volume, _, _ = measures.T
        is_dense = vacuum <= SLAB_GAP
        is_mostly_dense = is_dense.mean() > _MOSTLY_DENSE
        usual = measures[is_dense] if is_mostly_dense else measures
        low = Measures(*np.quantile(usual, _TAIL, axis=0).tolist())
        high = Measures(*np.quantile(usual, 1 - _TAIL, axis=0).tolist())
        margin = 1 + _MARGIN / math.sqrt(len(usual))
        domain = cls(
            smallest_volume=low.volume / margin**3,
            largest_volume=high.volume * margin**3,
            shortest_bond=low.shortest_bond / margin,
            longest_shortest_bond=high.shortest_bond * margin,
            loneliest=high.loneliest * margin,
        )
        wire_volumes = volume[~is_dense & (vacuum <= _WIDE_GAP)]
        if not is_mostly_dense:
            domain.widest_gap = max(high.vacuum * margin, SLAB_GAP)
        elif len(wire_volumes) >= max(_FEWEST_WIRES, _LEAST_WIRE_FRACTION * len(measures)):
            domain.wires_from_volume = float(np.quantile(wire_volumes, _DENSEST_WIRES))
        return domain

    def joined(self, other: "Domain") -> "Domain":
        """For a model that was trained on one set of crystals and then on another."""
        wire_volumes = (self.wires_from_volume, other.wires_from_volume)
        return Domain(
            smallest_volume=min(self.smallest_volume, other.smallest_volume),
            largest_volume=max(self.largest_volume, other.largest_volume),
            shortest_bond=min(self.shortest_bond, other.shortest_bond),
            longest_shortest_bond=max(self.longest_shortest_bond, other.longest_shortest_bond),
            loneliest=max(self.loneliest, other.loneliest),
            wires_from_volume=min((v for v in wire_volumes if v is not None), default=None),
            widest_gap=max(self.widest_gap, other.widest_gap),
        )

    def warnings(
        self, vacuum: float, volume: float, shortest_bond: float, loneliest: float
    ) -> list[str]:
        """For a crystal with these `Measures`."""
        texts = []
        if loneliest > self.loneliest:
            texts.append("isolated atoms: some are farther from any neighbour than in training")
        elif shortest_bond > self.longest_shortest_bond:
            texts.append(
                f"bonds are long: the shortest is {shortest_bond:.2f} × the covalent length"
            )
        if shortest_bond < self.shortest_bond:
            texts.append(
                f"a bond is shorter than in training: {shortest_bond:.2f} × the covalent length"
            )
        if vacuum > self.widest_gap:
            if vacuum > _WIDE_GAP or volume < (self.wires_from_volume or math.inf):
                texts.append(f"a slab, wire or cluster: {vacuum:.1f} Å of vacuum")
        elif not self.smallest_volume <= volume <= self.largest_volume:
            size = "smaller" if volume < self.smallest_volume else "larger"
            texts.append(f"the volume is far {size} than in training, for these elements")
        return texts
