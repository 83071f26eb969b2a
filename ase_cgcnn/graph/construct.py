"""An ordered crystal's graph."""

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.graph.angular import ANGULAR_SIZE, shapes
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.merge import Edges, merge
from ase_cgcnn.graph.neighbours import Neighbours, PeriodicPoints
from ase_cgcnn.graph.settings import GraphSettings

FADE = 0.25  # Å beyond the last full neighbour over which a weight falls to zero
TIE = 1e-9  # Å; above the noise of rotating a cell, below the digits of any file
ORIGINAL_RADIUS = 8.0
ORIGINAL_PADDING = ORIGINAL_RADIUS + 1


def construct(
    crystal: Crystal, settings: GraphSettings, *, merged: bool = True
) -> tuple[Graphs, np.ndarray]:
    """The graph, and for each atom of the crystal the atom of the graph that stands for it."""
    points = PeriodicPoints(crystal.cell, crystal.positions)
    atoms = len(crystal.numbers)
    shape = np.zeros((atoms, ANGULAR_SIZE))
    if settings.kind == "smooth":
        found = points.nearest(settings.neighbours, FADE)
        beyond = np.maximum(found.beyond / FADE, 0)
        weight = 1 - beyond * beyond * (3 - 2 * beyond)
        shape = shapes(found, weight)
        edges = Edges(found.degree, found.index, found.distance, weight)
    elif settings.kind == "voronoi":
        from ase_cgcnn.graph.voronoi import bonded_faces

        found = bonded_faces(points, crystal.numbers)
        edges = Edges(found.degree, found.index, found.distance, np.ones(len(found.index)))
    else:
        edges = _exactly(points.nearest(settings.neighbours, TIE), settings.neighbours)
        if settings.kind == "original":
            # The authors' program fills empty places with the cell's first atom, at 9 Å.
            missing = edges.distance > ORIGINAL_RADIUS
            edges.index[missing], edges.distance[missing] = 0, ORIGINAL_PADDING

    if merged:
        standing_for, copies, shape, edges = merge(crystal.numbers, shape, edges)
    else:
        standing_for, copies = np.arange(atoms), np.ones(atoms, dtype=np.int32)
    numbers = np.empty(len(copies), dtype=np.uint8)
    numbers[standing_for] = crystal.numbers
    graph = Graphs(
        atom_count=np.array([len(copies)], dtype=np.int64),
        edge_count=np.array([len(edges.index)], dtype=np.int64),
        volume=np.array([points.volume], dtype=np.float32),
        vacuum=np.array([points.vacuum()], dtype=np.float32),
        numbers=numbers,
        multiplicity=copies,
        degree=edges.degree,
        angular=shape.astype(np.float32),
        neighbour=edges.index,
        distance=edges.distance.astype(np.float32),
        weight=edges.weight.astype(np.float32),
    )
    return graph, standing_for


def _exactly(found: Neighbours, count: int) -> Edges:
    """Weights that sum to `count` for each atom. Sharing ties keeps the atom order out of it."""
    tied = found.beyond > -TIE
    centre = found.centre()
    ties = np.bincount(centre, tied)
    share = (count - (found.degree - ties)) / ties
    return Edges(found.degree, found.index, found.distance, np.where(tied, share[centre], 1.0))
