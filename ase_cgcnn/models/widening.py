"""Wider intervals for a cell whose volume is to change, where no error head has learned that.

Checkpoints of format 2 widen every interval so, above all for a stoichiometry that training seldom
saw, and must go on doing it. Later ones widen only the volume's, and only if their validation
split had hardly any unrelaxed cell with a volume to calibrate on.
"""

from collections.abc import Iterable

import numpy as np

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.outputs import Outputs

_HALF_KNOWN = 300  # training crystals, at which a stoichiometry's novelty is one half
_MOST_ELEMENTS = 6  # crystals with more are told apart by their six commonest
_UNRELAXED_CHANGE = 0.012  # of the volume in log10; from here on, a cell counts as unrelaxed
_ERROR_OF_VOLUME_CHANGE = 0.3  # this part of the change joins the volume's expected error
_LEAST_OF_VOLUME_CHANGE = 0.5  # and its half width is at least this part


def widened(spec: Spec, outputs: Outputs, parts: Iterable[Graphs]) -> Outputs:
    """The outputs for the crystals of `parts`, with the expected errors that `spec` means."""
    if not spec.widens:
        return outputs
    graphs = Graphs.join(list(parts))
    counts = np.array([spec.stoichiometries.get(name, 0) for name in _stoichiometries(graphs)])
    targets = [target for target in spec.targets for _ in range(target.outputs)]
    novelty = _HALF_KNOWN / (_HALF_KNOWN + counts)
    slopes = np.outer(novelty, [target.novelty_slope for target in targets])
    slopes += [target.unrelaxed_slope for target in targets]
    column = next((i for i, target in enumerate(targets) if target.relative_to_volume), None)
    if column is None:
        return outputs._replace(log_errors=outputs.log_errors + slopes)

    volume = targets[column]
    predicted = volume.mean + volume.scale * outputs.values[:, column]
    change = np.abs(predicted - np.log10(graphs.volume))
    log_errors = outputs.log_errors + np.minimum(change / _UNRELAXED_CHANGE, 1)[:, None] * slopes
    change /= volume.scale
    errors = np.hypot(np.exp(log_errors[:, column]), _ERROR_OF_VOLUME_CHANGE * change)
    if volume.interval_factor:
        least = _LEAST_OF_VOLUME_CHANGE * change / volume.interval_factor
        errors = np.maximum(errors, least ** (1 / volume.interval_power))
    log_errors[:, column] = np.log(errors)
    return outputs._replace(log_errors=log_errors)


def _stoichiometries(graphs: Graphs) -> list[str]:
    """Such as `3:1:1` for any ABX3."""
    amounts = graphs.element_counts().astype(np.int32)
    largest = np.sort(amounts)[:, : -_MOST_ELEMENTS - 1 : -1]
    ratios = largest // np.gcd.reduce(largest, axis=1, keepdims=True)
    return [":".join(map(str, filter(None, ratio))) for ratio in ratios.tolist()]
