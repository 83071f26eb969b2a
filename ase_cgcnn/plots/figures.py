"""What every figure shares. Nothing here touches pyplot, so no window ever opens."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from ase_cgcnn.runtime.outputs import check_output, replacing
from ase_cgcnn.runtime.schema import unknown

PICTURES = (".png", ".svg", ".pdf")

# The report's colours.
BLUE = "#316eb8"
ORANGE = "#d9822b"
GREY = "#9aa5b3"
INK = "#1c2430"
DIVERGING = "RdBu_r"  # blue is low

_DOTS_PER_INCH = 130


def literal(text: str) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between two $."""
    return text.replace("$", r"\$")


def colour_of(value: float, colours: ScalarMappable) -> tuple[float, float, float]:
    red, green, blue, _ = colours.to_rgba(np.array([value]))[0]
    return red, green, blue


def ink_on(background: Sequence[float]) -> str:
    """The colour of text that can be read on this one."""
    is_dark = sum(background) / 3 < 0.5
    return "white" if is_dark else INK


def panels(
    count: int, across: int = 3, size: tuple[float, float] = (4.0, 3.4)
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` plots in rows of `across`, each `size` inches wide and high."""
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURES:
        raise unknown(f"format of {path}:", path.suffix, PICTURES)
    check_output(path)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=_DOTS_PER_INCH, format=path.suffix[1:].lower())
