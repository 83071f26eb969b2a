"""Searching for a better configuration, by validation error alone."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import optuna
from optuna.trial import TrialState
from sqlalchemy.exc import SQLAlchemyError

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.nn.atom_features import FEATURE_SETS
from ase_cgcnn.nn.devices import choose_device
from ase_cgcnn.plots.figures import check_picture, save
from ase_cgcnn.plots.tuning import settings_figure
from ase_cgcnn.runtime.arguments import checked_arguments, one_or_more
from ase_cgcnn.runtime.outputs import check_output, write_text
from ase_cgcnn.runtime.schema import Within, unknown
from ase_cgcnn.training.config import (
    ConfigSource,
    Settings,
    configure,
    merged,
    read_settings,
    to_toml,
    with_choices,
)
from ase_cgcnn.training.distributed import Ranks, own_torch_settings
from ase_cgcnn.training.problem import Problem, open_problem
from ase_cgcnn.training.scoring import Scores
from ase_cgcnn.training.trainer import Trainer

_SPACES = ("default", "paper")
# Tried first, so that tuning never ends below the default. A setting is named by its config key.
_DEFAULT_POINT = {
    "model.width": 64,
    "model.layers": 4,
    "model.dropout": 0.0,
    "training.learning_rate": 0.01,
    "training.weight_decay": 0.03,
}
_TRIALS_BEFORE_PRUNING = 4
_EARLIEST_PRUNING = 1 / 3  # of the epochs; a high learning rate looks bad until it has decayed
_OUTCOMES = {TrialState.PRUNED: " (pruned)", TrialState.FAIL: " (out of time)"}


@dataclass
class TuneSummary:
    """The outcome of a search for settings.

    Attributes:
        config: The best settings, as written to the output; `train` takes them as `config`.
        error: Their validation error: the mean absolute error in the target's unit, or the
            fraction misclassified. For several targets, the mean ratio to a constant guess's error.
        trials: How many settings have been tried, earlier runs included.
        plot: The picture of each setting against the error.
    """

    config: dict[str, Any]
    error: float
    trials: int
    plot: Path


@checked_arguments
def tune(
    db: str | os.PathLike[str],
    output: str | os.PathLike[str] = "best.toml",
    *,
    space: str = "default",
    trials: Annotated[int, Within(0)] = 30,
    minutes: Annotated[float, Within(0)] | None = None,
    target: str | Sequence[str] = (),
    split: str | os.PathLike[str] | None = None,
    group_by: str | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    config: ConfigSource = None,
    plot: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: str = "auto",
    log: Callable[[str], None] | None = None,
    targets: str | Sequence[str] = (),
) -> TuneSummary:
    """Search for the config with the lowest validation error. The test part is not looked at.

    Args:
        db: A store made by `build` or `download`.
        output: The TOML file to write. The trials are kept beside it, in `<output>.study`.
        space: "default", a small space around the default model, or "paper", a random search
            over the paper's.
        trials: How many settings to try, earlier runs included.
        minutes: Stop after this long. The first trial always ends.
        target: The label to learn, or several. By default, every numeric one, and `is_metal`.
        split: A table with the columns id and split, as for `train`.
        group_by: What keeps crystals in one part of a drawn split, as for `train`.
        epochs: Passes over the training crystals in each trial.
        seed: For the search, the weights and a drawn split.
        config: A TOML file, a preset's name or a dict that sets what is not searched.
        plot: The picture to draw. By default it is named like `output`.
        resume: Go on with the trials of an earlier call.
        device: "auto", "cpu", "cuda", "mps" and so on.
        log: Called with a line of text for each trial.
        targets: Another name for `target`.

    Returns:
        The best config, its error, and the path of the plot.

    Raises:
        CGCNNError: If the store or the config cannot be used, or earlier trials are in the way.

    Examples:
        >>> best = tune("mine.h5", target="band_gap", minutes=30)  # doctest: +SKIP
        >>> train("mine.h5", config=best.config)  # doctest: +SKIP
    """
    deadline = math.inf if minutes is None else time.monotonic() + 60 * minutes
    if space not in _SPACES:
        raise unknown("space", space, _SPACES)
    path = Path(output)
    table = Path(split) if split else None
    picture = Path(plot) if plot else path.with_suffix(".png")
    check_output(path, [db, table, config if isinstance(config, str | os.PathLike) else None])
    check_picture(picture)
    fixed = read_settings(config or ("paper-gated" if space == "paper" else None))
    names = one_or_more(target, targets)
    fixed = with_choices(fixed, names, epochs=epochs, seed=seed, group_by=group_by)
    say = log or (lambda _: None)
    ranks = Ranks(choose_device(device))

    notes: list[str] = []
    scratch = path.resolve().parent
    with (
        own_torch_settings(),
        open_problem(Path(db), table, configure(fixed, None), None, scratch, notes) as problem,
    ):
        if not len(problem.data["val"]):
            raise CGCNNError(
                f"{db}: has too few crystals for a validation split. Tuning needs more."
            )
        for note in notes:
            say(note)
        fixed["targets"] = problem.config.targets
        study = _study(path.with_name(path.name + ".study"), space, problem, resume)
        while len(_ended(study)) < trials and time.monotonic() < deadline:
            trial = study.ask()
            _suggest(trial, space, by_site=problem.config.model.pooling == "site")
            chosen = configure(merged(fixed, _as_settings(trial.params)), None)
            trainer = Trainer(replace(problem, config=chosen), ranks)
            # The first trial always ends, so that there is a result.
            error, state = _run(trial, trainer, deadline if _completed(study) else math.inf)
            study.tell(trial, error if state == TrialState.COMPLETE else None, state)
            say(f"trial {trial.number + 1}: validation error {error:.4g}{_OUTCOMES.get(state, '')}")

    if not _completed(study):
        raise CGCNNError("no trial reached its end. Add --resume, with more --trials or --minutes.")
    best = merged(fixed, _as_settings(study.best_params))
    write_text(path, f"# Validation error {study.best_value:.4g}\n{to_toml(best)}")
    points = [
        (each.params, min(each.intermediate_values.values()), each.state == TrialState.COMPLETE)
        for each in _ended(study)
        if each.intermediate_values
    ]
    save(settings_figure(points), picture)
    return TuneSummary(best, study.best_value, len(points), picture)


def _suggest(trial: optuna.Trial, space: str, by_site: bool) -> None:
    if space == "default":
        trial.suggest_categorical("model.width", [32, 64, 96, 128])
        trial.suggest_int("model.layers", 2, 5)
        trial.suggest_categorical("model.dropout", [0.0, 0.1])
        trial.suggest_float("training.learning_rate", 0.003, 0.03, log=True)
        trial.suggest_float("training.weight_decay", 0.003, 0.3, log=True)
        return
    trial.suggest_categorical("model.atom_features", list(FEATURE_SETS))
    trial.suggest_int("model.layers", 1, 5)
    trial.suggest_categorical("model.width", [10, 20, 50, 100, 200])
    if by_site:
        trial.suggest_int("model.site_layers", 1, 4)
    else:
        trial.suggest_int("model.crystal_layers", 1, 5)
    trial.suggest_categorical("training.l2_penalty", [math.exp(n) for n in (-6, -4, -2, 0)])
    trial.suggest_categorical("model.init_scale", [math.exp(n) for n in (-8, -6, -4, -2)])
    trial.suggest_float("training.learning_rate", math.exp(-8), math.exp(-3), log=True)
    trial.suggest_categorical("model.dropout", [0.0, 0.1, 0.2])


def _as_settings(point: dict[str, Any]) -> Settings:
    settings: Settings = {}
    for name, value in point.items():
        table, key = name.split(".")
        settings.setdefault(table, {})[key] = value
    return settings


def _completed(study: optuna.Study) -> list[optuna.trial.FrozenTrial]:
    return study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])


def _ended(study: optuna.Study) -> list[optuna.trial.FrozenTrial]:
    return study.get_trials(deepcopy=False, states=[TrialState.COMPLETE, TrialState.PRUNED])


def _study(path: Path, space: str, problem: Problem, resume: bool) -> optuna.Study:
    if path.exists() and not resume:
        raise CGCNNError(f"{path}: holds earlier trials. Add --resume to go on, or delete it.")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        storage = optuna.storages.RDBStorage(f"sqlite:///{path.as_posix().replace('?', '%3F')}")
        pruner = optuna.pruners.MedianPruner(n_startup_trials=_TRIALS_BEFORE_PRUNING)
        study = optuna.create_study(
            storage=storage, study_name="tune", pruner=pruner, load_if_exists=True
        )
    except (SQLAlchemyError, optuna.exceptions.OptunaError) as error:
        raise CGCNNError(
            f"{path}: is damaged or cannot be written. Delete it to start again."
        ) from error
    identity = f"{space} {problem.identity}"
    if study.user_attrs.get("identity", identity) != identity:
        raise CGCNNError(
            f"{path}: is from other data or settings. Repeat its command, or delete it."
        )
    study.set_user_attr("identity", identity)
    # A resumed search must not draw the same points again.
    seed = (problem.config.training.seed + len(study.trials)) % 2**32
    if space == "paper":
        study.sampler = optuna.samplers.RandomSampler(seed)
    else:
        study.sampler = optuna.samplers.TPESampler(seed=seed)
        if not _ended(study):
            study.enqueue_trial(_DEFAULT_POINT)
    return study


def _run(trial: optuna.Trial, trainer: Trainer, deadline: float) -> tuple[float, TrialState]:
    """The trial's lowest error, and how it ended."""
    lowest = math.inf
    for epoch in trainer.epochs():
        error = _error(epoch.validation)
        lowest = min(lowest, error)
        trial.report(error, epoch.number)
        if epoch.number == epoch.of:
            return lowest, TrialState.COMPLETE
        if time.monotonic() > deadline:
            return lowest, TrialState.FAIL
        if epoch.number / epoch.of >= _EARLIEST_PRUNING and trial.should_prune():
            break
    return lowest, TrialState.PRUNED


def _error(scores: Scores) -> float:
    """As `TuneSummary.error`."""
    errors = []
    ratios = []
    for own in scores.values():
        is_number = "mae" in own
        error = own["mae"] if is_number else 1 - own["accuracy"]
        baseline = own["baseline"] if is_number else 1 - own["baseline"]
        errors.append(error)
        ratios.append(error / (baseline or 1))
    return float(errors[0] if len(errors) == 1 else np.mean(ratios))
