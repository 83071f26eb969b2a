"""The README's figure: F1 for "stable" against crystals a second.

    python tests/benchmarks/headline.py [PICTURE]

Each F1 is on the whole test split of the unrelaxed candidates, against the DFT hull, as
tests/benchmarks/candidates.py gives it. Each speed is from tests/benchmarks/speed.py, on two cores.
"""

import sys
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from ase_cgcnn.plots.figures import BLUE, GREY, INK, save

PICTURE = Path(__file__).resolve().parents[2] / "docs" / "images" / "f1-speed.png"


class Result(NamedTuple):
    name: str
    f1: float
    crystals_per_second: float | None = None  # None where it was not measured here


RESULTS = [
    Result("ase-cgcnn", 0.83, 6024),
    Result("CHGNet, relaxing", 0.62, 0.62),
    Result("MEGNet", 0.53),
    Result("ALIGNN", 0.58),
    Result("MACE-MP-0, relaxing", 0.67),
    Result("SevenNet-0, relaxing", 0.73),
    Result("eqV2, relaxing", 0.90),
]


def headline_figure(results):
    figure = Figure(figsize=(6.6, 2.9), layout="constrained")
    timed, untimed = figure.subplots(1, 2, sharey=True, width_ratios=[2.7, 1])
    for name, f1, speed in results:
        is_ours = name == "ase-cgcnn"
        axis = untimed if speed is None else timed
        point = (speed or 0, f1)
        axis.scatter(*point, s=70 if is_ours else 30, color=BLUE if is_ours else GREY)
        axis.annotate(
            name,
            point,
            xytext=(7, 0),
            textcoords="offset points",
            va="center",
            fontsize=9,
            color=BLUE if is_ours else INK,
            weight="bold" if is_ours else "normal",
        )
    timed.set(xscale="log", xlim=(0.1, 3e5), xlabel="crystals a second, on two CPU cores")
    timed.set(ylim=(0.45, 1), ylabel="F1 for finding stable crystals")
    timed.xaxis.set_major_formatter(FuncFormatter(lambda speed, _: f"{speed:,g}"))
    timed.spines[["top", "right"]].set_visible(False)
    untimed.set(xlim=(-0.1, 1), xticks=[], xlabel="speed not measured")
    untimed.spines[["top", "right", "bottom"]].set_visible(False)
    untimed.tick_params(left=False)
    return figure


if __name__ == "__main__":
    save(headline_figure(RESULTS), Path(sys.argv[1]) if len(sys.argv) > 1 else PICTURE)
