"""The training loop, and the state that lets it go on after a stop."""

import io
import math
import pickle
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.nn.batch import Batch
from ase_cgcnn.nn.devices import is_fast_in_bfloat16
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.distributed import Ranks
from ase_cgcnn.training.finish import finished
from ase_cgcnn.training.initialise import initial_model, is_probed
from ase_cgcnn.training.loss import Loss
from ase_cgcnn.training.optimizers import make_optimizers, rate_factor
from ase_cgcnn.training.probe import fit_last_layer
from ase_cgcnn.training.problem import FEWEST_TO_JUDGE, Problem
from ase_cgcnn.training.scoring import Scores, describe, outputs_of, scores_of

_EDGES_AT_ONCE = 200_000  # a larger batch goes through in parts, which bounds the memory
_LARGEST_GRADIENT = 10.0  # so that one wild label cannot undo an epoch
_BFLOAT16_ATOM_MULTIPLE = 64  # oneDNN compiles a product anew for every size of batch
_WIDEST_QUICK_IN_FLOAT32 = 96  # up to here, bfloat16 gains nothing on a CPU


@dataclass
class Epoch:
    number: int
    of: int
    loss: float
    validation: Scores
    crystals_per_second: float

    def __str__(self) -> str:
        text = f"epoch {self.number}/{self.of}: loss {self.loss:.4g}"
        text += f", {self.crystals_per_second:,.0f} crystals/s"
        return f"{text}; val: {describe(self.validation)}" if self.validation else text


@dataclass
class Best:
    """The epoch with the lowest validation loss so far."""

    epoch: int
    loss: float
    weights: dict[str, torch.Tensor]


class Trainer:
    """Trains one network on one problem: run `epochs` to its end, and then `finish`."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._problem = problem
        self._ranks = ranks
        config = problem.config
        train = problem.data["train"]
        self.schedule = config.training.fitted(len(train), fine_tuning=problem.base is not None)
        self.spec, network = initial_model(problem)
        self.network = network.to(ranks.device)
        if is_probed(problem):
            fit_last_layer(network, self.spec, train)

        is_squared = self.schedule.loss == "squared"
        self._loss = Loss(self.spec, train.labels, config.weights, is_squared, ranks.device)
        self._validation_labels = problem.scored_labels("val")
        is_narrow = self.spec.architecture.width <= _WIDEST_QUICK_IN_FLOAT32
        gains = is_fast_in_bfloat16(ranks.device) and not (is_narrow and ranks.device.type == "cpu")
        # Ranks on unlike hardware would otherwise take different steps from one gradient.
        self.bfloat16 = self.schedule.precision == "bfloat16" or (
            self.schedule.precision == "auto" and ranks.all(gains)
        )
        self._optimizers = make_optimizers(network, self.schedule, self.bfloat16)
        self._peak_rates = [group["lr"] for group in self._groups()]
        # All but the error head, which has a loss of its own.
        self._trunk = [p for name, p in network.named_parameters() if not name.startswith("error_")]
        self._parallel = None
        if ranks.size > 1:
            self._parallel = DistributedDataParallel(network, broadcast_buffers=False)

        self.epoch = 0  # how many are done
        self.best: Best | None = None
        self.diverged = False

    def epochs(self, progress: Progress | None = None) -> Iterator[Epoch]:
        """Run those that are left. Stops early, with `diverged` set, if the loss turns NaN."""
        assert self.schedule.epochs
        while self.epoch < self.schedule.epochs:
            began = time.perf_counter()
            loss = self._run_epoch(progress)
            speed = len(self._problem.data["train"]) / (time.perf_counter() - began)
            validation_loss, scores = self._validate() if math.isfinite(loss) else (math.nan, {})
            if not math.isfinite(validation_loss):
                self.diverged = True
                return
            self._keep_if_best(validation_loss)
            yield Epoch(self.epoch, self.schedule.epochs, loss, scores, speed)

    def _run_epoch(self, progress: Progress | None) -> float:
        """The mean training loss, or NaN as soon as the gradients are not finite."""
        schedule = self.schedule
        assert schedule.epochs and schedule.batch_size
        data = self._problem.data["train"]
        # Each epoch has its own random numbers, so a resumed run needs no generator's state.
        generator = np.random.default_rng([schedule.seed, self.epoch])
        torch.manual_seed(int(generator.integers(2**62)) + self._ranks.rank)
        self.network.train()
        epochs_done = float(self.epoch)
        mean_loss = 0.0
        for batch in data.shuffled(
            schedule.batch_size, generator, self._problem.config.augment, schedule.thin_from_atoms
        ):
            loss = float(self.gradients(batch.graphs, batch.labels))
            if not math.isfinite(self._clip_gradients()):
                return math.nan
            factor = rate_factor(
                epochs_done / schedule.epochs, batch.epoch_fraction / schedule.epochs
            )
            for group, peak_rate in zip(self._groups(), self._peak_rates, strict=True):
                group["lr"] = peak_rate * factor
            for optimizer in self._optimizers:
                optimizer.step()
            epochs_done += batch.epoch_fraction
            mean_loss += loss * batch.epoch_fraction
            if progress:
                progress(round(epochs_done * len(data)), schedule.epochs * len(data))
        self.epoch += 1
        return mean_loss

    def gradients(self, graphs: Graphs, labels: np.ndarray) -> torch.Tensor:
        """Set the gradients of the mean loss over a batch, of which each rank takes a share."""
        for optimizer in self._optimizers:
            optimizer.zero_grad()
        factor = self._ranks.size / len(graphs)  # the ranks' gradients are averaged
        graphs, labels = self._own_share(graphs, labels)
        device = self._ranks.device
        total = torch.zeros((), device=device)
        done = 0
        for part in graphs.split(_EDGES_AT_ONCE):
            own_labels = labels[done : done + len(part)]
            done += len(part)
            batch = Batch.of(part, device, _BFLOAT16_ATOM_MULTIPLE if self.bfloat16 else 1)
            has_more = done < len(graphs)
            with self._parallel.no_sync() if self._parallel and has_more else nullcontext():
                output = (self._parallel or self.network)(batch, bfloat16=self.bfloat16)
                losses = self._loss(output.values, output.log_errors, own_labels)
                ((losses.of_values + losses.of_errors) * factor).backward()
            total += losses.of_values.detach() * factor
        if self.schedule.l2_penalty:
            self._add_l2_penalty()
        return total

    def _own_share(self, graphs: Graphs, labels: np.ndarray) -> tuple[Graphs, np.ndarray]:
        if self._ranks.size == 1:
            return graphs, labels
        rows = np.arange(self._ranks.rank, len(graphs), self._ranks.size)
        if not len(rows):  # a rank with no crystal must still take part
            return graphs.take(np.arange(1)), np.full_like(labels[:1], np.nan)
        return graphs.take(rows), labels[rows]

    def _add_l2_penalty(self) -> None:
        # λ Σ w² joins the sum of all the training crystals' losses; beside their mean, the paper's
        # larger values would leave no weight standing.
        slope = 2 * self.schedule.l2_penalty / len(self._problem.data["train"])
        for weights in self._trunk:
            if weights.ndim == 2 and weights.grad is not None:
                weights.grad.add_(weights.detach(), alpha=slope)

    def _clip_gradients(self) -> float:
        """Gives their norm before that."""
        gradients = [weights.grad for weights in self._trunk if weights.grad is not None]
        norm = torch.cat([gradient.flatten() for gradient in gradients]).norm()
        if norm > _LARGEST_GRADIENT:
            torch.nn.utils.clip_grads_with_norm_(self._trunk, _LARGEST_GRADIENT, norm)
        return float(norm)

    def _groups(self) -> list[dict[str, Any]]:
        return [group for optimizer in self._optimizers for group in optimizer.param_groups]

    def _validate(self) -> tuple[float, Scores]:
        """The mean validation loss, on every rank; and on the main one, the scores."""
        data = self._problem.data["val"]
        loss = 0.0
        scores: Scores = {}
        if len(data) and self._ranks.is_main:
            outputs = outputs_of(self.network, data)
            values, log_errors = (
                torch.tensor(array, dtype=torch.float32, device=self._ranks.device)
                for array in (outputs.values, outputs.log_errors)
            )
            labels = self._validation_labels
            loss = float(self._loss(values, log_errors, labels).of_values) / len(data)
            if math.isfinite(loss):
                scores = scores_of(self._problem, self.spec, outputs, labels)
        return self._ranks.broadcast(loss), scores

    def _keep_if_best(self, loss: float) -> None:
        # Validation crystals are not distorted, so they cannot see what augmenting has gained.
        is_augmented = self._problem.config.augment.is_on
        can_judge = len(self._problem.data["val"]) >= FEWEST_TO_JUDGE and not is_augmented
        if self.best is None or not can_judge or loss <= self.best.loss:
            state = self.network.state_dict()
            weights = {name: tensor.detach().cpu().clone() for name, tensor in state.items()}
            self.best = Best(self.epoch, loss, weights)

    def finish(self, notes: list[str]) -> Checkpoint:
        """The best epoch's weights, or before any epoch the network's, calibrated and scored."""
        if self.best:
            self.network.load_state_dict(self.best.weights)
        history = {
            "epochs": self.epoch,
            "best_epoch": self.best.epoch if self.best else 0,
            "diverged": self.diverged,
        }
        return finished(self._problem, self.spec, self.network, self.schedule, history, notes)

    def save(self, path: Path) -> None:
        state = {
            "identity": self._problem.identity,
            "epoch": self.epoch,
            "best": vars(self.best),
            "network": self.network.state_dict(),
            "optimizers": [optimizer.state_dict() for optimizer in self._optimizers],
        }
        buffer = io.BytesIO()
        torch.save(state, buffer)
        with replacing(path) as draft:
            draft.write_bytes(buffer.getbuffer())

    def restore(self, path: Path) -> None:
        damage = (OSError, RuntimeError, KeyError, TypeError, ValueError, pickle.UnpicklingError)
        try:
            with ZipFile(path) as archive:
                if archive.testzip():  # torch does not look at the checksums
                    raise BadZipFile
            state = torch.load(path, map_location="cpu", weights_only=True)
            is_same_run = state["identity"] == self._problem.identity
            if is_same_run:
                self.epoch = state["epoch"]
                self.best = Best(**state["best"])
                self.network.load_state_dict(state["network"])
                for optimizer, saved in zip(self._optimizers, state["optimizers"], strict=True):
                    optimizer.load_state_dict(saved)
        except (BadZipFile, *damage) as error:
            raise CGCNNError(
                f"{path}: is damaged. Train without --resume to start again."
            ) from error
        if not is_same_run:
            raise CGCNNError(
                f"{path}: is from a run with other data or settings. Repeat that run's command "
                "with --resume, or leave --resume out to start again."
            )
