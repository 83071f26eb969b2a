"""Running a network on a part of the split, and scoring it there."""

from typing import Any

import numpy as np

from ase_cgcnn.models.backend import Runner
from ase_cgcnn.models.metrics import score
from ase_cgcnn.models.networks import TorchForwardPass
from ase_cgcnn.models.postprocess import Estimate, Estimator
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.nn.network import Network
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.problem import Problem

Scores = dict[str, dict[str, Any]]  # by target, as `models.metrics.score` gives them


def runner_of(network: Network) -> Runner:
    device = network.offsets.device
    return Runner(TorchForwardPass(network, device), on_cpu=device.type == "cpu")


def outputs_of(network: Network, data: Dataset) -> Outputs:
    """Without the values of sites."""
    run = runner_of(network)
    values = []
    log_errors = []
    for _, graphs in data.in_order():
        outputs = run(graphs)
        values.append(outputs.values)
        log_errors.append(outputs.log_errors)
    return Outputs(np.concatenate(values), np.concatenate(log_errors), sites=np.zeros((0, 0)))


def estimates_of(problem: Problem, spec: Spec, outputs: Outputs) -> dict[str, Estimate]:
    """Of those of the problem's targets that the model gives in the same terms as their labels."""
    estimates = Estimator(spec)(outputs.values, outputs.log_errors)
    return {
        target.name: estimates[target.name]
        for target in problem.targets
        if (own := spec.target(target.name))
        and (own.classes, own.log10) == (target.classes, target.log10)
    }


def scores_of(problem: Problem, spec: Spec, outputs: Outputs, labels: np.ndarray) -> Scores:
    """Each has a `baseline`: the score of the training crystals' mean, or commonest class."""
    estimates = estimates_of(problem, spec, outputs)
    training_labels = problem.data["train"].labels
    scores = {}
    for i, target in enumerate(problem.targets):
        if target.name in estimates and (own := score(estimates[target.name], labels[:, i])):
            baseline = _baseline(target, training_labels[:, i], labels[:, i])
            scores[target.name] = own | {"baseline": baseline}
    return scores


def _baseline(target: Target, training_labels: np.ndarray, labels: np.ndarray) -> float:
    training_labels = training_labels[~np.isnan(training_labels)]
    labels = labels[~np.isnan(labels)]
    if target.classes:
        commonest = np.bincount(training_labels.astype(int)).argmax()
        return float(np.mean(labels == commonest))
    return float(np.abs(labels - training_labels.mean()).mean())


def headline(scores: dict[str, Any]) -> str:
    """The key of the score that sums a target up."""
    return "mae" if "mae" in scores else "accuracy"


def describe(scores: Scores) -> str:
    """For a line of the log."""
    return ", ".join(
        f"{name} {own['mae']:.4g}" if "mae" in own else f"{name} {own['accuracy']:.1%}"
        for name, own in scores.items()
    )
