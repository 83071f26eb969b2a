"""What a store holds."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ase_cgcnn.plots.figures import BLUE, literal
from ase_cgcnn.plots.periodic_table import draw_table

_MOST_BARS = 10
_MOST_PANELS = 20


def store_figure(elements: Mapping[int, int], columns: Mapping[str, np.ndarray]) -> Figure:
    """A periodic table of the crystals with each element, and a histogram of each column."""
    shown = list(columns.items())[:_MOST_PANELS]
    rows = -(-len(shown) // 4)
    figure = Figure(figsize=(11, 5.4 + 2.2 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[5.4, 2.2 * rows], squeeze=False)[:, 0]
    draw_table(top.add_subplot(), elements, "crystals with each element", counts=True)
    for at, (name, values) in enumerate(shown):
        axis = bottom.add_subplot(rows, 4, at + 1)
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_title(literal(name), fontsize=9)
        axis.tick_params(labelsize=8)
        if values.dtype == object:
            common = Counter(values.tolist()).most_common(_MOST_BARS)[::-1]
            axis.barh(
                [literal(str(text)[:16]) for text, _ in common],
                [count for _, count in common],
                color=BLUE,
            )
            axis.xaxis.set_major_locator(MaxNLocator(3, integer=True))
        elif values.dtype.kind == "i" and np.ptp(values) < 40:
            axis.bar(*np.unique(values, return_counts=True), color=BLUE)
            axis.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        else:
            axis.hist(values, bins=40, color=BLUE, log=len(values) > 2000)
    return figure
