"""Each tuned setting against the validation error."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ase_cgcnn.plots.figures import BLUE, GREY, ORANGE, panels


def settings_figure(points: list[tuple[dict[str, Any], float, bool]]) -> Figure:
    """Each point is a trial's settings, its lowest error, and whether it ran to its end."""
    names = list(points[0][0])
    figure, axes = panels(len(names), across=4 if len(names) > 6 else 3, size=(3.4, 2.8))
    errors = np.array([error for _, error, _ in points])
    complete = np.array([ended for *_, ended in points])
    best = np.arange(len(points)) == np.where(complete, errors, np.inf).argmin()
    for axis, name in zip(axes, names, strict=True):
        values = np.array([settings[name] for settings, *_ in points])
        for label, chosen, colour in (
            ("pruned", ~complete, GREY),
            ("complete", complete, BLUE),
            ("best", best, ORANGE),
        ):
            axis.scatter(values[chosen], errors[chosen], s=22, color=colour, label=label)
        if values.dtype.kind == "f" and values.min() > 0 and values.max() > 8 * values.min():
            axis.set_xscale("log")
        elif values.dtype.kind == "i":
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if errors.min() > 0 and errors.max() > 8 * errors.min():
            axis.set_yscale("log")
        axis.set_xlabel(name)
    figure.supylabel("validation error", fontsize="medium")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
