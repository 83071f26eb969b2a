"""Warnings that a prediction itself raises: an absurd interval, or a value that cannot be."""

from collections.abc import Iterator, Mapping

import numpy as np

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.models.postprocess import Estimate


def absurd_intervals(estimates: Mapping[str, Estimate]) -> Iterator[tuple[int, str]]:
    """A warning for each crystal, by its index, of which the model knows next to nothing.

    A volume's interval is no sign of that: it is wide for any cell of the wrong size.
    """
    judged = []
    half_widths = []
    limits = []
    for name, estimate in estimates.items():
        limit = estimate.target.absurd_half_width
        if limit is None or estimate.target.relative_to_volume:
            continue
        if estimate.half_width is not None:
            judged.append(name)
            half_widths.append(estimate.half_width)
            limits.append(limit)
    if not judged:
        return
    names: dict[int, list[str]] = {}
    crystals, targets = np.greater(np.array(half_widths).T, limits).nonzero()
    for i, target in zip(crystals.tolist(), targets.tolist(), strict=True):
        names.setdefault(i, []).append(judged[target])
    for i, unsure in names.items():
        yield i, f"far from anything in training: very wide interval of {', '.join(unsure)}"


def lift_elements(
    estimates: Mapping[str, Estimate], elements: np.ndarray
) -> Iterator[tuple[int, str]]:
    """Raise the formation energy of the crystals at `elements`, which have one element, to 0.

    An element's best structure is the zero of that scale. Where the prediction's whole interval
    lay below it, the interval is widened by as much as the model was off, with a warning.
    """
    for name, estimate in estimates.items():
        if not estimate.target.zero_for_elements or not len(elements):
            continue
        for i in elements[estimate.value[elements] < 0].tolist():
            depth = -estimate.value[i]
            estimate.value[i] = 0
            if estimate.half_width is not None and depth > estimate.half_width[i]:
                estimate.half_width[i] += depth
                yield i, f"{name} came out {depth:.2f} below the element's zero, and is set to 0"


def ytterbium_warnings(compositions: np.ndarray) -> Iterator[tuple[int, str]]:
    """A warning for each compound of Yb, from (C, ELEMENTS) atoms by atomic number.

    The Materials Project computed them with a pseudopotential that it has since dropped.
    """
    for row in compositions[:, NUMBERS["Yb"]].nonzero()[0].tolist():
        if np.count_nonzero(compositions[row]) > 1:
            yield row, "the training data has only divalent Yb, and is wrong for trivalent Yb"
