"""The periodic search for each atom's nearest neighbours."""

import math
from typing import Any, NamedTuple

import numpy as np

from ase_cgcnn.graph.lattice import ReducedCells
from ase_cgcnn.runtime.compiled import kernel, subroutine
from ase_cgcnn.runtime.limits import MAX_EDGES, MAX_EDGES_PER_ATOM, MIN_DISTANCE

# What became of a crystal in the search.
_FINE = 0
_ATOMS_TOO_CLOSE = 1
_IMAGES_TOO_CLOSE = 2
_TOO_MANY_EDGES = 3
_OUT_OF_ROOM = 4

# These set the speed of the search, and never its result.
_BIN_WIDTH = 1.3  # times the edge of a cube that holds one atom
_NARROWEST_BIN = 2.0  # Å
_RADIUS_SLACK = 0.3  # Å added to a radius that should just be enough
_RADIUS_GROWTH = 1.3  # for a sphere that held too few
_FAR_FROM_ALL = 1.5  # times the first radius: such an atom says nothing of the next
_HAIR = 0.01  # Å; a radius this far beyond a distance holds it whatever the rounding
_INSIDE = 1e-10  # keeps a fraction that rounds up to 1 in the last bin


class Neighbours(NamedTuple):
    """The E directed edges of N atoms, atom by atom and nearest first."""

    degree: np.ndarray  # (N,) int32
    neighbour: np.ndarray  # (E,) int32, among all N atoms
    distance: np.ndarray  # (E,) float64, Å
    beyond: np.ndarray  # (E,) float64, Å farther than the last of the nearest that were asked for
    vector: np.ndarray  # (E, 3) float64, Å from the atom to its neighbour

    def centre(self) -> np.ndarray:
        """(E,) the atom that each edge belongs to."""
        return np.repeat(np.arange(len(self.degree)), self.degree)

    def where(self, keep: np.ndarray) -> "Neighbours":
        """Only the edges for which `keep` is true."""
        degree = np.bincount(self.centre()[keep], minlength=len(self.degree)).astype(np.int32)
        return Neighbours(
            degree, self.neighbour[keep], self.distance[keep], self.beyond[keep], self.vector[keep]
        )


class _Grid(NamedTuple):
    """Cell lists: the cell in hand is cut into bins, and the atoms of a bin form a linked list."""

    bins: np.ndarray  # (3,) int64, along each lattice vector
    bins_per_length: np.ndarray  # (3,) 1/Å, across the faces
    first_in_bin: np.ndarray  # (N,) int64; -1 for an empty bin. There are no more bins than atoms.
    next_in_bin: np.ndarray  # (N,) int64; -1 ends the list


class _Sphere(NamedTuple):
    """The atoms within some radius of one atom. The last place is a spare, and never counts."""

    square: np.ndarray  # (places,) Å², the squared distance
    atom: np.ndarray  # (places,) int64
    vector: np.ndarray  # (places, 3) Å
    nearest_first: np.ndarray  # (places,) int64, the order of the places


class _Outcome(NamedTuple):
    status: np.ndarray  # (C,) int64
    pair: np.ndarray  # (C, 2) int64, atoms that are too close, counted within their crystal
    distance: np.ndarray  # (C,) Å between those


def find_neighbours(
    cells: ReducedCells, count: int, margin: float
) -> tuple[Neighbours, dict[int, str]]:
    """Each atom's nearest neighbours among all periodic images, found with cell lists.

    Args:
        cells: The crystals.
        count: How many neighbours an atom gets at least.
        margin: In Å. It also gets all that are at most this much farther than the last of those.

    Returns:
        The edges, and by its index the cause for each crystal that can have no graph. The atoms of
        such a crystal have no edges.
    """
    atoms = len(cells.fractions)
    grid = _Grid(
        bins=np.empty(3, dtype=np.int64),
        bins_per_length=np.empty(3),
        first_in_bin=np.empty(atoms, dtype=np.int64),
        next_in_bin=np.empty(atoms, dtype=np.int64),
    )
    places = MAX_EDGES_PER_ATOM + 1
    sphere = _Sphere(
        square=np.empty(places),
        atom=np.empty(places, dtype=np.int64),
        vector=np.empty((places, 3)),
        nearest_first=np.empty(places, dtype=np.int64),
    )
    outcome = _Outcome(
        status=np.empty(len(cells.volume), dtype=np.int64),
        pair=np.empty((len(cells.volume), 2), dtype=np.int64),
        distance=cells.shortest.copy(),
    )
    room = min(2 * count * atoms + places, MAX_EDGES)
    while True:
        edges = Neighbours(
            degree=np.zeros(atoms, dtype=np.int32),
            neighbour=np.empty(room, dtype=np.int32),
            distance=np.empty(room),
            beyond=np.empty(room),
            vector=np.empty((room, 3)),
        )
        size = _search(cells, count, float(margin), MAX_EDGES, grid, sphere, edges, outcome)
        failed = outcome.status.nonzero()[0].tolist()
        if not failed or room == MAX_EDGES or _OUT_OF_ROOM not in outcome.status:
            break
        room = min(3 * room, MAX_EDGES)

    if failed:
        edges.degree[outcome.status.repeat(cells.site_count) != _FINE] = 0
    neighbours = Neighbours(
        degree=edges.degree,
        neighbour=edges.neighbour[:size],
        distance=edges.distance[:size],
        beyond=edges.beyond[:size],
        vector=edges.vector[:size],
    )
    return neighbours, {cell: _cause(outcome, cell) for cell in failed}


def _cause(outcome: _Outcome, cell: int) -> str:
    if outcome.status[cell] in (_TOO_MANY_EDGES, _OUT_OF_ROOM):
        return (
            f"the graph would pass the limit of {MAX_EDGES:,} edges, or {MAX_EDGES_PER_ATOM:,} for "
            "one atom. Use a smaller cell or fewer neighbours, and check that lengths are in Å."
        )
    if outcome.status[cell] == _IMAGES_TOO_CLOSE:
        pair = "each atom and its periodic image"
    else:
        pair = f"atoms {outcome.pair[cell, 0] + 1} and {outcome.pair[cell, 1] + 1}"
    return (
        f"{pair} are {outcome.distance[cell]:.2f} Å apart, closer than {MIN_DISTANCE} Å. Remove "
        "atoms that are listed twice, give shared sites their occupancies, and check the unit of "
        "length."
    )


@kernel
def _search(
    cells: ReducedCells,
    count: int,
    margin: float,
    most_edges: int,
    grid: _Grid,
    sphere: _Sphere,
    edges: Neighbours,
    outcome: _Outcome,
) -> int:
    """Fills in `edges` and `outcome`, and returns the number of edges.

    Each atom's radius is changed until its sphere holds enough neighbours, and not too many.
    """
    capacity = sphere.square.shape[0] - 1
    size = 0
    end: Any = np.int64(0)  # for a plain 0, numba would compile the subroutines twice
    for cell in range(cells.site_count.shape[0]):
        first = end
        end += cells.site_count[cell]
        first_edge = size
        status = _FINE
        if not cells.shortest[cell] >= MIN_DISTANCE:
            status = _IMAGES_TOO_CLOSE
        elif cells.site_count[cell] * count > most_edges:
            status = _TOO_MANY_EDGES
        else:
            _fill_bins(cells, cell, first, end, grid)
        sphere_volume = count * cells.volume[cell]
        first_radius = (sphere_volume / (4 / 3 * math.pi)) ** (1 / 3) + margin + _RADIUS_SLACK
        radius = first_radius
        atom = first
        while atom < end and status == _FINE:
            held = _fill_sphere(cells.vectors[cell], cells.fractions, grid, atom, radius, sphere)
            if held > 0 and sphere.square[sphere.nearest_first[0]] < MIN_DISTANCE * MIN_DISTANCE:
                status = _ATOMS_TOO_CLOSE
                outcome.pair[cell, 0] = atom - first
                outcome.pair[cell, 1] = sphere.atom[sphere.nearest_first[0]] - first
                outcome.distance[cell] = math.sqrt(sphere.square[sphere.nearest_first[0]])
                continue
            if held < count:
                radius *= _RADIUS_GROWTH
                continue
            last = math.sqrt(sphere.square[sphere.nearest_first[count - 1]])
            cutoff = last + margin
            if held == capacity or cutoff >= radius:
                if held == capacity and cutoff + 2 * _HAIR > radius:
                    status = _TOO_MANY_EDGES
                radius = cutoff + _HAIR
                continue

            for rank in range(held):
                place = sphere.nearest_first[rank]
                distance = math.sqrt(sphere.square[place])
                if distance > cutoff:
                    break
                if size == edges.neighbour.shape[0]:
                    status = _OUT_OF_ROOM
                    break
                edges.degree[atom] += 1
                edges.neighbour[size] = sphere.atom[place]
                edges.distance[size] = distance
                edges.beyond[size] = distance - last
                for axis in range(3):
                    edges.vector[size, axis] = sphere.vector[place, axis]
                size += 1
            # The next atom is probably like this one.
            radius = first_radius
            if cutoff < _FAR_FROM_ALL * radius:
                radius = cutoff + _RADIUS_SLACK
            atom += 1
        outcome.status[cell] = status
        if status != _FINE:
            size = first_edge
    return size


@subroutine
def _fill_bins(cells: ReducedCells, cell: int, first: int, end: int, grid: _Grid) -> None:
    width = max(_BIN_WIDTH * cells.volume[cell] ** (1 / 3), _NARROWEST_BIN)
    total = 1
    for axis in range(3):
        height = cells.heights[cell, axis]
        grid.bins[axis] = max(1, min(int(height / width), (end - first) // total))
        grid.bins_per_length[axis] = grid.bins[axis] / height
        total *= grid.bins[axis]
    for home in range(total):
        grid.first_in_bin[home] = -1
    for atom in range(first, end):
        home = 0
        for axis in range(3):
            bins = grid.bins[axis]
            home = home * bins + int(cells.fractions[atom, axis] * (bins - _INSIDE))
        grid.next_in_bin[atom] = grid.first_in_bin[home]
        grid.first_in_bin[home] = atom


@subroutine
def _fill_sphere(
    vectors: np.ndarray,
    fractions: np.ndarray,
    grid: _Grid,
    atom: int,
    radius: float,
    sphere: _Sphere,
) -> int:
    """Gather and rank the images within `radius` of `atom`, as many as fit. Returns how many.

    Along lattice vector a, bin `i` of the infinite crystal lies in the image `i // bins_a`.
    """
    capacity = sphere.square.shape[0] - 1
    bins_a, bins_b, bins_c = grid.bins
    # As names, these stay in registers.
    ax, ay, az = vectors[0]
    bx, by, bz = vectors[1]
    cx, cy, cz = vectors[2]
    own_a, own_b, own_c = fractions[atom]
    span_a = radius * grid.bins_per_length[0]
    span_b = radius * grid.bins_per_length[1]
    span_c = radius * grid.bins_per_length[2]
    low_c = math.floor(own_c * bins_c - span_c)
    high_c = math.floor(own_c * bins_c + span_c)
    first_image_c = low_c // bins_c

    held = 0
    for i in range(math.floor(own_a * bins_a - span_a), math.floor(own_a * bins_a + span_a) + 1):
        image_a = i // bins_a
        for j in range(
            math.floor(own_b * bins_b - span_b), math.floor(own_b * bins_b + span_b) + 1
        ):
            image_b = j // bins_b
            column = ((i - image_a * bins_a) * bins_b + j - image_b * bins_b) * bins_c
            image_c = first_image_c
            for k in range(low_c, high_c + 1):
                if k - image_c * bins_c == bins_c:  # cheaper than a division
                    image_c += 1
                other = grid.first_in_bin[column + k - image_c * bins_c]
                while other >= 0:
                    a = fractions[other, 0] - own_a + image_a
                    b = fractions[other, 1] - own_b + image_b
                    c = fractions[other, 2] - own_c + image_c
                    x = a * ax + b * bx + c * cx
                    y = a * ay + b * by + c * cy
                    z = a * az + b * bz + c * cz
                    square = x * x + y * y + z * z
                    sphere.vector[held, 0] = x
                    sphere.vector[held, 1] = y
                    sphere.vector[held, 2] = z
                    sphere.square[held] = square
                    sphere.atom[held] = other
                    # Always written, and kept by counting it: a branch would mispredict.
                    is_another = (square > 0) | (other != atom)
                    held += int((square <= radius * radius) & is_another & (held < capacity))
                    other = grid.next_in_bin[other]

    # Ranking by counting has no branches, so for a few dozen atoms it beats a sort.
    for place in range(held):
        square = sphere.square[place]
        rank = 0
        for rival in range(held):
            is_earlier_tie = (sphere.square[rival] == square) & (rival < place)
            rank += int((sphere.square[rival] < square) | is_earlier_tie)
        sphere.nearest_first[rank] = place
    return held
