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
from ase_cgcnn.training.config import Config
from ase_cgcnn.training.survey import Survey


def start(
    config: Config, targets: list[Target], survey: Survey, base: Checkpoint | None
) -> tuple[Spec, Network]:
    spec = Spec(config.graph, config.model, [], survey.elements(), survey.domain)
    offsets = []
    for at, unscaled in enumerate(targets):
        target, fitted = survey.scaled(at, unscaled, config.model.embedding)
        spec.targets.append(replace(target, elements=survey.elements(at)))
        offsets += [fitted] * (target.outputs * target.by_site)
    torch.manual_seed(config.training.seed)
    network = new_network(spec, _table(spec, base))
    if offsets:
        network.offsets.copy_(torch.tensor(np.array(offsets).T))
    if base:
        _carry_over(base, spec, network)
    return spec, network


def _table(spec: Spec, base: Checkpoint | None) -> np.ndarray:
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
    weights = network.state_dict()
    old = {name: torch.tensor(array) for name, array in base.weights.items()}
    per_output = ("offsets", "volume_slopes", "error_", "site_head.out.", "crystal_head.out.")
    for name, tensor in weights.items():
        if name in old and not name.startswith(per_output):
            tensor.copy_(old[name])

    for target in spec.targets:
        earlier = base.spec.target(target.name)
        if earlier is None or (earlier.by_site, earlier.log10) != (target.by_site, target.log10):
            continue
        if bool(earlier.classes) != bool(target.classes):
            continue
        target.elements = _larger_counts(target.elements, earlier.elements)
        head = "site_head" if target.by_site else "crystal_head"
        source, destination = (_rows(s, target, earlier.outputs) for s in (base.spec, spec))
        for part in ("weight", "bias"):
            weights[f"{head}.out.{part}"][destination] = old[f"{head}.out.{part}"][source]
        if target.by_site:
            offsets = weights["offsets"][:, destination]
            offsets.copy_((target.mean + target.scale * offsets - earlier.mean) / earlier.scale)
            seen = [NUMBERS[symbol] for symbol in earlier.elements or base.spec.elements]
            offsets[seen] = old["offsets"][seen, source]
        target.mean, target.scale = earlier.mean, earlier.scale
    if base.spec.slices() == spec.slices():
        for name in weights:
            if name.startswith("error_"):
                weights[name].copy_(old[name])
    if spec.domain and base.spec.domain:
        spec.domain = spec.domain.joined(base.spec.domain)
    spec.elements = _larger_counts(spec.elements, base.spec.elements)


def _rows(spec: Spec, target: Target, count: int) -> slice:
    """The first `count` rows that the target has in its head."""
    first = spec.slices()[target.name].start
    if not target.by_site:
        first -= sum(other.outputs for other in spec.targets if other.by_site)
    return slice(first, first + count)


def _larger_counts(one: dict[str, int], other: dict[str, int]) -> dict[str, int]:
    """Not their sum, since the two sets of crystals may be the same ones."""
    counts = Counter(one) | Counter(other)
    return {symbol: counts[symbol] for symbol in sorted({*one, *other}, key=NUMBERS.__getitem__)}
