"""Fitting the head that predicts errors again, on crystals that the network never learned.

During training it sees only errors on training crystals, which shrink as they are memorised and
say nothing of what is novel. It learns the scale of a Laplace distribution, as Nix and Weigend
(1994) learn a variance.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.network import Network
from ase_cgcnn.training.augment import Augmentation, Copies, augmented, copies_of
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.distortions import scrambled
from ase_cgcnn.training.loss import negative_log_likelihood

FEWEST_CRYSTALS = 2000  # the head would memorise a smaller validation split too
_MOST_DISTORTED = 6000  # validation crystals that get a distorted copy
_MOST_SCRAMBLED = 2000  # and a scrambled one
_MOST_SCRAMBLED_SITES = 30  # in a larger random cell, two atoms nearly always collide
# Metals' gaps are met exactly. At full weight, a non-metal that looks like one gets no interval.
_METAL_WEIGHT = 0.1
_FOLDS = 2
_FEWEST_SYSTEMS = 50  # with fewer, one fold might get nearly all the crystals
_PASSES = 12
_BATCH_SIZE = 256
_LEARNING_RATE = 1e-3
_EDGES_AT_ONCE = 20_000


class _Examples(NamedTuple):
    inputs: Tensor  # (examples, features) what the head sees
    errors: Tensor  # (examples, outputs) absolute, in scaled units
    weights: Tensor  # (examples, outputs) in the loss; 0 where there is no label
    rows: np.ndarray  # (examples,) the validation crystal that each was made from


def refit_error_head(
    network: Network, spec: Spec, data: Dataset, augmentation: Augmentation, seed: int
) -> np.ndarray:
    """Change the head in place, and give (len(data), outputs) log errors to calibrate on.

    Each of those comes from a twin head that was fitted without its crystal.
    """
    generator = np.random.default_rng(seed)
    graphs = Graphs.join(list(data.graphs()))
    sets = [Copies(graphs, np.arange(len(data)))]
    if augmentation.is_on:
        sets += _hard_copies(graphs, data, spec, augmentation, generator)
    parts = [_examples(network, spec, copies, data.labels) for copies in sets if len(copies.rows)]
    examples = _Examples(
        torch.cat([part.inputs for part in parts]),
        torch.cat([part.errors for part in parts]),
        torch.cat([part.weights for part in parts]),
        np.concatenate([part.rows for part in parts]),
    )

    head = nn.Sequential(network.error_in, nn.SiLU(), network.error_out)
    fold_of_row = _folds(graphs, generator)
    log_errors = np.empty((len(data), network.error_out.out_features))
    for fold in range(_FOLDS):
        twin = copy.deepcopy(head)
        _fit(twin, examples, np.flatnonzero(fold_of_row[examples.rows] != fold), generator)
        is_held_out = fold_of_row == fold
        log_errors[is_held_out] = twin(parts[0].inputs).numpy(force=True)[is_held_out]
    _fit(head, examples, np.arange(len(examples.rows)), generator)
    return log_errors


def _folds(graphs: Graphs, generator: np.random.Generator) -> np.ndarray:
    """By crystal. A chemical system stays in one fold, since its errors go together."""
    has_element = np.zeros((len(graphs), ELEMENTS), bool)
    has_element[np.arange(len(graphs)).repeat(graphs.atom_count), graphs.numbers] = True
    systems, system_of = np.unique(has_element, axis=0, return_inverse=True)
    if len(systems) < _FEWEST_SYSTEMS:
        return generator.integers(_FOLDS, size=len(graphs))
    return generator.integers(_FOLDS, size=len(systems))[system_of.ravel()]


def _hard_copies(
    graphs: Graphs,
    data: Dataset,
    spec: Spec,
    augmentation: Augmentation,
    generator: np.random.Generator,
) -> list[Copies]:
    """Cells like those of training, and cells far from any minimum, of which it had none."""
    rows = generator.permutation(len(data))[:_MOST_DISTORTED]
    distorted = augmented(
        graphs.take(rows), lambda i: data.crystals(rows[i]), augmentation, spec.graph, generator
    )
    site_count = graphs.site_count()
    is_small = (site_count > 2) & (site_count <= _MOST_SCRAMBLED_SITES)
    small = generator.permutation(np.flatnonzero(is_small))[:_MOST_SCRAMBLED]
    return [
        Copies(distorted.graphs, rows[distorted.rows]),
        copies_of(scrambled(data.crystals(small), generator), small, spec.graph),
    ]


def _examples(network: Network, spec: Spec, copies: Copies, labels: np.ndarray) -> _Examples:
    device = network.offsets.device
    network.eval()
    with torch.no_grad():
        constants = network.constants()
        parts = copies.graphs.split(_EDGES_AT_ONCE)
        outputs = [network(Batch.of(part, device), constants) for part in parts]
    values = torch.cat([output.values for output in outputs]).numpy(force=True)

    estimates = Estimator(spec)(values, np.zeros_like(values))
    errors = np.zeros_like(values)
    weights = np.zeros_like(values)
    columns = spec.slices()
    for target, own_labels in zip(spec.targets, labels[copies.rows].T, strict=True):
        if target.classes:
            continue
        own_errors = np.abs(estimates[target.name].value - own_labels)
        is_known = ~np.isnan(own_labels)
        own_weights = np.where(target.is_above_floor(own_labels), 1, _METAL_WEIGHT)
        errors[is_known, columns[target.name].start] = own_errors[is_known] / target.scale
        weights[is_known, columns[target.name].start] = own_weights[is_known]
    inputs = torch.cat([output.error_inputs for output in outputs])
    return _Examples(inputs, inputs.new_tensor(errors), inputs.new_tensor(weights), copies.rows)


def _fit(
    head: nn.Module, examples: _Examples, chosen: np.ndarray, generator: np.random.Generator
) -> None:
    order = np.concatenate([generator.permutation(chosen) for _ in range(_PASSES)])
    batches = torch.from_numpy(order).split(_BATCH_SIZE)
    optimizer = torch.optim.Adam(head.parameters(), _LEARNING_RATE)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        losses = negative_log_likelihood(examples.errors[batch], head(examples.inputs[batch]))
        optimizer.zero_grad()
        (losses * examples.weights[batch]).mean().backward()
        optimizer.step()
        decay.step()
