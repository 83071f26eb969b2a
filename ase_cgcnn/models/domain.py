"""What a model's training crystals were like, and warnings for crystals that are not."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS, RADII
from ase_cgcnn.graph.graphs import Graphs, starts

SLAB_GAP = 6.0  # Å between atoms; layered crystals stay well under this
# From here on a gap always warns. Below it, the Materials Project has many cells of thin wires.
_WIDE_GAP = 9.9
_TAIL = 5e-4  # of the training crystals lie beyond each bound, before its margin
_SPHERES = 4 / 3 * math.pi * np.maximum(RADII[:ELEMENTS], 1.1) ** 3


def measure(graphs: Graphs) -> np.ndarray:
    """(C, 4): vacuum in Å, then volume, shortest bond and longest way to any neighbour.

    The last three are ratios to what covalent radii give.
    """
    first_atom = starts(graphs.atom_count)
    spheres = np.add.reduceat(_SPHERES[graphs.numbers] * graphs.multiplicity, first_atom)
    volume = graphs.volume * np.add.reduceat(graphs.multiplicity, first_atom) / spheres
    radii = RADII[graphs.numbers]
    bonds = graphs.distance / (np.repeat(radii, graphs.degree) + radii[graphs.global_neighbour()])
    nearest = np.minimum.reduceat(np.append(bonds, np.inf), starts(graphs.degree))
    nearest[graphs.degree == 0] = np.inf
    shortest, longest = (f.reduceat(nearest, first_atom) for f in (np.minimum, np.maximum))
    # In a Voronoi graph an atom may have no bond at all.
    return np.minimum([graphs.vacuum, volume, shortest, longest], 1e6).T


@dataclass
class Domain:
    """Bounds on what `measure` gives."""

    smallest_volume: float
    largest_volume: float
    shortest_bond: float
    longest_shortest_bond: float
    loneliest: float
    wires_from_volume: float | None = None  # set where many training cells were sparse wires
    widest_gap: float = SLAB_GAP

    @classmethod
    def fit(cls, measures: np.ndarray) -> "Domain":
        gap = measures[:, 0]
        dense = measures[gap <= SLAB_GAP] if (gap <= SLAB_GAP).mean() > 0.9 else measures
        low, high = np.quantile(dense, [_TAIL, 1 - _TAIL], axis=0).tolist()
        margin = 1 + 1.5 / math.sqrt(len(dense))  # few crystals show less of their own range
        domain = cls(
            smallest_volume=low[1] / margin**3,
            largest_volume=high[1] * margin**3,
            shortest_bond=low[2] / margin,
            longest_shortest_bond=high[2] * margin,
            loneliest=high[3] * margin,
        )
        wires = measures[(gap > SLAB_GAP) & (gap <= _WIDE_GAP), 1]
        if dense is measures:  # a model of slabs or frameworks
            domain.widest_gap = max(high[0] * margin, SLAB_GAP)
        elif len(wires) >= max(100, 3e-3 * len(gap)):
            domain.wires_from_volume = float(np.quantile(wires, 0.1))
        return domain

    def joined(self, other: "Domain") -> "Domain":
        """For a model that was trained on one set of crystals and then on another."""
        pairs = {name: (value, getattr(other, name)) for name, value in vars(self).items()}
        lower = ("smallest_volume", "shortest_bond", "wires_from_volume")
        bounds = {
            name: (min if name in lower else max)((v for v in pair if v is not None), default=None)
            for name, pair in pairs.items()
        }
        return Domain(**bounds)  # type: ignore[arg-type]

    def warnings(self, gap: float, volume: float, shortest: float, longest: float) -> list[str]:
        found = []
        if longest > self.loneliest:
            found.append("isolated atoms: some are farther from any neighbour than in training")
        elif shortest > self.longest_shortest_bond:
            found.append(f"bonds are long: the shortest is {shortest:.2f} × the covalent length")
        if shortest < self.shortest_bond:
            found.append(
                f"a bond is shorter than in training: {shortest:.2f} × the covalent length"
            )
        if gap > self.widest_gap:
            if gap > _WIDE_GAP or volume < (self.wires_from_volume or math.inf):
                found.append(f"a slab, wire or cluster: {gap:.1f} Å of vacuum")
        elif not self.smallest_volume <= volume <= self.largest_volume:
            size = "smaller" if volume < self.smallest_volume else "larger"
            found.append(f"the volume is far {size} than in training, for these elements")
        return found


def rare_elements(counts: Mapping[str, int], known: Iterable[str]) -> dict[int, int]:
    """Those of the `known` elements that few labelled crystals held, with how many did."""
    if not counts:
        return {}
    enough = min(max(3, sum(counts.values()) / 6000), 50)
    return {NUMBERS[s]: counts.get(s, 0) for s in known if counts.get(s, 0) < enough}
