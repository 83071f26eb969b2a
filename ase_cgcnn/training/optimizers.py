"""The optimisers and the learning-rate schedule."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ase_cgcnn.nn.network import Network
from ase_cgcnn.training.config import Schedule

_WARM_UP = 0.03
_MOMENTUM = 0.95
_ERROR_RATE = 2e-3  # of the error head, which has a loss of its own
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
            gradient.lerp_(state["momentum"].lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM)
            rows, columns = gradient.shape[1:]
            update = (gradient / (gradient.norm(dim=(1, 2), keepdim=True) + 1e-12)).to(self._dtype)
            update = _orthogonal(update.mT).mT if rows > columns else _orthogonal(update)
            rate = group["lr"] * max(1, rows / columns) ** 0.5
            for matrix, change in zip(matrices, update, strict=True):
                matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(change, alpha=rate)


def _orthogonal(wide: Tensor) -> Tensor:
    """Five Newton-Schulz steps, which bring every singular value near 1."""
    for _ in range(5):
        gram = wide @ wide.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315)
        wide = torch.baddbmm(wide, polynomial, wide, beta=3.4445)
    return wide


def make_optimizers(
    network: Network, schedule: Schedule, bfloat16: bool
) -> list[torch.optim.Optimizer]:
    rate, decay = schedule.learning_rate or 0.0, schedule.weight_decay or 0.0
    named = dict(network.named_parameters())
    error_head = {
        "params": [named.pop(n) for n in list(named) if n.startswith("error_")],
        "lr": _ERROR_RATE,
    }

    def adam(*groups: dict[str, Any]) -> torch.optim.Optimizer:
        fused = network.offsets.device.type in ("cpu", "cuda")
        return torch.optim.AdamW(
            [*groups, error_head], betas=(0.9, 0.99), weight_decay=0, fused=fused
        )

    if schedule.optimizer == "sgd":
        return [torch.optim.SGD(named.values(), rate, momentum=0.9, weight_decay=decay), adam()]
    if schedule.optimizer == "adam":
        return [adam({"params": list(named.values()), "lr": rate, "weight_decay": decay})]
    hidden = [
        n for n in named if n.endswith(_HIDDEN_MATRICES) or (".hidden." in n and "weight" in n)
    ]
    muon = Muon(
        [named.pop(n) for n in hidden], rate, decay, torch.bfloat16 if bfloat16 else torch.float32
    )
    return [muon, adam({"params": list(named.values()), "lr": 0.8 * rate, "weight_decay": decay})]
