"""One model from one problem: the epochs, then calibration and scores."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ase_cgcnn import __version__
from ase_cgcnn.models.backend import Runner
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.metrics import score
from ase_cgcnn.models.networks import forward_pass, weights_of
from ase_cgcnn.models.postprocess import Estimator
from ase_cgcnn.nn.outputs import Outputs
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training import error_head
from ase_cgcnn.training.calibration import calibrate
from ase_cgcnn.training.distributed import Ranks
from ase_cgcnn.training.initialise import start
from ase_cgcnn.training.loss import Loss
from ase_cgcnn.training.problem import Problem
from ase_cgcnn.training.site_statistics import set_usual_sites
from ase_cgcnn.training.trainer import Loop


@dataclass
class Epoch:
    number: int
    of: int
    loss: float
    validation: dict[str, dict[str, Any]]  # scores by target
    crystals_per_second: float

    def __str__(self) -> str:
        figures = "".join(
            f", {name} {s['mae']:.4g}" if "mae" in s else f", {name} {s['accuracy']:.1%}"
            for name, s in self.validation.items()
        )
        return (
            f"epoch {self.number}/{self.of}: loss {self.loss:.4g}, "
            f"{self.crystals_per_second:,.0f} crystals/s{figures.replace(',', '; val:', 1)}"
        )


class Fitting:
    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self._problem, self._ranks = problem, ranks
        config, train = problem.config, problem.data["train"]
        self.schedule = config.training.fitted(len(train), problem.base is not None)
        self.spec, network = start(config, problem.targets, problem.survey, problem.base)
        loss = Loss(
            self.spec, train.labels, config.weights, self.schedule.loss == "squared", ranks.device
        )
        self.loop = Loop(network, loss, self.schedule, ranks, len(train))
        self.diverged = False

    def epochs(self, progress: Progress | None = None) -> Iterator[Epoch]:
        """Run those that are left. Stops early, with `diverged` set, if the loss turns NaN."""
        train, val = self._problem.data["train"], self._problem.data["val"]
        assert self.schedule.epochs
        while self.loop.epoch < self.schedule.epochs:
            began = time.perf_counter()
            loss = judged = self.loop.run_epoch(train, self._problem.config.augment, progress)
            speed, scores = len(train) / (time.perf_counter() - began), {}
            if len(val) and math.isfinite(loss) and self._ranks.leads:
                raw = self.loop.outputs(val)
                judged = self.loop.mean_loss(raw, val.labels)
                scores = self._scores(raw, val.labels) if math.isfinite(judged) else {}
            judged = self._ranks.agree(judged)
            if not math.isfinite(judged):
                self.diverged = True
                return
            # A handful of crystals would pick an epoch by luck, so then the last one stands.
            self.loop.keep_if_best(judged if len(val) >= 10 else 0.0)
            yield Epoch(self.loop.epoch, self.schedule.epochs, loss, scores, speed)

    def finish(self, notes: list[str]) -> Checkpoint:
        """The best epoch, calibrated and scored."""
        problem, best, spec = self._problem, self.loop.best, self.spec
        assert best is not None
        self.loop.network.load_state_dict(best.weights)
        held_out = {
            part: data for part, data in problem.data.items() if part != "train" and len(data)
        }
        network = self.loop.network
        val = problem.data["val"]
        held_out_errors = None
        if len(val) >= error_head.FEWEST_CRYSTALS:
            held_out_errors = error_head.refit_error_head(
                network, spec, val, problem.config.augment, self.schedule.seed
            )
        raws = {part: self.loop.outputs(data) for part, data in held_out.items()}
        if held_out_errors is not None:
            raws["val"] = raws["val"]._replace(log_errors=held_out_errors)
        calibrate(spec, raws.get("val"), val.labels, notes)
        train = problem.data["train"]
        device = self._ranks.device
        runner = Runner(forward_pass(network, device), on_cpu=device.type == "cpu")
        set_usual_sites(spec, runner, (graphs for _, graphs in train.in_order()), len(train))
        spec.scores = {
            part: self._scores(raws[part], data.labels) for part, data in held_out.items()
        }
        config = asdict(replace(problem.config, training=self.schedule))
        spec.training = {
            "program": f"ase-cgcnn {__version__}",
            "identity": problem.identity(),
            "config": {
                key: value for key, value in config.items() if key not in ("graph", "model")
            },
            "crystals": {part: len(data) for part, data in problem.data.items()},
            "epochs": self.loop.epoch,
            "best_epoch": best.epoch,
            "diverged": self.diverged,
        }
        earlier = [problem.base.trained_on] if problem.base else []
        trained_on = np.unique(np.concatenate([problem.survey.fingerprints, *earlier]))
        return Checkpoint(spec, weights_of(self.loop.network), trained_on)

    def _scores(self, raw: Outputs, truth: np.ndarray) -> dict[str, dict[str, Any]]:
        """Beside each, that of always giving the training set's mean or commonest class."""
        found, scores = Estimator(self.spec)(raw.values, raw.log_errors), {}
        trained = self._problem.data["train"].labels
        for target, labels, seen in zip(self.spec.targets, truth.T, trained.T, strict=True):
            if figures := score(found[target.name], labels):
                labels, seen = labels[~np.isnan(labels)], seen[~np.isnan(seen)]
                if target.classes:
                    figures["baseline"] = float(
                        (labels == np.bincount(seen.astype(int)).argmax()).mean()
                    )
                else:
                    figures["baseline"] = float(np.abs(labels - seen.mean()).mean())
                scores[target.name] = figures
        return scores
