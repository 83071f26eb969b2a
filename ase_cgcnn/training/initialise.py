"""The network that a training starts from: new, or carried over from a checkpoint."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.networks import new_network
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.nn.atom_features import FEATURE_SETS, element_table, read_atom_init
from ase_cgcnn.nn.network import Network
from ase_cgcnn.properties import FORMATION, lookup
from ase_cgcnn.training.probe import element_shifts, rows_in_head
from ase_cgcnn.training.problem import Problem

# Weights whose shape or meaning depends on the list of targets.
_PER_TARGET = ("offsets", "volume_slopes", "error_", "site_head.out.", "crystal_head.out.")


def initial_model(problem: Problem) -> tuple[Spec, Network]:
    """The metadata with scaled targets, and the network on the CPU, before the first epoch."""
    config = problem.config
    survey = problem.survey
    spec = Spec(config.graph, config.model, [], survey.elements(), survey.domain)
    offsets = []
    for column, unscaled in enumerate(problem.targets):
        # Fitted to a few crystals, small offsets are noise, which a trained network does not need.
        are_needed = not is_probed(problem) or survey.is_mostly_offsets(column)
        with_offsets = config.model.embedding and are_needed
        target, of_elements = survey.scaled(column, unscaled, with_offsets)
        spec.targets.append(target)
        if target.by_site:
            offsets += [of_elements] * target.outputs
    torch.manual_seed(config.training.seed)
    network = new_network(spec, _element_table(spec, problem.base))
    if offsets:
        network.offsets.copy_(torch.tensor(np.array(offsets).T))
    if problem.base:
        _carry_over(problem.base, spec, network)
        _shift_offsets(problem, spec, network)
        spec.untuned_anions = survey.rare_anions()
        if problem.is_inherited.any():  # a new target has no value for such elements anyway
            spec.untuned_elements = sorted(spec.elements.keys() - survey.elements().keys())
    return spec, network


def is_probed(problem: Problem) -> bool:
    """Whether the last layer is fitted first. A config that gives a learning rate opts out."""
    return problem.base is not None and problem.config.training.learning_rate is None


def _shift_offsets(problem: Problem, spec: Spec, network: Network) -> None:
    """Bring the targets that were carried over to the zeros of the new labels, if those differ."""
    shifts = element_shifts(network, spec, problem.data["train"], problem.is_inherited)
    for column, shift in shifts.items():
        target = spec.targets[column]
        offsets = network.offsets[:, rows_in_head(spec, target).start]
        offsets += torch.from_numpy(shift / target.scale)
        if target.name != FORMATION:  # whose zeros are the elements, in any code
            target.elements = problem.survey.elements(column)


def _element_table(spec: Spec, base: Checkpoint | None) -> np.ndarray:
    features = spec.architecture.atom_features
    table = base.weights["element_table"] if base else element_table(features)
    if features not in FEATURE_SETS:
        listed = np.flatnonzero(table.any(axis=1)) if base else read_atom_init(Path(features))[1]
        if missing := [symbol for symbol in spec.elements if NUMBERS[symbol] not in listed]:
            raise CGCNNError(f"{features}: has no features for {', '.join(missing)}. Add them.")
        spec.architecture = replace(spec.architecture, atom_features=Path(features).name)
    return table


def _carry_over(base: Checkpoint, spec: Spec, network: Network) -> None:
    """Every weight that fits. Outputs are matched by target, and elements by atomic number."""
    new = network.state_dict()
    old = {name: torch.tensor(array) for name, array in base.weights.items()}
    has_same_outputs = base.spec.slices() == spec.slices()
    for name in new.keys() & old.keys():
        fits = not name.startswith(_PER_TARGET) or (has_same_outputs and name.startswith("error_"))
        if fits and new[name].shape == old[name].shape:
            new[name].copy_(old[name])

    for target in spec.targets:
        earlier = base.spec.target(target.name) or base.spec.target(lookup(target.name).akin_to)
        if earlier is None or _form(earlier) != _form(target):
            continue
        if earlier.name == target.name:
            target.elements = _larger_counts(target.elements, earlier.elements)
        head = "site_head" if target.by_site else "crystal_head"
        source = rows_in_head(base.spec, earlier)
        first = rows_in_head(spec, target).start
        destination = slice(first, first + earlier.outputs)  # any new classes come after these
        for part in ("weight", "bias"):
            new[f"{head}.out.{part}"][destination] = old[f"{head}.out.{part}"][source]
        if target.by_site:
            offsets = new["offsets"][:, destination]
            offsets.copy_((target.mean + target.scale * offsets - earlier.mean) / earlier.scale)
            learned = [NUMBERS[symbol] for symbol in earlier.elements or base.spec.elements]
            offsets[learned] = old["offsets"][learned, source]
        target.mean = earlier.mean
        target.scale = earlier.scale
    if spec.domain and base.spec.domain:
        spec.domain = spec.domain.joined(base.spec.domain)
    spec.elements = _larger_counts(spec.elements, base.spec.elements)


def _form(target: Target) -> tuple[bool, ...]:
    """What two targets of one name must share, for the outputs of one to serve the other."""
    return target.by_site, target.log10, target.relative_to_volume, bool(target.classes)


def _larger_counts(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    """Not their sum, since the two sets of crystals may be the same ones."""
    counts = Counter(one) | Counter(other)
    return {symbol: counts[symbol] for symbol in sorted({*one, *other}, key=NUMBERS.__getitem__)}
