"""Wider intervals for an unrelaxed cell, above all if training seldom saw its stoichiometry.

A new stoichiometry means a new structure type, and the network cannot know how that one relaxes.
Its own features hardly show this, so the stoichiometries are counted.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.nn.outputs import Outputs

_HALF_KNOWN = 300  # training crystals, at which a stoichiometry's novelty is one half
_FEWEST_COUNTED = 10  # a rarer one is as good as unknown, and is not worth storing
_MOST_ELEMENTS = 6  # crystals with more are told apart by their six commonest
# A predicted change of volume, in log10, that few relaxed crystals reach and most candidates do.
_UNRELAXED_CHANGE = 0.012
# Only relaxed crystals have a volume to calibrate on, and theirs gives the answer away. So this
# part of the predicted change joins the expected error. It was chosen on validation candidates.
_ERROR_OF_VOLUME_CHANGE = 0.3
# Very easy validation crystals would calibrate that away, so the half width is at least this part.
_LEAST_OF_VOLUME_CHANGE = 0.5


class Signs(NamedTuple):
    """What speaks for a large error in each of C crystals, apart from the network's features."""

    stoichiometries: list[str]
    novelty: np.ndarray  # (C,) from 0 for a very common stoichiometry to 1 for an unknown one
    volume_change: np.ndarray | None  # (C,) in log10 and unsigned, if the model predicts volumes

    @property
    def unrelaxed(self) -> np.ndarray:
        """(C,) from 0 for a cell that looks relaxed to 1. With no predicted volume, all are 1."""
        if self.volume_change is None:
            return np.ones(len(self.novelty))
        return np.minimum(self.volume_change / _UNRELAXED_CHANGE, 1)


def stoichiometries(graphs: Graphs) -> list[str]:
    """Such as `3:1:1` for any ABX3."""
    places = np.arange(len(graphs)).repeat(graphs.atom_count) * ELEMENTS + graphs.numbers
    amounts = np.bincount(places, graphs.multiplicity, len(graphs) * ELEMENTS).astype(np.int32)
    largest = np.sort(amounts.reshape(-1, ELEMENTS))[:, : -_MOST_ELEMENTS - 1 : -1]
    ratios = largest // np.gcd.reduce(largest, axis=1, keepdims=True)
    return [":".join(map(str, filter(None, ratio))) for ratio in ratios.tolist()]


def count_stoichiometries(parts: Iterable[Graphs]) -> dict[str, int]:
    counts = Counter(name for graphs in parts for name in stoichiometries(graphs))
    return {name: count for name, count in counts.most_common() if count >= _FEWEST_COUNTED}


def signs_of(spec: Spec, outputs: Outputs, parts: Iterable[Graphs]) -> Signs:
    """For the crystals of `parts`, which gave these outputs."""
    names = []
    input_volumes = []
    for graphs in parts:
        names += stoichiometries(graphs)
        input_volumes.append(graphs.volume)
    counts = np.array([spec.stoichiometries.get(name, 0) for name in names])
    change = None
    for target in spec.targets:
        if target.relative_to_volume:
            volume = (
                target.mean + target.scale * outputs.values[:, spec.slices()[target.name].start]
            )
            change = np.abs(volume - np.log10(np.concatenate(input_volumes)))
    return Signs(names, _HALF_KNOWN / (_HALF_KNOWN + counts), change)


def widened(spec: Spec, outputs: Outputs, parts: Iterable[Graphs]) -> Outputs:
    """With each expected error raised by its target's slopes, for the crystals of `parts`."""
    if not any(t.novelty_slope or t.unrelaxed_slope or t.relative_to_volume for t in spec.targets):
        return outputs
    signs = signs_of(spec, outputs, parts)
    targets = [target for target in spec.targets for _ in range(target.outputs)]
    slopes = np.outer(signs.novelty, [target.novelty_slope for target in targets])
    slopes += [target.unrelaxed_slope for target in targets]
    log_errors = outputs.log_errors + signs.unrelaxed[:, None] * slopes
    for column, target in enumerate(targets):
        if target.relative_to_volume and signs.volume_change is not None:
            log_errors[:, column] = _of_volume(target, log_errors[:, column], signs.volume_change)
    return outputs._replace(log_errors=log_errors)


def _of_volume(target: Target, log_errors: np.ndarray, change: np.ndarray) -> np.ndarray:
    change = change / target.scale
    errors = np.hypot(np.exp(log_errors), _ERROR_OF_VOLUME_CHANGE * change)
    if target.interval_factor:
        least = _LEAST_OF_VOLUME_CHANGE * change / target.interval_factor
        errors = np.maximum(errors, least ** (1 / target.interval_power))
    return np.log(errors)
