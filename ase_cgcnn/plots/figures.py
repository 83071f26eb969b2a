"""What every figure shares. Nothing here touches pyplot, so no window ever opens."""

import math
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ase_cgcnn.runtime.outputs import check_output, replacing
from ase_cgcnn.runtime.schema import unknown

PICTURES = (".png", ".svg", ".pdf")
BLUE, ORANGE, GREY = "#316eb8", "#d9822b", "#9aa5b3"
DIVERGING = "RdBu_r"  # blue is low, as in the report


def literal(text: str) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between two $."""
    return text.replace("$", r"\$")


def panels(
    count: int, across: int = 3, size: tuple[float, float] = (4.0, 3.4)
) -> tuple[Figure, list[Axes]]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def check_picture(path: Path) -> None:
    if path.suffix.lower() not in PICTURES:
        raise unknown(f"format of {path}:", path.suffix, PICTURES)
    check_output(path)


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, dpi=130, format=path.suffix[1:].lower())
