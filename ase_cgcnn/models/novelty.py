"""Wider intervals for a stoichiometry that training seldom saw.

A new stoichiometry means a new structure type, on which errors are larger. The network's own
features hardly show that, so it is counted.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.outputs import Outputs

_HALF_KNOWN = 1000  # training crystals, at which a stoichiometry's novelty is one half
_FEWEST_COUNTED = 50  # a rarer one is as good as unknown, and is not worth storing
_MOST_ELEMENTS = 6  # crystals with more are told apart by their six commonest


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


def novelty_of(spec: Spec, parts: Iterable[Graphs]) -> np.ndarray:
    """(C,) from 0 for a very common stoichiometry to 1 for an unknown one."""
    names = (name for graphs in parts for name in stoichiometries(graphs))
    counts = np.array([spec.stoichiometries.get(name, 0) for name in names])
    return _HALF_KNOWN / (_HALF_KNOWN + counts)


def widened(spec: Spec, outputs: Outputs, parts: Iterable[Graphs]) -> Outputs:
    """With each expected error raised by its target's `novelty_slope`, for these crystals."""
    slopes = [target.novelty_slope for target in spec.targets for _ in range(target.outputs)]
    if not any(slopes):
        return outputs
    novelty = novelty_of(spec, parts)
    return outputs._replace(log_errors=outputs.log_errors + novelty[:, None] * slopes)
