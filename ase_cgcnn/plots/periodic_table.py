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

from ase_cgcnn.crystal.elements import SYMBOLS, table_position
from ase_cgcnn.plots.figures import DIVERGING, literal, panels

_LAST_DRAWN = 103


def draw_table(axis: Axes, values: Mapping[int, float], title: str, counts: bool = False) -> None:
    low, high = min(values.values()), max(values.values())
    scale = LogNorm(1, max(high, 10)) if counts else Normalize(low, high if high > low else low + 1)
    colours = ScalarMappable(scale, colormaps["Blues" if counts else DIVERGING])
    for number in sorted({*range(1, _LAST_DRAWN + 1), *values}):
        row, column = table_position(number)
        x, y = column, -row - 0.4 * (row > 7)
        value = values.get(number)
        face = (0.96, 0.96, 0.96) if value is None else colours.cmap(scale(value))[:3]
        ink = "#b4bcc6" if value is None else "white" if sum(face) < 1.5 else "#1c2430"
        axis.add_patch(
            Rectangle(
                (x - 0.47, y - 0.47), 0.94, 0.94, facecolor=face, edgecolor="#dce1e7", linewidth=0.5
            )
        )
        axis.text(x, y + 0.13, SYMBOLS[number], ha="center", va="center", fontsize=10, color=ink)
        if value is not None:
            text = f"{value:.0f}" if counts or abs(value) >= 100 else f"{value:.2f}"
            axis.text(x, y - 0.25, text, ha="center", va="center", fontsize=6.5, color=ink)
    axis.set(xlim=(0.4, 18.6), ylim=(-10, -0.4), aspect="equal")
    axis.set_axis_off()
    axis.text(7.5, -1.2, literal(title), ha="center", va="center", fontsize=11)
    axis.figure.colorbar(
        colours,
        cax=axis.inset_axes((3.5, -2.3, 8, 0.3), transform=axis.transData),
        orientation="horizontal",
    )


def tables_figure(tables: Mapping[str, Mapping[int, float]]) -> Figure:
    figure, axes = panels(len(tables), across=1, size=(9, 4.8))
    for axis, (title, values) in zip(axes, tables.items(), strict=True):
        draw_table(axis, values, title)
    return figure
