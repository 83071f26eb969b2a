"""A cell with its bonds, and its sites coloured by how unusual they are."""

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from scipy.spatial import KDTree

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import RADII
from ase_cgcnn.crystal.shells import Bonds
from ase_cgcnn.plots.figures import DIVERGING, GREY, INK, colour_of, ink_on, literal, panels

_CORNERS = np.array(list(np.ndindex(2, 2, 2)))
# Its columns point right, up and at the viewer: turned a little, so that few atoms hide others.
_VIEW = np.array([[0.900, -0.435, 0.0], [0.129, 0.266, 0.955], [-0.415, -0.860, 0.296]]).T
_ON_FACE = 0.002  # of a lattice vector
_SAME_POINT = 0.01  # Å
_MOST_LABELLED = 150  # more atoms are too small for their names
_MOST_BONDED = 600  # more are slow to draw with bonds, which would hide them anyway


@dataclass
class _Balls:
    """The atoms as drawn: one on a face of the cell is repeated on the opposite face."""

    site: np.ndarray  # (balls,)
    point: np.ndarray  # (balls, 3) Å, in the viewer's axes
    radius: np.ndarray  # (balls,) Å


def crystal_figure(
    crystal: Crystal,
    bonds: Bonds,
    names: list[str],
    deviations: np.ndarray,
    *,
    limit: float,
    title: str,
    label: str,
) -> Figure:
    """`names` and `deviations` are by site. The colour scale, called `label`, ends at ±`limit`."""
    figure, (axis,) = panels(1, size=(7, 5.6))
    colours = ScalarMappable(Normalize(-limit, limit), colormaps[DIVERGING].with_extremes(bad=GREY))
    for start, end in itertools.combinations(_CORNERS, 2):
        if np.count_nonzero(start != end) == 1:
            edge = np.array([start, end]) @ crystal.cell @ _VIEW
            axis.plot(edge[:, 0], edge[:, 1], color=GREY, linewidth=0.7, zorder=-np.inf)

    balls = _balls(crystal)
    if len(balls.site) <= _MOST_BONDED:
        _draw_bonds(axis, balls, bonds)
    for site, (x, y, depth), radius in zip(balls.site, balls.point, balls.radius, strict=True):
        face = colour_of(deviations[site], colours)
        axis.add_patch(
            Circle((x, y), radius, facecolor=face, edgecolor=INK, linewidth=0.6, zorder=depth)
        )
        if len(balls.site) <= _MOST_LABELLED:
            ink = ink_on(face)
            axis.text(
                x, y, names[site], ha="center", va="center", fontsize=7, color=ink, zorder=depth
            )
    axis.autoscale_view()
    axis.set(aspect="equal", title=literal(title))
    axis.set_axis_off()
    figure.colorbar(colours, ax=axis, label=literal(label), shrink=0.7, extend="both")
    return figure


def _balls(crystal: Crystal) -> _Balls:
    fractions = (crystal.fractions() + _ON_FACE) % 1 - _ON_FACE
    site, corner = np.nonzero((fractions[:, None] + _CORNERS <= 1 + _ON_FACE).all(axis=2))
    point = (fractions[site] + _CORNERS[corner]) @ crystal.cell @ _VIEW
    # Small enough to leave the bonds in sight, and larger for a larger element.
    radius = 0.22 + 0.2 * RADII[crystal.numbers[site]]
    return _Balls(site, point, radius)


def _draw_bonds(axis: Axes, balls: _Balls, bonds: Bonds) -> None:
    """Each ball draws its half. A bond that leaves the picture is a stub, except from a face."""
    drawn = KDTree(balls.point)
    is_on_face = np.bincount(balls.site) > 1
    for site, point, radius in zip(balls.site, balls.point, balls.radius, strict=True):
        for vector in bonds.vector[bonds.site == site] @ _VIEW:
            if is_on_face[site] and not drawn.query_ball_point(point + vector, _SAME_POINT):
                continue
            surface = min(radius / np.linalg.norm(vector), 0.5)
            x, y, depth = (point + np.outer([surface, 0.5], vector)).T
            axis.add_line(Line2D(x, y, color=GREY, linewidth=2, zorder=depth.mean()))
