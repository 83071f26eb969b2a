"""From trained weights to a checkpoint: whether they beat the start, calibration, and scores."""

import copy
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.networks import network_of, weights_of
from ase_cgcnn.models.postprocess import Estimate
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.models.widening import widened
from ase_cgcnn.nn.network import Network
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.training import error_head
from ase_cgcnn.training.calibration import calibrate
from ase_cgcnn.training.config import Schedule
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.problem import Problem
from ase_cgcnn.training.scoring import (
    Scores,
    estimates_of,
    headline,
    outputs_of,
    runner_of,
    scores_of,
)
from ase_cgcnn.training.site_statistics import set_usual_sites
from ase_cgcnn.version import __version__

_VOLUME_ROUNDING = 1e-3  # in log10
_FEWEST_UNRELAXED = 0.1  # of the validation crystals that have a volume


def finished(
    problem: Problem,
    spec: Spec,
    network: Network,
    schedule: Schedule,
    history: dict[str, Any],
    notes: list[str],
) -> Checkpoint:
    """`history` says how the training went, and is kept in the checkpoint."""
    device = network.offsets.device
    base = problem.base
    if base and _start_is_as_good(problem, base, spec, network, notes):
        checkpoint = _recalibrated(problem, base, device)
        history = history | {"best_epoch": 0}
    else:
        checkpoint = _calibrated(problem, spec, network, schedule.seed, notes)
    for part, scores in checkpoint.spec.scores.items():
        for name, of_start in starting_scores(problem, part, device).items():
            scores[name]["start"] = of_start[headline(of_start)]

    config = asdict(replace(problem.config, training=schedule))
    checkpoint.spec.training = {
        "program": f"ase-cgcnn {__version__}",
        "identity": problem.identity,
        "config": {key: value for key, value in config.items() if key not in ("graph", "model")},
        "crystals": {part: len(data) for part, data in problem.data.items()},
        **history,
    }
    return checkpoint


def starting_scores(problem: Problem, part: str, device: torch.device) -> Scores:
    """Those of the starting model itself, on the targets that it has."""
    if problem.base is None or not problem.is_inherited.any() or not len(problem.data[part]):
        return {}
    outputs = outputs_of(network_of(problem.base).to(device), problem.data[part])
    return scores_of(problem, problem.base.spec, outputs, problem.scored_labels(part))


def _calibrated(
    problem: Problem, spec: Spec, network: Network, seed: int, notes: list[str]
) -> Checkpoint:
    val = problem.data["val"].with_labels(problem.calibration_labels())
    train = problem.data["train"]
    log_errors = None
    if np.count_nonzero(~np.isnan(val.labels).all(axis=1)) >= error_head.FEWEST_CRYSTALS:
        log_errors = error_head.refit_error_head(network, spec, val, problem.config.augment, seed)
    spec.widens = _has_only_relaxed_volumes(spec, val)
    outputs = _held_out_outputs(problem, spec, network, log_errors)
    calibrate(spec, outputs.get("val"), val.labels, notes)
    set_usual_sites(spec, runner_of(network), train.graphs(), len(train))
    spec.scores = _scores_by_part(problem, spec, outputs)

    trained_on = problem.descriptors.take(problem.split["train"]).fingerprints()
    if problem.base:
        trained_on = np.concatenate([trained_on, problem.base.trained_on])
    return Checkpoint(spec, weights_of(network), np.unique(trained_on))


def _has_only_relaxed_volumes(spec: Spec, val: Dataset) -> bool:
    """Whether most volume labels repeat their cells', and so cannot calibrate for other cells."""
    columns = [i for i, target in enumerate(spec.targets) if target.relative_to_volume]
    if not columns or not len(val):
        return False
    given = np.log10(np.concatenate([graphs.volume for graphs in val.graphs()]))
    changes = np.abs(val.labels[:, columns[0]] - given)
    unrelaxed = np.count_nonzero(changes > _VOLUME_ROUNDING)
    return bool(unrelaxed < _FEWEST_UNRELAXED * np.count_nonzero(~np.isnan(changes)))


def _recalibrated(problem: Problem, base: Checkpoint, device: torch.device) -> Checkpoint:
    """The starting model. A target with too few validation crystals keeps its calibration."""
    spec = copy.deepcopy(base.spec)
    outputs = _held_out_outputs(problem, spec, network_of(base).to(device))
    by_name = dict(zip(problem.config.targets, problem.calibration_labels().T, strict=True))
    no_labels = np.full(len(problem.data["val"]), np.nan)
    labels = np.column_stack([by_name.get(target.name, no_labels) for target in spec.targets])
    calibrate(spec, outputs["val"], labels, notes=[])
    spec.scores = _scores_by_part(problem, spec, outputs)
    return replace(base, spec=spec)


def _held_out_outputs(
    problem: Problem, spec: Spec, network: Network, val_log_errors: np.ndarray | None = None
) -> dict[str, Outputs]:
    """`val_log_errors` replace those of the network, whose error head has seen these crystals."""
    parts = {part: problem.data[part] for part in ("val", "test") if len(problem.data[part])}
    outputs = {part: outputs_of(network, data) for part, data in parts.items()}
    if val_log_errors is not None:
        outputs["val"] = outputs["val"]._replace(log_errors=val_log_errors)
    return {part: widened(spec, outputs[part], data.graphs()) for part, data in parts.items()}


def _scores_by_part(problem: Problem, spec: Spec, outputs: dict[str, Outputs]) -> dict[str, Scores]:
    return {
        part: scores_of(problem, spec, own, problem.scored_labels(part))
        for part, own in outputs.items()
    }


def _start_is_as_good(
    problem: Problem, base: Checkpoint, spec: Spec, network: Network, notes: list[str]
) -> bool:
    """Whether the starting model does the whole job, and the new one no better on validation."""
    val = problem.data["val"]
    if not problem.is_inherited.any():
        return False
    if not len(val):
        notes.append("with no validation crystal, nothing shows that this beats the starting model")
        return False
    base_network = network_of(base).to(network.offsets.device)
    before = estimates_of(problem, base.spec, outputs_of(base_network, val))
    after = estimates_of(problem, spec, outputs_of(network, val))
    gains = {
        name: _errors(before[name], labels) - _errors(after[name], labels)
        for name, labels in zip(problem.config.targets, problem.scored_labels("val").T, strict=True)
        if name in before and not np.isnan(labels).all()
    }
    can_stand = len(gains) == len(problem.targets) and _knows_the_elements(problem, base.spec)
    can_stand &= not problem.config.augment.is_on  # whose gain the validation crystals cannot show
    if can_stand and not _is_clearly_positive(np.column_stack(list(gains.values()))):
        notes.append(
            "no epoch was clearly better than the starting model on the validation crystals, so "
            "its weights are kept, with all its targets"
        )
        return True
    notes += [
        f"the validation error of {name} is higher than the starting model's, so use that for it"
        for name, gain in gains.items()
        if np.nanmean(gain) < 0
    ]
    return False


def _errors(estimate: Estimate, labels: np.ndarray) -> np.ndarray:
    """In units of the target's scale, or the probability of a wrong class. NaN with no label."""
    if not estimate.target.classes:
        return np.abs(estimate.value - labels) / estimate.target.scale
    of_right_class = estimate.value[np.arange(len(labels)), np.nan_to_num(labels).astype(int)]
    return np.where(np.isnan(labels), np.nan, 1 - of_right_class)


def _knows_the_elements(problem: Problem, spec: Spec) -> bool:
    for column, name in enumerate(problem.config.targets):
        target = spec.target(name)
        known = target.elements if target and target.elements else spec.elements
        if not problem.survey.elements(column).keys() <= known.keys():
            return False
    return True


def _is_clearly_positive(gains: np.ndarray) -> bool:
    """Whether (crystals, targets) gains exceed their standard error.

    The best of many epochs would beat an equally good start by luck more often than not.
    """
    of_crystals = np.nansum(gains[~np.isnan(gains).all(axis=1)], axis=1)
    return bool(of_crystals.mean() > of_crystals.std() / math.sqrt(len(of_crystals)))
