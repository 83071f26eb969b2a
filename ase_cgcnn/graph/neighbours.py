"""The periodic search for each atom's nearest neighbours."""

import math
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.lattice import reduce_cell, thickest_vacuum
from ase_cgcnn.runtime.compiled import compiled
from ase_cgcnn.runtime.limits import MAX_EDGES, MAX_EDGES_PER_ATOM, MIN_DISTANCE

_NO_ROOM, _CROWDED, _TOO_CLOSE = -1, -2, -3


@dataclass(slots=True)
class Neighbours:
    """Directed edges, atom by atom and nearest first."""

    degree: np.ndarray  # (n,) int32
    index: np.ndarray  # (e,) int32
    distance: np.ndarray  # (e,) float64, Å
    beyond: np.ndarray  # (e,) float64, Å farther than the last of the nearest that were asked for
    vector: np.ndarray  # (e, 3) float64, from the atom to its neighbour

    def centre(self) -> np.ndarray:
        """The atom that each edge belongs to."""
        return np.repeat(np.arange(len(self.degree)), self.degree)

    def where(self, keep: np.ndarray) -> "Neighbours":
        degree = np.bincount(self.centre()[keep], minlength=len(self.degree)).astype(np.int32)
        edges = (self.index, self.distance, self.beyond, self.vector)
        return Neighbours(degree, *(values[keep] for values in edges))


class TooClose(CGCNNError):
    def __init__(self, what: str, distance: float) -> None:
        super().__init__(
            f"{what} are {distance:.2f} Å apart, closer than {MIN_DISTANCE} Å. Remove atoms that "
            "are listed twice, give shared sites their occupancies, and check the unit of length."
        )


class PeriodicPoints:
    """Atoms wrapped into the reduced cell of their lattice."""

    def __init__(self, cell: np.ndarray, positions: np.ndarray) -> None:
        self.cell = np.array(cell, dtype=np.float64, order="C")
        self.inverse = np.empty((3, 3))
        shortest, volume = reduce_cell(self.cell, self.inverse)
        if shortest < MIN_DISTANCE:
            raise TooClose("each atom and its periodic image", shortest)
        self.fractions = positions.dot(self.inverse)
        self.fractions -= np.floor(self.fractions)
        self.volume = volume / len(positions)

    def vacuum(self) -> float:
        scratch = np.empty((len(self.fractions) + 1, 2))
        return thickest_vacuum(self.inverse, self.fractions, scratch)

    def nearest(self, count: int, margin: float) -> Neighbours:
        """Each atom's `count` nearest neighbours, and all within `margin` of the last of them."""
        atoms = len(self.fractions)
        heights = tuple(1 / math.hypot(*normal) for normal in self.inverse.T.tolist())
        bin_size = max(1.3 * self.volume ** (1 / 3), 2.0)
        bins = tuple(int(height / bin_size) or 1 for height in heights)
        head = np.empty(math.prod(bins), dtype=np.int64)
        chain = np.empty(atoms, dtype=np.int64)
        degree = np.empty(atoms, dtype=np.int32)
        found = np.empty((5, MAX_EDGES_PER_ATOM + 1))  # squared distance, atom, and vector
        rank = np.empty(MAX_EDGES_PER_ATOM + 1, dtype=np.int64)
        guess = (count * self.volume * 3 / (4 * math.pi)) ** (1 / 3) + margin + 0.3
        room = min(atoms * 2 * count + 64, MAX_EDGES)
        while atoms * count <= MAX_EDGES:
            index, distance = np.empty(room, dtype=np.int32), np.empty(room)
            beyond, vector = np.empty(room), np.empty((room, 3))
            head.fill(-1)
            edges = _search(
                *(self.cell, self.fractions, heights, bins, head, chain, found, rank),
                *(count, margin, guess, degree, index, distance, beyond, vector),
            )
            if edges >= 0:
                return Neighbours(
                    degree, index[:edges], distance[:edges], beyond[:edges], vector[:edges]
                )
            if edges == _TOO_CLOSE:
                raise TooClose(f"atoms {index[0] + 1} and {index[1] + 1}", distance[0])
            if edges == _CROWDED or room == MAX_EDGES:
                break
            room = min(3 * room, MAX_EDGES)
        raise CGCNNError(
            f"the graph would pass the limit of {MAX_EDGES:,} edges, or {MAX_EDGES_PER_ATOM:,} for "
            "one atom. Use a smaller cell or fewer neighbours, and check that lengths are in Å."
        )


@compiled
def _search(
    cell: np.ndarray,
    fractions: np.ndarray,
    heights: tuple[float, ...],
    bins: tuple[int, ...],
    head: np.ndarray,
    chain: np.ndarray,
    found: np.ndarray,
    rank: np.ndarray,
    count: int,
    margin: float,
    guess: float,
    degree: np.ndarray,
    index: np.ndarray,
    distance: np.ndarray,
    beyond: np.ndarray,
    vector: np.ndarray,
) -> int:
    """Cell lists, with each atom's radius changed until it holds enough, and not too many.

    Every array comes from the caller, because allocating here doubles the time to compile.
    Returns the number of edges, or a negative code. A pair that is too close is left in `index`.
    """
    atoms = fractions.shape[0]
    n0, n1, n2 = bins[0], bins[1], bins[2]
    for atom in range(atoms):
        home = 0
        for axis in range(3):
            home = home * bins[axis] + int(fractions[atom, axis] * (bins[axis] - 1e-10))
        chain[atom] = head[home]
        head[home] = atom

    edges = 0
    radius = guess
    for atom in range(atoms):
        f0, f1, f2 = fractions[atom, 0], fractions[atom, 1], fractions[atom, 2]
        while True:
            rows = 0
            r0, r1, r2 = radius / heights[0], radius / heights[1], radius / heights[2]
            low2, high2 = math.floor((f2 - r2) * n2), math.floor((f2 + r2) * n2)
            first_s2 = low2 // n2
            for b0 in range(math.floor((f0 - r0) * n0), math.floor((f0 + r0) * n0) + 1):
                s0 = b0 // n0
                for b1 in range(math.floor((f1 - r1) * n1), math.floor((f1 + r1) * n1) + 1):
                    s1, s2 = b1 // n1, first_s2
                    column = ((b0 - s0 * n0) * n1 + b1 - s1 * n1) * n2
                    for b2 in range(low2, high2 + 1):
                        s2 += b2 - s2 * n2 == n2
                        link = head[column + b2 - s2 * n2]
                        while link >= 0:
                            other, link = link, chain[link]
                            u = fractions[other, 0] - f0 + s0
                            v = fractions[other, 1] - f1 + s1
                            w = fractions[other, 2] - f2 + s2
                            x = u * cell[0, 0] + v * cell[1, 0] + w * cell[2, 0]
                            y = u * cell[0, 1] + v * cell[1, 1] + w * cell[2, 1]
                            z = u * cell[0, 2] + v * cell[1, 2] + w * cell[2, 2]
                            square = x * x + y * y + z * z
                            # Always written, and kept by counting it: a branch would mispredict.
                            found[0, rows], found[1, rows] = square, other
                            found[2, rows], found[3, rows], found[4, rows] = x, y, z
                            wanted = (square <= radius * radius) & ((square > 0) | (other != atom))
                            rows += wanted & (rows < MAX_EDGES_PER_ATOM)
            for row in range(rows):
                place = 0
                for rival in range(rows):
                    ties = (found[0, rival] == found[0, row]) & (rival < row)
                    place += (found[0, rival] < found[0, row]) | ties
                rank[place] = row
            if rows and found[0, rank[0]] < MIN_DISTANCE * MIN_DISTANCE:
                index[0], index[1] = atom, int(found[1, rank[0]])
                distance[0] = math.sqrt(found[0, rank[0]])
                return _TOO_CLOSE
            if rows < count:
                radius *= 1.3
                continue
            last = math.sqrt(found[0, rank[count - 1]])
            reach = last + margin
            if rows < MAX_EDGES_PER_ATOM:
                if reach < radius:
                    break
            elif reach + 0.02 > radius:
                return _CROWDED
            radius = reach + 0.01

        kept = rows
        while math.sqrt(found[0, rank[kept - 1]]) > reach:
            kept -= 1
        if edges + kept > index.shape[0]:
            return _NO_ROOM
        degree[atom] = kept
        for place in range(kept):
            row = rank[place]
            distance[edges], index[edges] = math.sqrt(found[0, row]), int(found[1, row])
            beyond[edges] = distance[edges] - last
            for axis in range(3):
                vector[edges, axis] = found[2 + axis, row]
            edges += 1
        # The next atom is probably like this one, unless this one was far from all others.
        radius = reach + 0.4 if reach < 1.5 * guess else guess
    return edges
