"""A cell with its sites coloured by a value."""

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import RADII, SYMBOLS
from ase_cgcnn.plots.figures import DIVERGING, GREY, literal, panels

_CORNERS = np.array(list(np.ndindex(2, 2, 2)))
_MOST_LABELLED = 120
# Right, up and towards the viewer: turned a little, so that few atoms hide others.
_VIEW = np.array([[0.900, -0.435, 0.0], [0.129, 0.266, 0.955], [-0.415, -0.860, 0.296]]).T


def crystal_figure(crystal: Crystal, values: np.ndarray, title: str, label: str) -> Figure:
    figure, (axis,) = panels(1, size=(7, 5.6))
    middle, half = (values.min() + values.max()) / 2, max(np.ptp(values) / 2, 0.01)
    colours = ScalarMappable(Normalize(middle - half, middle + half), colormaps[DIVERGING])
    corners = _CORNERS @ crystal.cell @ _VIEW
    for one, other in np.argwhere(np.triu(np.abs(_CORNERS[:, None] - _CORNERS).sum(axis=2) == 1)):
        axis.plot(*corners[[one, other], :2].T, color=GREY, linewidth=0.8, zorder=0)

    # An atom on a face of the cell is drawn on the opposite one too.
    fractions = (crystal.positions @ np.linalg.inv(crystal.cell)).round(4) % 1
    sites, shifts = np.nonzero((fractions[:, None] + _CORNERS <= 1.001).all(axis=2))
    points = (fractions[sites] + _CORNERS[shifts]) @ crystal.cell @ _VIEW
    for depth, at in enumerate(points[:, 2].argsort(), start=1):
        site, (x, y, _) = sites[at], points[at]
        face = colours.cmap(colours.norm(values[site]))
        radius = 0.25 + 0.2 * RADII[crystal.numbers[site]]
        axis.add_patch(
            Circle((x, y), radius, facecolor=face, edgecolor="#39424f", linewidth=0.6, zorder=depth)
        )
        if len(points) <= _MOST_LABELLED:
            ink = "white" if sum(face[:3]) < 1.5 else "#1c2430"
            name = f"{SYMBOLS[crystal.numbers[site]]}{site}"
            axis.text(
                x, y, name, ha="center", va="center", fontsize=7, color=ink, zorder=depth + 0.5
            )
    axis.set(aspect="equal", title=literal(title))
    axis.set_axis_off()
    figure.colorbar(colours, ax=axis, label=literal(label), shrink=0.7)
    return figure
