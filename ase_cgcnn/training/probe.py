"""The first steps of fine-tuning: linear fits of the elements' offsets and of the last layer.

Started from a wrong last layer, training spoils the learned features while that layer catches up
(Kumar et al., "Fine-tuning can distort pretrained features", ICLR 2022).
"""

import math

import numpy as np
import torch

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.ridge import robust_ridge

_MOST_CRYSTALS = 5000  # ample for a few hundred coefficients
_CRYSTALS_PER_ELEMENT = 30  # in that sample at least, where there are as many
_FEWEST_CRYSTALS = 10
_SHIFT_LEAVES = 0.5  # of the starting model's median error at most, or the labels have its zeros
_EDGES_AT_ONCE = 20_000


def rows_in_head(spec: Spec, target: Target) -> slice:
    """A target's outputs, counted within its own head."""
    rows = spec.slices()[target.name]
    if target.by_site:
        return rows
    site_outputs = sum(other.outputs for other in spec.targets if other.by_site)
    return slice(rows.start - site_outputs, rows.stop - site_outputs)


def element_shifts(
    network: Network, spec: Spec, data: Dataset, is_trained: np.ndarray
) -> dict[int, np.ndarray]:
    """Find the targets whose labels differ from the network by a constant for each element.

    Args:
        network: The starting model's weights.
        spec: Its targets are the columns of the labels.
        data: The training crystals.
        is_trained: (targets,) whether the network has learned each.

    Returns:
        By a target's index, (ELEMENTS,) constants in its unit, if they explain most of the error.
    """
    columns = [i for i, t in enumerate(spec.targets) if is_trained[i] and t.has_site_values]
    if not columns:
        return {}
    graphs, labels = _sample(data, columns)
    values, _ = _values_and_features(network, graphs)
    estimates = Estimator(spec)(values, np.zeros_like(values))
    fractions = graphs.element_counts() / graphs.site_count()[:, None]
    shifts = {}
    for column in columns:
        is_known = ~np.isnan(labels[:, column])
        errors = (labels[:, column] - estimates[spec.targets[column].name].value)[is_known]
        if len(errors) >= _FEWEST_CRYSTALS:
            # With no intercept, a shift that all oxides share goes to O, and not to every element.
            fit = robust_ridge(fractions[is_known], errors, with_intercept=False)
            if fit.spread < _SHIFT_LEAVES * np.median(np.abs(errors)):
                shifts[column] = fit.slopes
    return shifts


def _sample(data: Dataset, columns: list[int]) -> tuple[Graphs, np.ndarray]:
    """Evenly spread crystals and their labels. Each element comes with each of these labels."""
    step = math.ceil(len(data) / _MOST_CRYSTALS)
    counts = np.zeros((len(columns), ELEMENTS), dtype=np.int64)
    samples = []
    labels = []
    for rows, graphs in data.in_order():
        is_taken = np.arange(len(graphs)) % step == 0
        has_element = graphs.element_counts() > 0
        for own_counts, own_labels in zip(counts, data.labels[rows].T[columns], strict=True):
            has_both = has_element & ~np.isnan(own_labels)[:, None]
            is_early = own_counts + has_both.cumsum(axis=0) <= _CRYSTALS_PER_ELEMENT
            is_taken |= (has_both & is_early).any(axis=1)
            own_counts += has_both.sum(axis=0)
        samples.append(graphs.take(np.flatnonzero(is_taken)))
        labels.append(data.labels[rows][is_taken])
    return Graphs.join(samples), np.concatenate(labels)


def fit_last_layer(network: Network, spec: Spec, data: Dataset) -> None:
    """Add to each numeric output, in place, the linear fit of what it gets wrong."""
    graphs, labels = _sample(data, list(range(len(spec.targets))))
    values, features = _values_and_features(network, graphs)
    estimates = Estimator(spec)(values, np.zeros_like(values))
    site_features = network.site_head.size if network.site_head else 0

    for target, own_labels in zip(spec.targets, labels.T, strict=True):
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
