"""The paper's bonds: atoms that share a Voronoi face and are close for their radii."""

import numpy as np
from scipy.spatial import ConvexHull

from ase_cgcnn.crystal.crystals import starts
from ase_cgcnn.crystal.elements import RADII
from ase_cgcnn.graph.neighbours import Neighbours

_BOND_SLACK = 0.25  # Å beyond the sum of the covalent radii, as in the paper
# A face narrower than this (Å) is an edge or a corner that rounding has opened up.
_NARROWEST_FACE = 0.02
# Far points that close the cell of an atom at a surface.
_WALLS = 1e3 * np.vstack([np.eye(3), -np.eye(3)])


def bonded_faces(near: Neighbours, numbers: np.ndarray) -> Neighbours:
    """Those of the `near` neighbours that are bonded. `numbers` are the (N,) atomic numbers."""
    longest_bond = RADII[numbers[near.centre()]] + RADII[numbers[near.neighbour]] + _BOND_SLACK
    keep = near.distance < longest_bond
    for first, degree in zip(starts(near.degree), near.degree, strict=True):
        edges = slice(first, first + degree)
        if keep[edges].any():
            keep[edges] &= _has_face(near.vector[edges], keep[edges])
    return near.where(keep)


def _has_face(vectors: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Inverted in a sphere, neighbours with a face are the corners of the convex hull."""
    points = np.vstack([vectors, _WALLS])
    hull = ConvexHull(2 * points / (points * points).sum(axis=1, keepdims=True))
    corners = -hull.equations[:, :3] / hull.equations[:, 3:]
    has_face = np.zeros(len(vectors), dtype=bool)
    for neighbour in np.flatnonzero(asked):
        face = corners[(hull.simplices == neighbour).any(axis=1)]
        if len(face) >= 3:
            extents = np.linalg.svd(face - face.mean(axis=0), compute_uv=False)
            has_face[neighbour] = extents[1] > _NARROWEST_FACE
    return has_face
