"""From atoms' features to a crystal's outputs."""

import torch
from torch import Tensor, nn

from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.convolutions import ACTIVATIONS

_OUTPUT_SHRINK = 0.1  # of the first weights, so that training starts from about the mean label


class Head(nn.Module):
    """Some hidden layers and a linear map, from `inputs` features to `outputs` numbers."""

    def __init__(self, settings: Architecture, inputs: int, layers: int, outputs: int) -> None:
        super().__init__()
        sizes = [inputs] + [settings.hidden or settings.width] * layers
        self.hidden = nn.ModuleList(map(nn.Linear, sizes, sizes[1:]))
        self.out = nn.Linear(sizes[-1], outputs)
        self.size = sizes[-1]
        self._activation = ACTIVATIONS[settings.activation]
        self._dropout = settings.dropout
        with torch.no_grad():
            self.out.weight *= _OUTPUT_SHRINK
            self.out.bias.zero_()

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The (rows, outputs) results, and the (rows, size) features that the last map took."""
        for layer in self.hidden:
            features = self._activation(layer(features))
            if self._dropout:
                features = nn.functional.dropout(features, self._dropout, self.training)
        device = features.device.type
        if not (self.training and torch.amp.is_autocast_available(device)):
            return self.out(features), features
        # bfloat16 has too few digits for an output.
        with torch.autocast(device, enabled=False):
            return self.out(features.float()), features


class SoftmaxPool(nn.Module):
    """The mean over atoms of the sum over layers of softmax(v W)."""

    def __init__(self, sizes: list[int], width: int) -> None:
        super().__init__()
        self.maps = nn.ModuleList(nn.Linear(size, width) for size in sizes)

    def forward(self, layers: list[Tensor], batch: Batch) -> Tensor:
        parts = [
            linear(atoms).float().softmax(dim=1)
            for linear, atoms in zip(self.maps, layers, strict=True)
        ]
        return batch.mean_atoms(torch.stack(parts).sum(dim=0))


def mean_and_max(atoms: Tensor, batch: Batch) -> Tensor:
    """From (A, W) to (crystals, 2 W). One site in a hundred can set a gap, and a mean hides it."""
    real = atoms.masked_fill(batch.fraction[:, None] == 0, -torch.inf)
    index = batch.crystal[:, None].expand_as(atoms)
    largest = atoms.new_full((batch.size, atoms.shape[1]), -torch.inf).scatter_reduce(
        0, index, real, "amax"
    )
    return torch.cat([batch.mean_atoms(atoms), largest], dim=1)
