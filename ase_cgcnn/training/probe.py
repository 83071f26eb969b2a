"""The first step of fine-tuning: a linear fit of the last layer, with the rest as it is.

Started from a random last layer, training spoils the learned features while that layer catches up.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.initialise import rows_in_head

_MOST_CRYSTALS = 5000  # ample for a few hundred coefficients
_FEWEST_CRYSTALS = 10
_EDGES_AT_ONCE = 20_000
_PENALTIES = np.logspace(-4, 3, 15)  # relative to the mean squared singular value
_REWEIGHTINGS = 3


class LinearFit(NamedTuple):
    slopes: np.ndarray
    intercept: float


def fit_last_layer(network: Network, spec: Spec, data: Dataset) -> None:
    """Add to each numeric output, in place, the linear fit of what it gets wrong."""
    step = math.ceil(len(data) / _MOST_CRYSTALS)
    samples = []
    labels = []
    for rows, graphs in data.in_order():
        samples.append(graphs.take(np.arange(0, len(graphs), step)))
        labels.append(data.labels[rows][::step])
    values, features = _values_and_features(network, Graphs.join(samples))
    estimates = Estimator(spec)(values, np.zeros_like(values))
    site_features = network.site_head.size if network.site_head else 0

    for target, own_labels in zip(spec.targets, np.concatenate(labels).T, strict=True):
        is_known = ~np.isnan(own_labels)
        if target.classes or is_known.sum() < _FEWEST_CRYSTALS:
            continue
        head = network.site_head if target.by_site else network.crystal_head
        assert head is not None
        inputs = features[:, :site_features] if target.by_site else features[:, site_features:]
        residuals = (own_labels - estimates[target.name].value) / target.scale
        fit = robust_ridge(inputs[is_known], residuals[is_known])
        row = rows_in_head(spec, target).start
        with torch.no_grad():
            head.out.weight[row] += torch.from_numpy(fit.slopes).float().to(head.out.weight.device)
            head.out.bias[row] += fit.intercept


def _values_and_features(network: Network, graphs: Graphs) -> tuple[np.ndarray, np.ndarray]:
    """(C, outputs), and what the last layers see: the site head's mean, then the crystal head's."""
    network.eval()
    with torch.no_grad():
        constants = network.constants()
        batches = (Batch.of(part, network.offsets.device) for part in graphs.split(_EDGES_AT_ONCE))
        outputs = [network(batch, constants) for batch in batches]
    values = torch.cat([output.values for output in outputs]).numpy(force=True)
    # The error head is given the asinh of the values, followed by those features.
    error_inputs = torch.cat([output.error_inputs for output in outputs]).numpy(force=True)
    return values.astype(float), np.sinh(error_inputs[:, values.shape[1] :].astype(float))


def robust_ridge(inputs: np.ndarray, wanted: np.ndarray) -> LinearFit:
    """Ridge regression in which, as under an absolute loss, outliers count for less."""
    weights = np.ones(len(wanted))
    for _ in range(_REWEIGHTINGS):
        fit, errors = _ridge(inputs, wanted, weights)
        usual = np.median(errors)
        if usual > 0:
            weights = usual / np.maximum(errors, usual)
    return fit


def _ridge(
    inputs: np.ndarray, wanted: np.ndarray, weights: np.ndarray
) -> tuple[LinearFit, np.ndarray]:
    """The fit whose penalty gives the lowest errors when each row is left out, and those errors."""
    mean_input = np.average(inputs, axis=0, weights=weights)
    mean_wanted = np.average(wanted, weights=weights)
    root = np.sqrt(weights)
    left, singular, right = np.linalg.svd(root[:, None] * (inputs - mean_input), False)
    centred = root * (wanted - mean_wanted)
    projected = left.T @ centred

    squares = singular[:, None] ** 2
    inverses = 1 / (squares + (squares.mean() or 1.0) * _PENALTIES)  # (features, penalties)
    residuals = centred[:, None] - left @ (squares * inverses * projected[:, None])
    leverages = (weights / weights.sum())[:, None] + left**2 @ (squares * inverses)
    errors = np.abs(residuals / (1 - leverages)) / root[:, None]
    best = errors.mean(axis=0).argmin()
    slopes = right.T @ (singular * inverses[:, best] * projected)
    return LinearFit(slopes, float(mean_wanted - mean_input @ slopes)), errors[:, best]
