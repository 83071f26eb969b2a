"""A model's network trained anew on samples of several sizes."""

import json
import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.models.checkpoint import Checkpoint, read_spec
from ase_cgcnn.models.registry import Model
from ase_cgcnn.nn.atom_features import FEATURE_SETS
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.config import Settings, merged
from ase_cgcnn.training.train import train

# The rest of a schedule follows from the size of the sample.
_KEPT_SETTINGS = ("optimizer", "loss", "seed")


def learning_curve(
    db: str | os.PathLike[str],
    model: Model,
    targets: list[str],
    sizes: Sequence[int],
    *,
    split: str | os.PathLike[str] | None,
    group_by: str | None,
    part: str,
    device: str,
    progress: Progress | None,
) -> list[dict[str, Any]]:
    """For each size, the number of `training_crystals` and the held-out `scores`."""
    points = {}
    with tempfile.TemporaryDirectory() as folder:
        settings = _settings_of(model, targets, Path(folder))
        for size in sorted(set(map(int, sizes))):
            summary = train(
                db,
                Path(folder, f"{size}.safetensors"),
                target=targets,
                split=split,
                group_by=group_by,
                config=merged(settings, {"training": {"crystals": size}}),
                device=device,
                progress=progress,
            )
            count = read_spec(summary.path).training["crystals"]["train"]
            use_test = part != "val" and "test" in summary.scores
            points[count] = summary.scores.get("test" if use_test else "val", {})
    return [{"training_crystals": count, "scores": scores} for count, scores in points.items()]


def _settings_of(model: Model, targets: list[str], scratch: Path) -> Settings:
    checkpoint = Checkpoint.load(model.origins[targets[0]].checkpoint)
    spec = checkpoint.spec
    architecture = asdict(spec.architecture)
    if spec.graph.kind != "smooth":
        architecture["angles"] = False
    if spec.architecture.atom_features not in FEATURE_SETS:
        # The file may be long gone, but the checkpoint has its table.
        table = checkpoint.weights["element_table"]
        listed = np.flatnonzero(table.any(axis=1)).tolist()
        features_file = scratch / "atom_init.json"
        features_file.write_text(json.dumps({number: table[number].tolist() for number in listed}))
        architecture["atom_features"] = str(features_file)
    schedule = spec.training.get("config", {}).get("training", {})
    return {
        "graph": asdict(spec.graph),
        "model": architecture,
        "classify": [name for name in targets if model.targets[name].classes],
        "positive": [name for name in targets if model.targets[name].low == 0],
        "logarithmic": [name for name in targets if model.targets[name].log10],
        "training": {key: schedule[key] for key in _KEPT_SETTINGS if key in schedule},
    }
