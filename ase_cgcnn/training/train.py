"""Training a model on a store: the files, the log, and the order of the work."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint, read_spec
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.nn.devices import choose_device, gpu_faults_explained
from ase_cgcnn.runtime.arguments import checked_arguments, one_or_more
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.config import ConfigSource, configure, read_settings, with_choices
from ase_cgcnn.training.cross_validation import CrossValidation, fold_problems
from ase_cgcnn.training.distributed import Ranks, own_torch_settings, process_group
from ase_cgcnn.training.finish import starting_scores
from ase_cgcnn.training.problem import Problem, open_problem
from ase_cgcnn.training.scoring import Scores, describe
from ase_cgcnn.training.trainer import Trainer

_SECONDS_BETWEEN_SAVES = 2.0  # a small set's epochs take less time than saving would
_WORK_PER_SAVE = 20  # on a slow disk, training gets this many times as long as the last save took


@dataclass
class TrainSummary:
    """What a training made, and how good it is.

    Errors are in the target's unit, or in log10 of it for moduli and volumes.

    Attributes:
        path: The model's file.
        scores: By part of the split, "val" or "test", and then by target. Each has `crystals`;
            `mae` or `accuracy`; the `baseline` of always giving the training mean or commonest
            class; and after fine-tuning a target of the starting model, its score as `start`.
        notes: Remarks on the data and the result, which are worth reading.
        diverged: Whether the loss turned NaN. The model then has the best weights before that.
        cross_validation: With `folds`, by target: which `score` it is, "mae" or "accuracy"; its
            value in each of the `folds`; their `mean`; and their standard deviation, `spread`.
        held_out: With `folds`, the CSV file that has each crystal's held-out prediction.
    """

    path: Path
    scores: dict[str, dict[str, dict[str, Any]]]
    notes: list[str]
    diverged: bool = False
    cross_validation: dict[str, dict[str, Any]] = field(default_factory=dict)
    held_out: Path | None = None


@checked_arguments
def train(
    db: str | os.PathLike[str],
    output: str | os.PathLike[str] = "model.safetensors",
    *,
    target: str | Sequence[str] = (),
    split: str | os.PathLike[str] | None = None,
    group_by: str | None = None,
    folds: int | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    config: ConfigSource = None,
    start_from: ModelName | None = None,
    resume: bool = False,
    device: str = "auto",
    log: Callable[[str], None] | None = None,
    progress: Progress | None = None,
    targets: str | Sequence[str] = (),
    from_: ModelName | None = None,
) -> TrainSummary:
    """Train, calibrate and score a model.

    Under `torchrun`, only the first rank writes, logs and gets scores.

    Args:
        db: A store made by `build` or `download`.
        output: The model's file. It is written only at the end.
        target: The label to learn, or several. By default, every numeric one, and `is_metal`.
        split: A table with the columns id and split, whose values are train, val and test. Without
            it the store's `split` label is used, or else 80/10/10 is drawn.
        group_by: "composition", "system" or a label's name. Crystals that share it stay in one
            part of a drawn split, as equal crystals always do.
        folds: Cross-validate with this many folds first. The model then needs no test part.
        epochs: Passes over the training crystals. By default it follows from their number.
        seed: For the first weights, the order of the crystals, and a drawn split.
        config: A TOML file, a preset's name or a dict of settings. The other arguments win over it.
        start_from: A named model or a checkpoint to fine-tune. If no epoch beats it, it is kept.
        resume: Go on from where the same call was stopped.
        device: "auto", "cpu", "cuda", "mps" and so on.
        log: Called with each line of text about the run.
        progress: Called with the number of crystals passed so far, and the total.
        targets: Another name for `target`.
        from_: Another name for `start_from`, after the flag `--from`.

    Returns:
        The model's path, its scores on held-out crystals, and notes.

    Raises:
        CGCNNError: If the store, split, config or starting model cannot be used, or the output
            cannot be written.

    Examples:
        >>> summary = train("mine.h5", target="band_gap", start_from="bandgap")  # doctest: +SKIP
        >>> summary.scores["test"]["band_gap"]["mae"]  # doctest: +SKIP
    """
    if start_from and from_:
        raise CGCNNError("start_from and from_ are the same argument. Give one of them.")
    path = Path(output)
    table = Path(split) if split else None
    names = one_or_more(target, targets)
    settings = with_choices(
        read_settings(config), names, epochs=epochs, seed=seed, group_by=group_by, folds=folds
    )
    base_path = _base_path(start_from or from_, settings.get("targets", []))
    base = Checkpoint.load(base_path) if base_path else None
    configured = configure(settings, base.spec if base else None)
    inputs = [db, table, base_path, config if isinstance(config, str | os.PathLike) else None]
    check_output(path, inputs)
    if configured.training.folds:
        check_output(_held_out_path(path), inputs)

    notes: list[str] = []
    with (
        own_torch_settings(),
        process_group(choose_device(device)) as ranks,
        gpu_faults_explained(ranks.device),
        open_problem(Path(db), table, configured, base, path.resolve().parent, notes) as problem,
    ):
        if not ranks.is_main:
            log = None
            progress = None
        run = _Run(ranks, resume, log or (lambda _: None), progress, notes)
        origin = {"store": Path(db).name, "from": base_path.name if base_path else None}
        return run.train(problem, path, origin)


@dataclass
class _Run:
    """One call of `train`, on one rank."""

    ranks: Ranks
    resume: bool
    say: Callable[[str], None]
    progress: Progress | None
    notes: list[str]

    def train(self, problem: Problem, path: Path, origin: dict[str, Any]) -> TrainSummary:
        for note in self.notes:
            self.say(note)
        sizes = ", ".join(f"{len(data):,} {part}" for part, data in problem.data.items())
        self.say(f"learning {', '.join(problem.config.targets)} on {self.ranks.device}: {sizes}")
        if self._is_trained(problem, path):
            self.say(f"{path} is already trained")
            return self._summary(path, read_spec(path))

        told = len(self.notes)
        fold_paths = [
            path.with_name(f"{path.name}.fold-{number + 1}.resume")
            for number in range(len(problem.folds))
        ]
        if problem.folds:
            results = self._cross_validate(problem, fold_paths, _held_out_path(path))
            origin = origin | {"cross_validation": results}
            self.say("the model itself")
        trainer = self._run_epochs(problem, path, self.notes)
        if not self.ranks.is_main:
            return TrainSummary(path, {}, self.notes, trainer.diverged)
        checkpoint = trainer.finish(self.notes)
        checkpoint.spec.training |= origin
        checkpoint.save(path)
        for working_file in (_state_path(path), *fold_paths):
            working_file.unlink(missing_ok=True)
        for note in self.notes[told:]:
            self.say(note)
        return self._summary(path, checkpoint.spec)

    def _cross_validate(self, problem: Problem, paths: list[Path], held_out: Path) -> Scores:
        """Each fold's model waits at its path until the end, so that a stop does not lose it."""
        results = CrossValidation()
        folds = fold_problems(problem)
        for number, path in enumerate(paths, start=1):
            fold = folds.pop(0)  # so that its graphs leave memory with it
            self.say(f"fold {number} of {len(paths)}")
            if not self._is_trained(fold, path):
                trainer = self._run_epochs(fold, path, notes=[])
                if self.ranks.is_main:
                    trainer.finish(notes=[]).save(path)
                    _state_path(path).unlink(missing_ok=True)
            if self.ranks.is_main:
                model = Checkpoint.load(path)
                results.add(fold, model, self.ranks.device)
                if model.spec.training["diverged"]:
                    self.notes.append(f"the loss of fold {number} turned NaN, so it stopped early")
        if self.ranks.is_main:
            results.write(held_out)
        return results.summary()

    def _is_trained(self, problem: Problem, path: Path) -> bool:
        is_trained = False
        if self.resume and path.exists() and not _state_path(path).exists():
            is_trained = read_spec(path).training.get("identity") == problem.identity
        return self.ranks.broadcast(is_trained)

    def _run_epochs(self, problem: Problem, path: Path, notes: list[str]) -> Trainer:
        trainer = Trainer(problem, self.ranks)
        if self.ranks.is_main and (start := starting_scores(problem, "val", self.ranks.device)):
            self.say(f"the starting model: val: {describe(start)}")
        state = _state_path(path)
        if self.resume and state.exists():
            trainer.restore(state)
            self.say(f"resuming after epoch {trainer.epoch}")
        elif self.resume and path.exists():
            self.say(f"{path} is from other data or settings: starting again")
        elif self.resume:
            self.say("nothing to resume: starting")
        elif state.exists():
            self.say(f"starting again; --resume would go on from {state}")

        next_save = -math.inf
        for epoch in trainer.epochs(self.progress):
            if self.ranks.is_main and (began := time.monotonic()) >= next_save:
                trainer.save(state)
                took = time.monotonic() - began
                next_save = began + max(_SECONDS_BETWEEN_SAVES, _WORK_PER_SAVE * took)
            self.say(str(epoch))
        if trainer.best is None:
            raise CGCNNError(
                "the loss turned NaN in the first epoch, so there are no weights to keep. "
                "Lower training.learning_rate, and check the labels for huge values."
            )
        if trainer.diverged:
            notes.append(
                f"the loss turned NaN, so training stopped; {path} has the best weights, of epoch "
                f"{trainer.best.epoch}. Lower training.learning_rate and train again"
            )
        return trainer

    def _summary(self, path: Path, spec: Spec) -> TrainSummary:
        summary = TrainSummary(path, {}, self.notes, spec.training.get("diverged", False))
        if self.ranks.is_main:
            summary.scores = spec.scores
            summary.cross_validation = spec.training.get("cross_validation", {})
            summary.held_out = _held_out_path(path) if summary.cross_validation else None
        return summary


def _state_path(output: Path) -> Path:
    return output.with_name(output.name + ".resume")


def _held_out_path(output: Path) -> Path:
    return output.with_suffix(".folds.csv")


def _base_path(name: ModelName | None, targets: list[str]) -> Path | None:
    """Of a model with several networks, the one that has the first target, or else its first."""
    if not name:
        return None
    model = resolve(name)
    origins = [model.origins[target] for target in targets if target in model.origins]
    return origins[0].checkpoint if origins else next(iter(model.specs))
