"""A model's network trained anew on samples of several sizes."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import Model
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.training.train import train


def learning_curve(
    db: str | os.PathLike[str],
    model: Model,
    names: list[str],
    split: str | os.PathLike[str] | None,
    part: str,
    sizes: Sequence[int],
    device: str,
    progress: Progress | None,
) -> list[dict[str, Any]]:
    spec = model.specs[model.homes[names[0]]]
    config = {
        "graph": asdict(spec.graph),
        "model": asdict(spec.architecture),
        "classify": [name for name in names if model.targets[name].classes],
    }
    recorded = spec.training.get("config", {}).get("training", {})
    kept = {key: recorded[key] for key in ("optimizer", "loss", "seed") if key in recorded}
    points = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in sorted(set(sizes)):
            path, settings = (
                Path(folder, f"{size}.safetensors"),
                config | {"training": kept | {"crystals": size}},
            )
            scores = train(
                db,
                path,
                targets=names,
                split=split,
                config=settings,
                device=device,
                progress=progress,
            ).scores
            count = Checkpoint.load(path).spec.training["crystals"]["train"]
            points[count] = scores.get("val" if part == "val" else "test") or scores.get("val", {})
    return [{"training_crystals": count, "scores": scores} for count, scores in points.items()]
