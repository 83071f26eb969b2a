"""Training a model on a store."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint, read_spec
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.nn.devices import choose_device
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.config import ConfigSource, read_settings, with_choices
from ase_cgcnn.training.distributed import joined
from ase_cgcnn.training.fitting import Fitting
from ase_cgcnn.training.problem import configure, prepared
from ase_cgcnn.training.resuming import load_state, save_state, state_path

_SECONDS_BETWEEN_SAVES = 2.0


@dataclass
class TrainSummary:
    path: Path
    scores: dict[str, dict[str, dict[str, Any]]]  # by split, then by target
    notes: list[str]
    diverged: bool = False  # the loss turned NaN; the model holds the best weights before that


def train(
    db: str | os.PathLike[str],
    output: str | os.PathLike[str] = "model.safetensors",
    *,
    targets: Sequence[str] = (),
    split: str | os.PathLike[str] | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    config: ConfigSource = None,
    start_from: ModelName | None = None,
    resume: bool = False,
    device: str = "auto",
    log: Callable[[str], None] | None = None,
    progress: Progress | None = None,
) -> TrainSummary:
    """Train, calibrate and score a model, and write it to `output`.

    `config` is a TOML file, a preset's name or a mapping; the other arguments win over it. Under
    `torchrun`, only the first rank writes, logs and gets scores.
    """
    path, table = Path(output), Path(split) if split else None
    settings = with_choices(read_settings(config), targets, epochs, seed)
    base_path = _base_path(start_from, settings.get("targets", [])) if start_from else None
    check_output(
        path, [db, table, base_path, config if isinstance(config, str | os.PathLike) else None]
    )
    base = Checkpoint.load(base_path) if base_path else None
    state, notes = state_path(path), list[str]()

    with (
        joined(choose_device(device)) as ranks,
        torch.random.fork_rng(devices=[]),
        prepared(
            Path(db), table, configure(settings, base), base, path.resolve().parent, notes
        ) as problem,
    ):
        say = log if log and ranks.leads else lambda _: None
        identity, fitting = problem.identity(), Fitting(problem, ranks)
        sizes = ", ".join(f"{len(data):,} {part}" for part, data in problem.data.items())
        for line in (
            *notes,
            f"learning {', '.join(problem.config.targets)} on {ranks.device}: {sizes}",
        ):
            say(line)
        if resume and state.exists():
            load_state(state, fitting.loop, identity)
            say(f"resuming after epoch {fitting.loop.epoch}")
        elif (
            resume
            and path.exists()
            and (spec := read_spec(path)).training.get("identity") == identity
        ):
            say(f"{path} is already trained")
            return TrainSummary(path, spec.scores, notes, spec.training.get("diverged", False))
        elif resume or state.exists():
            say(
                f"starting again; --resume would go on from {state}"
                if not resume
                else "nothing to resume: starting"
            )

        saved = -_SECONDS_BETWEEN_SAVES
        for epoch in fitting.epochs(progress if ranks.leads else None):
            if ranks.leads and time.monotonic() - saved >= _SECONDS_BETWEEN_SAVES:
                save_state(state, fitting.loop, identity)
                saved = time.monotonic()
            say(str(epoch))
        if fitting.loop.best is None:
            raise CGCNNError(
                "the loss turned NaN in the first epoch, so there are no weights to keep. "
                "Lower training.learning_rate, and check the labels for huge values."
            )
        if not ranks.leads:
            return TrainSummary(path, {}, notes, fitting.diverged)

        told = len(notes)
        if fitting.diverged:
            notes.append(
                f"the loss turned NaN, so training stopped; {path} has the best weights, of epoch "
                f"{fitting.loop.best.epoch}. Lower training.learning_rate and train again"
            )
        checkpoint = fitting.finish(notes)
        checkpoint.spec.training |= {
            "store": Path(db).name,
            "from": base_path.name if base_path else None,
        }
        checkpoint.save(path)
        state.unlink(missing_ok=True)
        for line in notes[told:]:
            say(line)
        return TrainSummary(path, checkpoint.spec.scores, notes, fitting.diverged)


def _base_path(name: ModelName, targets: list[str]) -> Path:
    """Of a model with several networks, the one that has the first target, or else its first."""
    model = resolve(name)
    return next((model.homes[t] for t in targets if t in model.homes), next(iter(model.specs)))
