"""Epochs of training, and the state that lets them go on after a kill."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.backend import Runner
from ase_cgcnn.models.networks import forward_pass
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.devices import is_fast_in_bfloat16
from ase_cgcnn.nn.network import Network
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.augment import Augmentation
from ase_cgcnn.training.config import Schedule
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.distributed import Ranks
from ase_cgcnn.training.loss import Loss
from ase_cgcnn.training.optimizers import make_optimizers, rate_factor

_EDGES_AT_ONCE = 200_000  # a larger batch goes through in parts
_LARGEST_GRADIENT = 10.0


@dataclass
class Best:
    epoch: int
    loss: float
    weights: dict[str, torch.Tensor]


class Loop:
    def __init__(
        self, network: Network, loss: Loss, schedule: Schedule, ranks: Ranks, crystals: int
    ) -> None:
        self.network, self._loss, self._schedule, self._ranks = (
            network.to(ranks.device),
            loss,
            schedule,
            ranks,
        )
        self._crystals = crystals
        self._bfloat16 = schedule.precision == "bfloat16" or (
            schedule.precision == "auto" and is_fast_in_bfloat16(ranks.device)
        )
        self._optimizers = make_optimizers(network, schedule, self._bfloat16)
        self._rates = [group["lr"] for group in self._groups]
        self._trunk = [p for name, p in network.named_parameters() if not name.startswith("error_")]
        self._shared = (
            DistributedDataParallel(network, broadcast_buffers=False) if ranks.size > 1 else None
        )
        self.epoch = 0
        self.best: Best | None = None

    @property
    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def gradients(self, graphs: Graphs, truth: np.ndarray) -> torch.Tensor:
        """Set the gradients of the mean loss over a batch, of which each rank takes a share."""
        for optimizer in self._optimizers:
            optimizer.zero_grad()
        size, rank = self._ranks.size, self._ranks.rank
        factor = size / len(graphs)  # the ranks' gradients are averaged
        if size > 1:
            mine = np.arange(rank, len(graphs), size)
            # A rank with no crystal must still take part.
            graphs, truth = graphs.take(mine if len(mine) else np.zeros(1, int)), truth[mine]
            truth = truth if len(mine) else np.full((1, truth.shape[1]), np.nan)
        total, first = torch.zeros((), device=self._ranks.device), 0
        for part in graphs.split(_EDGES_AT_ONCE):
            labels, first = truth[first : first + len(part)], first + len(part)
            batch = Batch.of(part, self._ranks.device, 64 if self._bfloat16 else 1)
            with self._shared.no_sync() if self._shared and first < len(graphs) else nullcontext():
                output = (self._shared or self.network)(batch, bfloat16=self._bfloat16)
                fit, surprise = self._loss(output.values, output.log_errors, labels)
                ((fit + surprise) * factor).backward()
            total += fit.detach() * factor
        if self._schedule.l2_penalty:
            # λ Σ w² joins the sum of all the training crystals' losses; beside their mean, the
            # paper's larger values would leave no weight standing.
            for weights in self._trunk:
                if weights.ndim == 2 and weights.grad is not None:
                    weights.grad.add_(
                        weights.detach(), alpha=2 * self._schedule.l2_penalty / self._crystals
                    )
        return total

    def run_epoch(
        self, data: Dataset, augmentation: Augmentation, progress: Progress | None = None
    ) -> float:
        """The mean training loss, or NaN as soon as the gradients are not finite."""
        schedule = self._schedule
        assert schedule.epochs and schedule.batch_size
        # Each epoch has its own random numbers, so a resumed run needs no generator's state.
        generator = np.random.default_rng([schedule.seed, self.epoch])
        torch.manual_seed(int(generator.integers(2**62)) + self._ranks.rank)
        self.network.train()
        epochs_done = float(self.epoch)
        mean_loss = 0.0
        batches = data.shuffled(
            schedule.batch_size, generator, augmentation, schedule.thin_from_atoms
        )
        for batch in batches:
            loss = float(self.gradients(batch.graphs, batch.labels))
            norm = torch.nn.utils.clip_grad_norm_(self._trunk, _LARGEST_GRADIENT, foreach=True)
            if not math.isfinite(norm):
                return math.nan
            factor = rate_factor(
                epochs_done / schedule.epochs, batch.epoch_fraction / schedule.epochs
            )
            for group, rate in zip(self._groups, self._rates, strict=True):
                group["lr"] = rate * factor
            for optimizer in self._optimizers:
                optimizer.step()
            epochs_done += batch.epoch_fraction
            mean_loss += loss * batch.epoch_fraction
            if progress:
                progress(round(epochs_done * len(data)), schedule.epochs * len(data))
        self.epoch += 1
        return mean_loss

    def outputs(self, data: Dataset) -> Outputs:
        device = self._ranks.device
        runner = Runner(forward_pass(self.network, device), on_cpu=device.type == "cpu")
        parts = [runner(graphs)[:2] for _, graphs in data.in_order()]
        values, log_errors = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Outputs(values, log_errors, values[:0])

    def mean_loss(self, raw: Outputs, truth: np.ndarray) -> float:
        tensors = (torch.tensor(a, dtype=torch.float32, device=self._ranks.device) for a in raw[:2])
        return float(self._loss(next(tensors), next(tensors), truth)[0]) / len(truth)

    def keep_if_best(self, loss: float) -> None:
        if self.best is None or loss <= self.best.loss:
            weights = {
                name: w.detach().cpu().clone() for name, w in self.network.state_dict().items()
            }
            self.best = Best(self.epoch, loss, weights)

    def state(self) -> dict[str, Any]:
        return {
            "epoch": self.epoch,
            "best": vars(self.best),
            "network": self.network.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self._optimizers],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.epoch, self.best = state["epoch"], Best(**state["best"])
        self.network.load_state_dict(state["network"])
        for optimizer, saved in zip(self._optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
