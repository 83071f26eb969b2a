"""The convolutions. Each takes the (A, W) features of A atoms to new ones.

In their formulas, v is an atom's features, v_j a neighbour's, u those of the bond, and z the three
joined. Σ runs over the atom's edges, and g is the activation.

The linear map of (own, neighbour's, bond) features is a sum of three maps. The first two are
applied once for each atom, and the third once for each row of the bond table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn
from torch.nn import functional

from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.bond_features import BondFeatures, gaussians, interpolate
from ase_cgcnn.nn.cpu.autograd import gated_sum
from ase_cgcnn.nn.cpu.gated import KernelEdges

Activation = Callable[[Tensor], Tensor]
ACTIVATIONS: dict[str, Activation] = {
    "silu": functional.silu,
    "softplus": functional.softplus,
    "identity": torch.clone,
}
_ORIGINAL_SCALE = 0.1  # at the start of training; about 1 over the number of neighbours


@dataclass
class Bonds:
    """A batch's edges, with their places in the bond table."""

    batch: Batch
    place: Tensor  # (E,) each edge's row in that table; a fraction lies between two rows
    use_kernel: bool  # whether the CPU kernel may be used

    @cached_property
    def _kernel_edges(self) -> KernelEdges:
        tensors = (self.batch.degree, self.batch.neighbour, self.place, self.batch.weight)
        return KernelEdges(*(tensor.numpy() for tensor in tensors))

    def gated_sum(self, atoms: Tensor, table: Tensor, activation: Activation) -> Tensor:
        """(A, W) for each atom, the sum over its edges of filter × sigmoid(gate) × g(core).

        Args:
            atoms: (A, 4 W) an atom's terms of the gate and the core on its own edges, and then on
                those where it is the neighbour.
            table: (rows, 3 W) by distance, the bond's terms of the gate and the core, and the
                filter.
            activation: g.
        """
        width = table.shape[1] // 3
        if self.use_kernel and activation is functional.silu:
            return gated_sum(atoms.view(-1, 4, width), table.view(-1, 3, width), self._kernel_edges)
        terms = interpolate(table, self.place)
        gate, core = (self.both_ends(atoms) + terms[:, : 2 * width]).chunk(2, dim=1)
        return self.batch.sum_edges(terms[:, 2 * width :] * torch.sigmoid(gate) * activation(core))

    def both_ends(self, atoms: Tensor) -> Tensor:
        """(E, 2 W) from those `atoms`: for each edge, the sum of the terms of its two ends."""
        own, other = atoms.float().chunk(2, dim=1)
        return own.index_select(0, self.batch.centre) + other.index_select(0, self.batch.neighbour)


class Convolution(nn.Module):
    """What all kinds share: a linear map from the bond's features to `outputs` terms.

    Each kind's `forward` takes the atoms' features, the `Bonds`, and the result of its `table`.
    """

    def __init__(self, settings: Architecture, bond_size: int, outputs: int) -> None:
        super().__init__()
        self.activation = ACTIVATIONS[settings.activation]
        bound = max(bond_size, 1) ** -0.5
        self.bond_weight = nn.Parameter(torch.empty(outputs, bond_size).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def table(self, features: BondFeatures) -> Tensor:
        """All that depends on the distance alone, so that a predictor computes it once."""
        return features.rows


class Gated(Convolution):
    """The paper's second convolution: v + Σ sigmoid(z Wf + bf) g(z Ws + bs)"""

    def __init__(self, settings: Architecture, inputs: int, bond_size: int) -> None:
        super().__init__(settings, bond_size, 2 * inputs)
        self.ends = nn.Linear(inputs, 4 * inputs, bias=False)

    def table(self, features: BondFeatures) -> Tensor:
        terms = functional.linear(features.rows, self.bond_weight, self.bias)
        return functional.pad(terms, (0, terms.shape[1] // 2), value=1.0)

    def forward(self, atoms: Tensor, bonds: Bonds, table: Tensor) -> Tensor:
        return atoms + bonds.gated_sum(self.ends(atoms), table, self.activation)


class Filtered(Convolution):
    """The gated convolution with LayerNorm, a learned filter of the distance, and an atom MLP.

    This is the default. `nn/cpu/network.py` repeats it without torch, so change both together.
    """

    def __init__(self, settings: Architecture, inputs: int, bond_size: int) -> None:
        super().__init__(settings, bond_size, 3 * inputs)
        nn.init.ones_(self.bias[2 * inputs :])
        self.norm = nn.LayerNorm(inputs)
        self.ends = nn.Linear(inputs, 4 * inputs, bias=False)
        self.mlp_norm = nn.LayerNorm(inputs)
        self.mlp_in = nn.Linear(inputs, inputs)
        self.mlp_out = nn.Linear(inputs, inputs)

    def table(self, features: BondFeatures) -> Tensor:
        terms = functional.linear(features.rows, self.bond_weight, self.bias)
        gate_and_core, scale = terms.tensor_split([2 * terms.shape[1] // 3], dim=1)
        return torch.cat([gate_and_core, scale * features.envelope], dim=1)

    def forward(self, atoms: Tensor, bonds: Bonds, table: Tensor) -> Tensor:
        atoms = atoms + bonds.gated_sum(self.ends(self.norm(atoms)), table, self.activation)
        return atoms + self.mlp_out(self.activation(self.mlp_in(self.mlp_norm(atoms))))


class Simple(Convolution):
    """The paper's first convolution: g(Σ (v_j | u) Wc + v Ws + b)"""

    def __init__(self, settings: Architecture, inputs: int, bond_size: int) -> None:
        super().__init__(settings, bond_size, settings.width)
        self.ends = nn.Linear(inputs, 2 * settings.width, bias=False)

    def forward(self, atoms: Tensor, bonds: Bonds, table: Tensor) -> Tensor:
        own, other = self.ends(atoms).float().chunk(2, dim=1)
        neighbours = bonds.batch.sum_edges(other.index_select(0, bonds.batch.neighbour))
        bond_sums = bonds.batch.sum_edges(interpolate(table, bonds.place))
        return self.activation(own + neighbours + bond_sums @ self.bond_weight.T + self.bias)


class Original(Convolution):
    """That of the authors' program, with its BatchNorms folded in: g(v + scale Σ ... + shift)"""

    def __init__(self, settings: Architecture, inputs: int, bond_size: int) -> None:
        super().__init__(settings, bond_size, 2 * inputs)
        self.ends = nn.Linear(inputs, 4 * inputs, bias=False)
        self.scale = nn.Parameter(torch.full((inputs,), _ORIGINAL_SCALE))
        self.shift = nn.Parameter(torch.zeros(inputs))

    def forward(self, atoms: Tensor, bonds: Bonds, table: Tensor) -> Tensor:
        # Interpolating in the table would change an imported model in the third digit.
        expanded = gaussians(bonds.batch.distance)
        terms = bonds.both_ends(self.ends(atoms)) + expanded @ self.bond_weight.T + self.bias
        gate, core = terms.chunk(2, dim=1)
        sums = bonds.batch.sum_edges(torch.sigmoid(gate) * self.activation(core))
        return self.activation(atoms + self.scale * sums + self.shift)


CONVOLUTIONS = {"filtered": Filtered, "gated": Gated, "simple": Simple, "original": Original}
