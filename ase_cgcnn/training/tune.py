"""Searching for a better configuration, by validation error alone."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import torch
from optuna.trial import TrialState
from sqlalchemy.exc import SQLAlchemyError

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.nn.devices import choose_device
from ase_cgcnn.plots.figures import check_picture, save
from ase_cgcnn.plots.tuning import settings_figure
from ase_cgcnn.runtime.outputs import check_output, write_text
from ase_cgcnn.runtime.schema import parse, unknown
from ase_cgcnn.training.config import (
    Config,
    ConfigSource,
    merged,
    read_settings,
    to_toml,
    with_choices,
)
from ase_cgcnn.training.distributed import Ranks
from ase_cgcnn.training.fitting import Fitting
from ase_cgcnn.training.problem import Problem, prepared
from ase_cgcnn.training.spaces import DEFAULT_POINT, SPACES, as_settings, suggest

_ENDED = (TrialState.COMPLETE, TrialState.PRUNED)


@dataclass
class TuneSummary:
    config: dict[str, Any]
    error: float  # on the validation split
    trials: int
    plot: Path


def tune(
    db: str | os.PathLike[str],
    output: str | os.PathLike[str] = "best.toml",
    *,
    space: str = "default",
    trials: int = 30,
    minutes: float | None = None,
    targets: Sequence[str] = (),
    split: str | os.PathLike[str] | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    config: ConfigSource = None,
    plot: str | os.PathLike[str] | None = None,
    resume: bool = False,
    device: str = "auto",
    log: Callable[[str], None] | None = None,
) -> TuneSummary:
    """Write the best config to `output`, and a plot of each setting against the error.

    `space` is "default", a small one around the default model, or "paper", random search over the
    paper's. `trials` counts those of earlier runs too. `config` sets what is not searched.
    """
    deadline = time.monotonic() + 60 * (math.inf if minutes is None else minutes)
    if space not in SPACES:
        raise unknown("space", space, SPACES)
    path, table = Path(output), Path(split) if split else None
    picture = Path(plot) if plot else path.with_suffix(".png")
    check_output(path, [db, table, config if isinstance(config, str | os.PathLike) else None])
    check_picture(picture)
    base = read_settings(config or ("paper-gated" if space == "paper" else None))
    base, say = with_choices(base, targets, epochs, seed), log or (lambda _: None)
    ranks, notes = Ranks(choose_device(device)), list[str]()

    with (
        torch.random.fork_rng(devices=[]),
        prepared(
            Path(db), table, parse(Config, base), None, path.resolve().parent, notes
        ) as problem,
    ):
        if not len(problem.data["val"]):
            raise CGCNNError(
                f"{db}: has too few crystals for a validation split. Tuning needs more."
            )
        for note in notes:
            say(note)
        base["targets"] = problem.config.targets
        study = _study(path.with_name(path.name + ".study"), space, problem, resume)
        while len(study.get_trials(False, _ENDED)) < trials and time.monotonic() < deadline:
            trial = study.ask()
            suggest(trial, space, problem.config.model.pooling == "site")
            chosen = parse(Config, merged(base, as_settings(trial.params)))
            # The first trial always ends, so that there is a result.
            limit = deadline if study.get_trials(False, [TrialState.COMPLETE]) else math.inf
            error, state = _run(trial, Fitting(replace(problem, config=chosen), ranks), limit)
            study.tell(trial, error if state == TrialState.COMPLETE else None, state)
            outcome = {TrialState.PRUNED: " (pruned)", TrialState.FAIL: " (out of time)"}.get(
                state, ""
            )
            say(f"trial {trial.number + 1}: validation error {error:.4g}{outcome}")

    complete = study.get_trials(False, [TrialState.COMPLETE])
    if not complete:
        raise CGCNNError("no trial reached its end. Add --resume, with more --trials or --minutes.")
    best = merged(base, as_settings(study.best_params))
    write_text(path, f"# Validation error {study.best_value:.4g}\n{to_toml(best)}")
    ended = [t for t in study.get_trials(False, _ENDED) if t.intermediate_values]
    points = [(t.params, min(t.intermediate_values.values()), t in complete) for t in ended]
    save(settings_figure(points), picture)
    return TuneSummary(best, study.best_value, len(ended), picture)


def _study(path: Path, space: str, problem: Problem, resume: bool) -> optuna.Study:
    if path.exists() and not resume:
        raise CGCNNError(f"{path}: holds earlier trials. Add --resume to go on, or delete it.")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    try:
        storage = optuna.storages.RDBStorage(f"sqlite:///{path.as_posix().replace('?', '%3F')}")
        pruner = optuna.pruners.MedianPruner(n_startup_trials=4)
        study = optuna.create_study(
            storage=storage, study_name="tune", pruner=pruner, load_if_exists=True
        )
    except (SQLAlchemyError, optuna.exceptions.OptunaError) as error:
        raise CGCNNError(
            f"{path}: is damaged or cannot be written. Delete it to start again."
        ) from error
    identity = f"{space} {problem.identity()}"
    if study.user_attrs.get("identity", identity) != identity:
        raise CGCNNError(
            f"{path}: is from other data or settings. Repeat its command, or delete it."
        )
    study.set_user_attr("identity", identity)
    # A resumed search must not draw the same points again.
    seed = (problem.config.training.seed + len(study.trials)) % 2**32
    study.sampler = (
        optuna.samplers.RandomSampler(seed)
        if space == "paper"
        else optuna.samplers.TPESampler(seed=seed)
    )
    if space == "default" and not study.get_trials(False, _ENDED):
        study.enqueue_trial(DEFAULT_POINT)
    return study


def _run(trial: optuna.Trial, fitting: Fitting, deadline: float) -> tuple[float, TrialState]:
    best = math.inf
    for epoch in fitting.epochs():
        error = _error(epoch.validation)
        best = min(best, error)
        trial.report(error, epoch.number)
        if epoch.number == epoch.of:
            return best, TrialState.COMPLETE
        if time.monotonic() > deadline:
            return best, TrialState.FAIL
        # A high learning rate looks bad until it has decayed.
        if 3 * epoch.number >= epoch.of and trial.should_prune():
            break
    return best, TrialState.PRUNED


def _error(scores: dict[str, dict[str, Any]]) -> float:
    """The MAE or the share misclassified; of several targets, their mean against the baseline."""
    pairs = [
        (s["mae"], s["baseline"]) if "mae" in s else (1 - s["accuracy"], 1 - s["baseline"])
        for s in scores.values()
    ]
    return float(
        pairs[0][0]
        if len(pairs) == 1
        else np.mean([error / (naive or 1) for error, naive in pairs])
    )
