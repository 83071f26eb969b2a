"""The loss over many targets, with missing labels masked."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ase_cgcnn.models.spec import Spec
from ase_cgcnn.properties import lookup

# In scaled units. Without it, the error expected of a sure metal's gap would fall for ever.
_SMALLEST_ERROR = 2e-3
_CLASS_WEIGHT = 0.5


class Loss:
    """Sums over crystals, so that the parts of a batch add up to the batch."""

    def __init__(
        self,
        spec: Spec,
        truth: np.ndarray,
        weights: Mapping[str, float],
        squared: bool,
        device: torch.device,
    ) -> None:
        targets, columns = spec.targets, list(spec.slices().values())
        self._squared, self._device = squared, device
        self._mean = np.array([target.mean for target in targets])
        self._scale = np.array([target.scale for target in targets])
        # A rare label counts for more on each crystal that has it, but not for as much in all.
        rarity = 1 / np.sqrt(np.maximum((~np.isnan(truth)).mean(axis=0), 0.01))
        weight = rarity * [
            weights.get(t.name, _CLASS_WEIGHT if t.classes else 1.0) for t in targets
        ]
        self._classes = [(at, columns[at], weight[at]) for at, t in enumerate(targets) if t.classes]
        numbers = [at for at, target in enumerate(targets) if not target.classes]
        floors = [
            (lookup(targets[at].name).low - self._mean[at]) / self._scale[at] for at in numbers
        ]

        def tensor(values: object, dtype: torch.dtype = torch.float32) -> Tensor:
            return torch.tensor(values, dtype=dtype, device=device)

        self._numbers = tensor(numbers, torch.int64)
        self._columns = tensor([columns[at].start for at in numbers], torch.int64)
        self._weight, self._floor = tensor(weight[numbers]), tensor(floors)

    def __call__(
        self, values: Tensor, log_errors: Tensor, truth: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """The loss of the values, and that of the errors expected of them."""
        labels = torch.from_numpy(((truth - self._mean) / self._scale).astype(np.float32)).to(
            self._device
        )
        known, labels = ~labels.isnan(), labels.nan_to_num(0.0)
        wanted, mask = labels[:, self._numbers], known[:, self._numbers]
        error = values[:, self._columns] - wanted
        # A label at the bottom of its range, a metal's gap, is met by anything below it.
        error = torch.where(wanted <= self._floor + 1e-6, error.clamp(min=0), error).abs() * mask
        total = ((error * error if self._squared else error) * self._weight).sum()
        for at, columns, weight in self._classes:
            entropy = functional.cross_entropy(
                values[:, columns], labels[:, at].long(), reduction="none"
            )
            total = total + weight * (entropy * known[:, at]).sum()
        # The negative log-likelihood of a Laplace distribution.
        log_error = log_errors[:, self._columns]
        surprise = (error.detach() + _SMALLEST_ERROR) * torch.exp(
            -log_error.clamp(min=-8)
        ) + log_error
        return total, (surprise * mask).sum()
