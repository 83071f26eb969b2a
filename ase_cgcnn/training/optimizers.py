"""The optimisers and the learning-rate schedule."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ase_cgcnn.nn.network import Network
from ase_cgcnn.training.config import Schedule

_WARM_UP = 0.03  # of the whole run
_MUON_MOMENTUM = 0.95
_SGD_MOMENTUM = 0.9
_ADAM_BETAS = (0.9, 0.99)
_ADAM_BESIDE_MUON = 0.8  # the learning rate of what Muon does not take, relative to Muon's
_ERROR_HEAD_RATE = 2e-3  # it has a loss of its own
# The coefficients of x, x³ and x⁵ in Muon's Newton-Schulz step, from its authors.
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_NEWTON_SCHULZ_STEPS = 5
_SMALLEST_NORM = 1e-12
_HIDDEN_MATRICES = ("ends.weight", "mlp_in.weight", "mlp_out.weight", "shape_out.weight")


def rate_factor(done: float, step: float) -> float:
    """A warm-up and then a linear decay; both arguments are fractions of the whole run."""
    return min((done + step) / _WARM_UP, (1 - done) / (1 - _WARM_UP), 1.0)


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised (Jordan et al., 2024).

    Unlike torch's, it treats matrices of one shape as a batch, and uses bfloat16 only where the
    hardware has it.
    """

    def __init__(
        self, matrices: list[Tensor], lr: float, weight_decay: float, dtype: torch.dtype
    ) -> None:
        by_shape = defaultdict(list)
        for matrix in matrices:
            by_shape[matrix.shape].append(matrix)
        groups = [{"params": group} for group in by_shape.values()]
        super().__init__(groups, {"lr": lr, "weight_decay": weight_decay})
        self._dtype = dtype

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            matrices = group["params"]
            gradient = torch.stack([matrix.grad for matrix in matrices])
            state = self.state[matrices[0]]
            if not state:
                state["momentum"] = torch.zeros_like(gradient)
            state["momentum"].lerp_(gradient, 1 - _MUON_MOMENTUM)
            gradient.lerp_(state["momentum"], _MUON_MOMENTUM)  # Nesterov's look ahead
            gradient /= gradient.norm(dim=(1, 2), keepdim=True) + _SMALLEST_NORM
            rows, columns = gradient.shape[1:]
            update = gradient.to(self._dtype)
            update = _orthogonal(update.mT).mT if rows > columns else _orthogonal(update)
            rate = group["lr"] * max(1, rows / columns) ** 0.5
            for matrix, change in zip(matrices, update, strict=True):
                matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(change, alpha=rate)


def _orthogonal(wide: Tensor) -> Tensor:
    """With every singular value brought near 1."""
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = wide @ wide.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        wide = torch.baddbmm(wide, polynomial, wide, beta=linear)
    return wide


def make_optimizers(
    network: Network, schedule: Schedule, bfloat16: bool
) -> list[torch.optim.Optimizer]:
    """Together they cover every parameter."""
    rate = schedule.learning_rate or 0.0
    decay = schedule.weight_decay or 0.0
    error_head: list[Tensor] = []
    hidden: list[Tensor] = []
    others: list[Tensor] = []
    for name, parameter in network.named_parameters():
        is_hidden = name.endswith(_HIDDEN_MATRICES) or (".hidden." in name and "weight" in name)
        if name.startswith("error_"):
            error_head.append(parameter)
        elif is_hidden and schedule.optimizer == "muon":
            hidden.append(parameter)
        else:
            others.append(parameter)

    def adam(*groups: dict[str, Any]) -> torch.optim.Optimizer:
        return torch.optim.AdamW(
            [*groups, {"params": error_head, "lr": _ERROR_HEAD_RATE}],
            betas=_ADAM_BETAS,
            weight_decay=0,
            fused=network.offsets.device.type in ("cpu", "cuda"),
        )

    if schedule.optimizer == "sgd":
        return [torch.optim.SGD(others, rate, _SGD_MOMENTUM, weight_decay=decay), adam()]
    if schedule.optimizer == "adam":
        return [adam({"params": others, "lr": rate, "weight_decay": decay})]
    muon = Muon(hidden, rate, decay, torch.bfloat16 if bfloat16 else torch.float32)
    rate *= _ADAM_BESIDE_MUON
    # With decay on its LayerNorm's scale too, a whole block can shrink to nothing in a long run.
    vectors = {"params": [p for p in others if p.ndim == 1], "lr": rate}
    matrices = {"params": [p for p in others if p.ndim > 1], "lr": rate, "weight_decay": decay}
    return [muon, adam(matrices, vectors)]
