"""Predictions against labels."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from ase_cgcnn.plots.figures import BLUE, GREY, literal, panels


def draw_parity(axis: Axes, truth: np.ndarray, value: np.ndarray, title: str, mae: float) -> None:
    low, high = min(truth.min(), value.min()), max(truth.max(), value.max())
    pad = 0.02 * (high - low) or 0.5
    edges = np.linspace(low - pad, high + pad, 80 if len(truth) > 1000 else 40)
    counts = np.histogram2d(truth, value, edges)[0]
    scale = LogNorm(1, max(counts.max(), 10))
    mesh = axis.pcolormesh(edges, edges, counts.T, norm=scale, cmap="viridis", rasterized=True)
    axis.axline((low, low), slope=1, color=GREY, linewidth=0.8, zorder=0)
    axis.set(xlabel="DFT", ylabel="predicted", aspect="equal")
    axis.set_title(literal(title), fontsize="medium")
    axis.text(0.04, 0.93, f"MAE {mae:.3g}", transform=axis.transAxes)
    axis.figure.colorbar(mesh, ax=axis, label="crystals", shrink=0.8)


def draw_roc(
    axis: Axes, curves: Mapping[str, tuple[np.ndarray, np.ndarray]], title: str, auc: float | None
) -> None:
    """For each class, every crystal's probability of it and whether it is of it."""
    for name, (probability, member) in curves.items():
        order = np.argsort(-probability)
        steps = np.append(np.diff(probability[order]) != 0, True)
        rates = [
            np.append(0, np.cumsum(m[order])[steps] / max(m.sum(), 1)) for m in (~member, member)
        ]
        axis.plot(*rates, label=" " + literal(name))
    axis.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    axis.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    axis.set_title(
        literal(title) + (f": AUC {auc:.3f}" if auc is not None else ""), fontsize="medium"
    )
    if 1 < len(curves) <= 12:
        axis.legend(frameon=False, fontsize="small")


def learning_figure(sizes: list[int], errors: Mapping[str, tuple[str, list[float]]]) -> Figure:
    """For each target, the name of its error and that error at each size."""
    figure, axes = panels(len(errors))
    for axis, (name, (measure, values)) in zip(axes, errors.items(), strict=True):
        axis.semilogx(sizes, values, "o-", color=BLUE)
        axis.set(xlabel="training crystals", ylabel=measure, xticks=sizes, ylim=(0, None))
        axis.xaxis.set_major_formatter(ScalarFormatter())
        axis.xaxis.set_minor_formatter(NullFormatter())
        axis.set_title(literal(name), fontsize="medium")
    return figure
