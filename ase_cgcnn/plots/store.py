"""What a store holds."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ase_cgcnn.plots.figures import BLUE, literal
from ase_cgcnn.plots.periodic_table import draw_table

_TABLE_HEIGHT = 5.4  # inches
_HISTOGRAM_HEIGHT = 2.2
_ACROSS = 4
_MOST_HISTOGRAMS = 20
_BINS = 40
_MOST_CLASSES = 10
_LONGEST_CLASS_NAME = 16
_MANY_CRYSTALS = 2000  # from here on, rare values show only on a logarithmic scale


def store_figure(elements: Mapping[int, int], columns: Mapping[str, np.ndarray]) -> Figure:
    """A periodic table of the crystals with each element, and a histogram of each column."""
    shown = list(columns.items())[:_MOST_HISTOGRAMS]
    rows = math.ceil(len(shown) / _ACROSS)
    heights = [_TABLE_HEIGHT, _HISTOGRAM_HEIGHT * rows]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    draw_table(top.add_subplot(), elements, "crystals with each element", counts=True)
    for i, (name, values) in enumerate(shown):
        axis = bottom.add_subplot(rows, _ACROSS, i + 1)
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_title(literal(name), fontsize=9)
        axis.tick_params(labelsize=8)
        _draw_histogram(axis, values)
    return figure


def _draw_histogram(axis: Axes, values: np.ndarray) -> None:
    if values.dtype == object:
        commonest = Counter(values.tolist()).most_common(_MOST_CLASSES)[::-1]
        names = [literal(str(text)[:_LONGEST_CLASS_NAME]) for text, _ in commonest]
        # By position, since two names may be equal once they are cut short.
        axis.barh(range(len(names)), [count for _, count in commonest], color=BLUE)
        axis.set_yticks(range(len(names)), names)
        axis.xaxis.set_major_locator(MaxNLocator(3, integer=True))
    elif values.dtype.kind == "i" and np.ptp(values) < _BINS:
        axis.bar(*np.unique(values, return_counts=True), color=BLUE)
        axis.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    else:
        axis.hist(values, bins=_BINS, color=BLUE, log=len(values) > _MANY_CRYSTALS)
