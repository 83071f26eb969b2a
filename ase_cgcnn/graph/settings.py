"""Which atoms a graph joins."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ase_cgcnn.runtime.schema import Within


@dataclass(frozen=True)
class GraphSettings:
    """`kind` is one of:

    smooth    the `neighbours` nearest, and those just beyond at a weight that fades to zero
    nearest   exactly `neighbours`; atoms tied for the last places share them
    voronoi   the paper's bonded Voronoi neighbours
    original  as `nearest`, but within 8 Å and padded as the authors' program pads
    """

    kind: Literal["smooth", "nearest", "voronoi", "original"] = "smooth"
    neighbours: Annotated[int, Within(1, 200)] = 12
