"""A wider copy of a trained network, for a training to go on from.

The new channels start with random weights, and the old ones do not listen to them yet.
"""

from dataclasses import replace

import numpy as np
import torch

from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.networks import new_network, weights_of

# Weights whose rows are several blocks of channels, one after the other.
_STACKED_BLOCKS = {"ends.weight": 4, "bond_weight": 3, "bias": 3}
_SEED = 0


def widen(narrow: Checkpoint, width: int) -> Checkpoint:
    """`narrow` has filtered convolutions and only targets by site."""
    spec = replace(narrow.spec, architecture=replace(narrow.spec.architecture, width=width))
    torch.manual_seed(_SEED)
    weights = weights_of(new_network(spec, narrow.weights["element_table"]))
    for name, old in narrow.weights.items():
        _copy_into(weights[name], old, _blocks_of(name))
    return Checkpoint(spec, weights, narrow.trained_on)


def _blocks_of(name: str) -> int:
    if not name.startswith("convolutions."):
        return 1
    return _STACKED_BLOCKS.get(name.split(".", maxsplit=2)[2], 1)


def _copy_into(new: np.ndarray, old: np.ndarray, blocks: int) -> None:
    """Each block's first rows become the old ones, with zeros for their new inputs."""
    old = old.reshape(blocks, len(old) // blocks, -1)
    new = new.reshape(blocks, len(new) // blocks, -1)
    _, rows, columns = old.shape
    new[:, :rows] = 0
    new[:, :rows, :columns] = old
