"""The loss over many targets, with missing labels masked."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ase_cgcnn.models.spec import Spec

# In scaled units. Without these, the error expected of a sure metal's gap would fall for ever.
_SMALLEST_ERROR = 2e-3
_SMALLEST_LOG_ERROR = -8
_CLASS_WEIGHT = 0.5  # a cross-entropy starts out about twice as large as a scaled error
_RAREST = 0.01  # a label that a smaller fraction of the crystals has is weighted no further
_ROUNDING = 1e-6  # of a label at the bottom of its range, in scaled units


class Losses(NamedTuple):
    """Each is a sum over crystals, so that the parts of a batch add up to the batch."""

    of_values: Tensor
    of_errors: Tensor  # of the errors that the network expects of itself


class _ClassTarget(NamedTuple):
    label: int  # its column among the labels
    outputs: slice
    weight: float


class Loss:
    """`labels` are all the training crystals', (crystals, targets); `weights` are by target."""

    def __init__(
        self,
        spec: Spec,
        labels: np.ndarray,
        weights: Mapping[str, float],
        squared: bool,
        device: torch.device,
    ) -> None:
        self._squared = squared
        self._device = device
        self._mean = np.array([target.mean for target in spec.targets])
        self._scale = np.array([target.scale for target in spec.targets])
        # A rare label counts for more on each crystal that has it, but not for as much in all.
        rarity = 1 / np.sqrt(np.maximum((~np.isnan(labels)).mean(axis=0), _RAREST))

        self._classes = []
        numbers = []
        outputs = []
        number_weights = []
        floors = []
        for i, (target, own) in enumerate(zip(spec.targets, spec.slices().values(), strict=True)):
            weight = rarity[i] * weights.get(target.name, _CLASS_WEIGHT if target.classes else 1.0)
            if target.classes:
                self._classes.append(_ClassTarget(i, own, weight))
            else:
                numbers.append(i)
                outputs.append(own.start)
                number_weights.append(weight)
                floors.append((target.learned_range[0] - target.mean) / target.scale)
        self._numbers = torch.tensor(numbers, dtype=torch.int64, device=device)
        self._outputs = torch.tensor(outputs, dtype=torch.int64, device=device)
        self._weights = torch.tensor(number_weights, dtype=torch.float32, device=device)
        self._floors = torch.tensor(floors, dtype=torch.float32, device=device)

    def __call__(self, values: Tensor, log_errors: Tensor, labels: np.ndarray) -> Losses:
        scaled = torch.from_numpy(((labels - self._mean) / self._scale).astype(np.float32))
        scaled = scaled.to(self._device)
        is_known = ~scaled.isnan()
        scaled = scaled.nan_to_num(0.0)

        wanted = scaled[:, self._numbers]
        mask = is_known[:, self._numbers]
        errors = values[:, self._outputs] - wanted
        # A label at the bottom of its range, a metal's gap, is met by anything below it.
        errors = torch.where(wanted <= self._floors + _ROUNDING, errors.clamp(min=0), errors)
        errors = errors.abs() * mask
        total = ((errors * errors if self._squared else errors) * self._weights).sum()
        for target in self._classes:
            classes = scaled[:, target.label].long()
            entropy = functional.cross_entropy(values[:, target.outputs], classes, reduction="none")
            total = total + target.weight * (entropy * is_known[:, target.label]).sum()
        of_errors = negative_log_likelihood(errors.detach(), log_errors[:, self._outputs])
        return Losses(total, (of_errors * mask).sum())


def negative_log_likelihood(errors: Tensor, log_expected: Tensor) -> Tensor:
    """Of absolute errors, under Laplace distributions with the expected ones as their scales."""
    precision = torch.exp(-log_expected.clamp(min=_SMALLEST_LOG_ERROR))
    return (errors + _SMALLEST_ERROR) * precision + log_expected
