"""A value for each element, on the periodic table.

pymatviz draws these too, but only with plotly, which needs a browser to write a picture.
"""

from collections.abc import Mapping

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS, table_position
from ase_cgcnn.plots.figures import DIVERGING, colour_of, ink_on, literal, panels

# Lengths are in tiles: x is the group, and y is minus the period.
_TILE = 0.94
_MAIN_PERIODS = 7
_F_BLOCK_GAP = 0.4
_TITLE_CENTRE = (7.5, -1.2)  # above the d block, as is the colour bar
_COLOUR_BAR = (3.5, -2.3, 8, 0.3)  # left, bottom, width, height

_LAST_DRAWN = NUMBERS["Lr"]  # a heavier element has a tile only if it has a value
_EMPTY_FACE = (0.96, 0.96, 0.96)
_EMPTY_INK = "#b4bcc6"


def draw_table(axis: Axes, values: Mapping[int, float], title: str, counts: bool = False) -> None:
    """`values` are by atomic number. `counts` are whole numbers, on a logarithmic scale."""
    low = min(values.values())
    high = max(values.values())
    if counts:
        colours = ScalarMappable(LogNorm(1, max(high, 10)), colormaps["Blues"])
    else:
        scale = Normalize(low, high if high > low else low + 1)
        colours = ScalarMappable(scale, colormaps[DIVERGING])

    for number in sorted({*range(1, _LAST_DRAWN + 1), *values}):
        if number in values:
            value = values[number]
            face = colour_of(value, colours)
            text = f"{value:.0f}" if counts or abs(value) >= 100 else f"{value:.2f}"
            _draw_tile(axis, number, text, face, ink_on(face))
        else:
            _draw_tile(axis, number, "", _EMPTY_FACE, _EMPTY_INK)
    axis.set(xlim=(0.4, 18.6), ylim=(-10, -0.4), aspect="equal")
    axis.set_axis_off()
    axis.text(*_TITLE_CENTRE, literal(title), ha="center", va="center", fontsize=11)
    bar = axis.inset_axes(_COLOUR_BAR, transform=axis.transData)
    axis.figure.colorbar(colours, cax=bar, orientation="horizontal")


def _draw_tile(
    axis: Axes, number: int, text: str, face: tuple[float, float, float], ink: str
) -> None:
    period, x = table_position(number)
    y = -period - _F_BLOCK_GAP if period > _MAIN_PERIODS else -period
    corner = (x - _TILE / 2, y - _TILE / 2)
    axis.add_patch(
        Rectangle(corner, _TILE, _TILE, facecolor=face, edgecolor="#dce1e7", linewidth=0.5)
    )
    axis.text(x, y + 0.13, SYMBOLS[number], ha="center", va="center", fontsize=10, color=ink)
    if text:
        axis.text(x, y - 0.25, text, ha="center", va="center", fontsize=6.5, color=ink)


def tables_figure(tables: Mapping[str, Mapping[int, float]]) -> Figure:
    """One periodic table under another, by title."""
    figure, axes = panels(len(tables), across=1, size=(9, 4.8))
    for axis, (title, values) in zip(axes, tables.items(), strict=True):
        draw_table(axis, values, title)
    return figure
