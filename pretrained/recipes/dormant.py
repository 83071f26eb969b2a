"""Giving a trained network back the hidden units that a long run has switched off.

Weight decay shrinks a unit that is of no use early on, and then no gradient reaches it. In the
network of version 0.2 that befell most units of four of the five MLPs, which cost time all the
same. This is the recycling of Sokar et al., ICML 2023: such a unit gets new inputs and no output.
"""

from pathlib import Path

import numpy as np
from scipy.special import expit

from ase_cgcnn.models.checkpoint import Checkpoint

Weights = dict[str, np.ndarray]

_DORMANT = 0.1  # the length of a unit's incoming weights; a new one's is 0.6 to 1
_NEW_LENGTH = 0.6


def recycle_dormant_units(model: Path, output: Path) -> None:
    """Write a checkpoint to train on from, whose values are nearly those of `model`."""
    checkpoint = Checkpoint.load(model)
    weights = {name: array.copy() for name, array in checkpoint.weights.items()}
    generator = np.random.default_rng(0)
    for layer in range(checkpoint.spec.architecture.layers):
        name = f"convolutions.{layer}.mlp"
        _fold_norm(weights, f"{name}_norm", f"{name}_in")
        _recycle(weights, f"{name}_in", f"{name}_out", generator)
    _recycle(weights, "shape_in", "shape_out", generator)
    _recycle(weights, "site_head.hidden.0", "site_head.out", generator)
    checkpoint.weights = weights
    checkpoint.save(output)


def _fold_norm(weights: Weights, norm: str, linear: str) -> None:
    """Move a LayerNorm's scale and shift into the next layer, since many scales are zero too."""
    weights[f"{linear}.bias"] += weights[f"{linear}.weight"] @ weights[f"{norm}.bias"]
    weights[f"{linear}.weight"] *= weights[f"{norm}.weight"]
    weights[f"{norm}.weight"][:] = 1
    weights[f"{norm}.bias"][:] = 0


def _recycle(weights: Weights, first: str, second: str, generator: np.random.Generator) -> None:
    """For two linear layers with SiLU between them."""
    incoming = weights[f"{first}.weight"]
    bias = weights[f"{first}.bias"]
    outgoing = weights[f"{second}.weight"]
    units = np.flatnonzero(np.linalg.norm(incoming, axis=1) < _DORMANT)
    weights[f"{second}.bias"] += outgoing[:, units] @ (bias[units] * expit(bias[units]))
    outgoing[:, units] = 0
    inputs = incoming.shape[1]
    incoming[units] = generator.normal(0, _NEW_LENGTH / np.sqrt(inputs), (len(units), inputs))
    bias[units] = 0
