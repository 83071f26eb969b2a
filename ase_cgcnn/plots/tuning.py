"""Each tuned setting against the validation error."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ase_cgcnn.plots.figures import BLUE, GREY, ORANGE, panels

_WIDE_RANGE = 8  # a ratio of greatest to least that reads better on a logarithmic axis


def _is_wide(values: np.ndarray) -> bool:
    return values.min() > 0 and values.max() > _WIDE_RANGE * values.min()


def settings_figure(trials: list[tuple[dict[str, Any], float, bool]]) -> Figure:
    """Each trial is its settings, its lowest error, and whether it ran to its end."""
    settings, errors, is_complete = map(np.array, zip(*trials, strict=True))
    is_best = np.arange(len(trials)) == np.where(is_complete, errors, np.inf).argmin()
    groups = (
        ("pruned", ~is_complete, GREY),
        ("complete", is_complete, BLUE),
        ("best", is_best, ORANGE),
    )
    names = list(settings[0])
    figure, axes = panels(len(names), across=4 if len(names) > 6 else 3, size=(3.4, 2.8))
    for axis, name in zip(axes, names, strict=True):
        values = np.array([tried[name] for tried in settings])
        for label, chosen, colour in groups:
            axis.scatter(values[chosen], errors[chosen], s=22, color=colour, label=label)
        if values.dtype.kind == "f" and _is_wide(values):
            axis.set_xscale("log")
        elif values.dtype.kind == "i":
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        if _is_wide(errors):
            axis.set_yscale("log")
        axis.set_xlabel(name)
    figure.supylabel("validation error", fontsize="medium")
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=len(groups), frameon=False)
    return figure
