"""Everything that fixes a network's shape. Importing this does not import torch."""

from dataclasses import dataclass
from typing import Annotated, Literal

from ase_cgcnn.runtime.schema import Within


@dataclass(frozen=True)
class Architecture:
    """docs/method.md gives each choice's formula."""

    convolution: Literal["filtered", "gated", "simple", "original"] = "filtered"
    pooling: Literal["auto", "site", "mean", "softmax"] = "auto"
    atom_features: str = "all"  # a feature set's name, or the path of an atom_init.json
    bond_features: Literal["relative", "gaussian", "one-hot", "none"] = "relative"
    # Å; smaller covalent radii count as this. Hydrogen's own puts most of its edges off the table.
    smallest_radius: Annotated[float, Within(0, 2)] = 0.0
    embedding: bool = True  # learned features and a fitted offset for each element
    angles: bool = True  # the shape of each atom's surroundings; only smooth graphs have it
    activation: Literal["silu", "softplus", "identity"] = "silu"
    width: Annotated[int, Within(1, 2048)] = 64
    layers: Annotated[int, Within(1, 32)] = 4
    site_layers: Annotated[int, Within(0, 16)] = 1  # the paper's L1
    crystal_layers: Annotated[int, Within(0, 16)] = 1  # the paper's L2
    hidden: Annotated[int, Within(1, 4096)] | None = None  # width of those; `width` if not given
    dropout: Annotated[float, Within(0, 0.9)] = 0.0
    init_scale: Annotated[float, Within(0, 10)] | None = None  # of Gaussian weights; else torch's

    def pools_by_site(self, additive: bool) -> bool:
        return self.pooling == "site" or (self.pooling == "auto" and additive)
