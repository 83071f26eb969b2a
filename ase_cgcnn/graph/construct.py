"""The graphs of a chunk of ordered crystals. Each step is one pass over the whole chunk."""

from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals, starts
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.angular import ANGULAR_SIZE, angular_features
from ase_cgcnn.graph.graphs import Graphs, cut_into_runs
from ase_cgcnn.graph.lattice import reduce_cells
from ase_cgcnn.graph.merge import Edges, merge
from ase_cgcnn.graph.neighbours import Neighbours, find_neighbours
from ase_cgcnn.graph.settings import GraphSettings

FADE = 0.25  # Å beyond the last full neighbour over which a weight falls to zero
TIE = 1e-9  # Å; above the noise of rotating a cell, below the digits of any file
ORIGINAL_RADIUS = 8.0  # Å within which the authors' program looks for neighbours
ORIGINAL_PADDING = ORIGINAL_RADIUS + 1  # Å; the length that it gives a missing edge
VORONOI_RADIUS = 6.0  # Å within which the paper looks for Voronoi faces
# The edges of this many sites, before merging, stay in the processor's cache from step to step.
_SITES_A_PASS = 2_000


class BuiltGraphs(NamedTuple):
    """What `build_graphs` made of a chunk."""

    graphs: Graphs  # one for each row that has no error, in order
    graph_atom: np.ndarray  # for each site of those rows, the atom of `graphs` that stands for it
    errors: dict[int, str]  # by row: why it has no graph


def build_graphs(
    crystals: Crystals, settings: GraphSettings, *, merged: bool = True
) -> BuiltGraphs:
    """Find each atom's neighbours and angular features, and merge the atoms that are equivalent.

    Args:
        crystals: Every site counts as full. A row that had failed before is passed over, with no
            new error.
        settings: Which atoms are joined.
        merged: Whether a graph keeps only one of the atoms that no convolution can tell apart.
    """
    rows = crystals.site_count.nonzero()[0]
    if 0 < len(crystals.numbers) <= _SITES_A_PASS:
        return _build_run(crystals, rows, slice(None), settings, merged)
    parts = []
    graph_atoms = [_NO_ATOMS]
    errors = {}
    atoms = 0
    for run in cut_into_runs(crystals.site_count[rows], _SITES_A_PASS):
        own = rows[run]
        sites = slice(crystals.sites_of(own[0]).start, crystals.sites_of(own[-1]).stop)
        part = _build_run(crystals, own, sites, settings, merged)
        parts.append(part.graphs)
        graph_atoms.append(part.graph_atom + atoms)
        errors.update(part.errors)
        atoms += len(part.graphs.numbers)
    return BuiltGraphs(Graphs.join(parts), np.concatenate(graph_atoms), errors)


def graph_of(crystal: Crystal, settings: GraphSettings, *, merged: bool = True) -> Graphs:
    """The graph of one ordered crystal. Raises `CGCNNError` if it has none."""
    built = build_graphs(Crystals.of([crystal]), settings, merged=merged)
    if built.errors:
        raise CGCNNError(built.errors[0])
    return built.graphs


def sample_graph(settings: GraphSettings) -> Graphs:
    """That of simple cubic polonium: the least work that goes through every compiled step."""
    return graph_of(Crystal(3.35 * np.eye(3), np.zeros((1, 3)), np.array([84])), settings)


_NO_ATOMS = np.empty(0, dtype=np.int64)


def _build_run(
    crystals: Crystals, rows: np.ndarray, sites: slice, settings: GraphSettings, merged: bool
) -> BuiltGraphs:
    """The graphs of some `rows`, to which all the `sites` belong."""
    site_count = crystals.site_count[rows]
    numbers = crystals.numbers[sites]
    cells = reduce_cells(crystals.cells.take(rows, axis=0), site_count, crystals.positions[sites])
    volume = cells.volume
    vacuum = cells.vacuum
    if settings.kind == "voronoi":
        neighbours, causes = find_neighbours(cells, 1, VORONOI_RADIUS)
    else:
        margin = FADE if settings.kind == "smooth" else TIE
        neighbours, causes = find_neighbours(cells, settings.neighbours, margin)

    errors = {int(rows[cell]): cause for cell, cause in causes.items()}
    if len(errors) == len(rows):
        return BuiltGraphs(Graphs.join([]), _NO_ATOMS, errors)
    if errors:
        usable = np.ones(len(rows), dtype=bool)
        usable[list(causes)] = False
        usable_sites = usable.repeat(site_count)
        new_index = usable_sites.cumsum(dtype=np.int32) - 1
        neighbours = neighbours._replace(
            degree=neighbours.degree[usable_sites], neighbour=new_index[neighbours.neighbour]
        )
        numbers = numbers[usable_sites]
        site_count = site_count[usable]
        volume = volume[usable]
        vacuum = vacuum[usable]

    edges = _weighted_edges(neighbours, numbers, site_count, settings)
    if settings.kind == "smooth":
        angular = angular_features(neighbours, edges.weight)
    else:
        angular = np.zeros((len(numbers), ANGULAR_SIZE))
    classes = merge(site_count, numbers, angular, edges, merged)
    graphs = Graphs(
        atom_count=classes.in_crystal,
        edge_count=classes.edges_in_crystal,
        volume=volume.astype(np.float32),
        vacuum=vacuum.astype(np.float32),
        numbers=classes.numbers,
        multiplicity=classes.multiplicity,
        degree=classes.edges.degree,
        angular=classes.angular.astype(np.float32),
        neighbour=classes.edges.neighbour.copy(),
        distance=classes.edges.distance.astype(np.float32),
        weight=classes.edges.weight.astype(np.float32),
    )
    return BuiltGraphs(graphs, classes.of_atom, errors)


def _weighted_edges(
    neighbours: Neighbours, numbers: np.ndarray, site_count: np.ndarray, settings: GraphSettings
) -> Edges:
    """The edges that this kind of graph makes of the neighbours that were found for it."""
    if settings.kind == "smooth":
        weight = fading_weights(neighbours)
    elif settings.kind == "voronoi":
        from ase_cgcnn.graph.voronoi import bonded_faces

        neighbours = bonded_faces(neighbours.where(neighbours.distance <= VORONOI_RADIUS), numbers)
        weight = np.ones(len(neighbours.distance))
    else:
        weight = _weights_with_shared_ties(neighbours, settings.neighbours)
    edges = Edges(neighbours.degree, neighbours.neighbour, neighbours.distance, weight)
    if settings.kind == "original":
        # The authors' program fills empty places with the cell's first atom.
        missing = edges.distance > ORIGINAL_RADIUS
        first_atom = starts(site_count).repeat(site_count)[neighbours.centre()]
        edges.neighbour[missing] = first_atom[missing]
        edges.distance[missing] = ORIGINAL_PADDING
    return edges


def fading_weights(neighbours: Neighbours) -> np.ndarray:
    """(E,) 1 for the nearest neighbours, and falling to 0 over the next `FADE` Å."""
    faded = np.maximum(neighbours.beyond / FADE, 0)
    return 1 - faded * faded * (3 - 2 * faded)  # level at both ends


def _weights_with_shared_ties(neighbours: Neighbours, count: int) -> np.ndarray:
    """Weights that sum to `count` for each atom. Sharing ties keeps the atom order out of it."""
    is_tied = neighbours.beyond > -TIE
    centre = neighbours.centre()
    ties = np.bincount(centre, is_tied)
    places_left = count - (neighbours.degree - ties)
    return np.where(is_tied, (places_left / ties)[centre], 1.0)
