"""Predictions against labels."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from ase_cgcnn.plots.figures import BLUE, GREY, literal, panels

_MANY_CRYSTALS = 1000  # enough to fill finer bins
_MOST_CLASSES_NAMED = 12  # a longer legend would hide the curves


def draw_parity(
    axis: Axes, labels: np.ndarray, predictions: np.ndarray, title: str, mae: float
) -> None:
    low = min(labels.min(), predictions.min())
    high = max(labels.max(), predictions.max())
    padding = 0.02 * (high - low) or 0.5
    edges = np.linspace(low - padding, high + padding, 80 if len(labels) > _MANY_CRYSTALS else 40)
    counts, *_ = np.histogram2d(labels, predictions, edges)
    scale = LogNorm(1, max(counts.max(), 10))
    mesh = axis.pcolormesh(edges, edges, counts.T, norm=scale, cmap="viridis", rasterized=True)
    axis.axline((low, low), slope=1, color=GREY, linewidth=0.8, zorder=0)
    axis.set(xlabel="label", ylabel="predicted", aspect="equal")
    axis.set_title(literal(title), fontsize="medium")
    axis.text(0.04, 0.93, f"MAE {mae:.3g}", transform=axis.transAxes)
    axis.figure.colorbar(mesh, ax=axis, label="crystals", shrink=0.8)


def _rate_above(probabilities: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The fraction of the probabilities that reach each threshold."""
    below = np.searchsorted(np.sort(probabilities), thresholds)
    return (len(probabilities) - below) / max(len(probabilities), 1)


def draw_roc(
    axis: Axes, curves: Mapping[str, tuple[np.ndarray, np.ndarray]], title: str, auc: float | None
) -> None:
    """`curves` has, for each class, every crystal's probability of it and whether it is of it."""
    for name, (probability, is_member) in curves.items():
        thresholds = np.append(np.inf, np.unique(probability)[::-1])
        false_positives = _rate_above(probability[~is_member], thresholds)
        true_positives = _rate_above(probability[is_member], thresholds)
        # The space keeps a name that starts with an underscore in the legend.
        axis.plot(false_positives, true_positives, label=" " + literal(name))
    axis.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    axis.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    if auc is not None:
        title = f"{title}: AUC {auc:.3f}"
    axis.set_title(literal(title), fontsize="medium")
    if 1 < len(curves) <= _MOST_CLASSES_NAMED:
        axis.legend(frameon=False, fontsize="small")


def learning_figure(sizes: list[int], errors: Mapping[str, tuple[str, list[float]]]) -> Figure:
    """`errors` has, for each target, the name of its error and that error at each size."""
    figure, axes = panels(len(errors))
    for axis, (name, (measure, values)) in zip(axes, errors.items(), strict=True):
        axis.semilogx(sizes, values, "o-", color=BLUE)
        axis.set(xlabel="training crystals", ylabel=measure, xticks=sizes, ylim=(0, None))
        axis.xaxis.set_major_formatter(ScalarFormatter())
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_title(literal(name), fontsize="medium")
    return figure
