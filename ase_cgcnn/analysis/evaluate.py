"""Scoring a model on the labels in a store, through the predictor that `screen` uses."""

import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.checkpoint import Checkpoint, fingerprints
from ase_cgcnn.models.metrics import score
from ase_cgcnn.models.postprocess import Estimate
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import Model, ModelName, resolve
from ase_cgcnn.plots.accuracy import draw_parity, draw_roc, learning_figure
from ase_cgcnn.plots.figures import panels, save
from ase_cgcnn.properties import scored_as
from ase_cgcnn.runtime.outputs import check_output, write_text
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.splits import PARTS, drawn_split, stated_split
from ase_cgcnn.training.targets import available, truth_of


def evaluate(
    db: str | os.PathLike[str],
    model: ModelName = "all",
    *,
    split: str | os.PathLike[str] | None = None,
    part: str | None = None,
    output: str | os.PathLike[str] | None = None,
    plots: str | os.PathLike[str] | None = None,
    curve: Sequence[int] = (),
    device: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """The scores of each of the model's targets that the store has labels for.

    `part` is train, val, test or all; by default test, or all where no split is stated. `curve`
    lists training-set sizes at which to train the same network anew and score it. The result is
    also written as JSON to `output`, and pictures go into the folder `plots`.
    """
    if part not in (None, "all", *PARTS):
        raise unknown("part", part, (*PARTS, "all"))
    resolved, notes = resolve(model), list[str]()
    if output:
        check_output(Path(output), [db, split, *resolved.specs])
    folder = _plot_folder(Path(plots)) if plots else None
    with Store(db) as store:
        names = [name for name in resolved.targets if name in available(store)]
        if not names:
            raise CGCNNError(
                f"{db}: has none of the labels that the model predicts "
                f"({', '.join(resolved.targets)}). Give its labels those names."
            )
        part, indices = _chosen(store, resolved, Path(split) if split else None, part, notes)
        truth = {name: truth_of(store, resolved.targets[name], notes) for name in names}
        indices = indices[~np.isnan([labels[indices] for labels in truth.values()]).all(axis=0)]
        found, used, prints, failures = _predict(
            store, indices, Predictor(resolved, device), progress
        )

    truth = {name: labels[used] for name, labels in truth.items()}
    scores = {name: s for name in names if (s := score(found[name], truth[name]))}
    seen = int(
        np.isin(
            prints, np.concatenate([Checkpoint.load(p).trained_on for p in resolved.specs])
        ).sum()
    )
    if seen:
        notes.append(
            f"the model was trained on {seen:,} of these {len(used):,} crystals, so the errors are "
            "too low. Score those that it has not seen, with --part test and the same --split"
        )
    result = {"model": resolved.name, "part": part, "crystals": len(used), "trained_on": seen}
    result |= {"scores": scores, "notes": notes, "errors": failures}
    if curve:
        from ase_cgcnn.training.learning_curve import learning_curve  # imports torch

        result["curve"] = learning_curve(
            db, resolved, list(scores), split, part, curve, device, progress
        )
    if folder:
        _plot(folder, found, truth, result)
    if output:
        write_text(Path(output), json.dumps(result, indent=2) + "\n")
    return result


def _plot_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CGCNNError(
            f"{folder}: cannot be made a folder ({error.strerror}). Choose another."
        ) from error
    check_output(folder / "parity.png")
    return folder


def _seed(model: Model) -> int:
    return (
        next(iter(model.specs.values()))
        .training.get("config", {})
        .get("training", {})
        .get("seed", 0)
    )


def _chosen(
    store: Store, model: Model, table: Path | None, part: str | None, notes: list[str]
) -> tuple[str, np.ndarray]:
    parts = stated_split(store, table, notes)
    part = part or ("test" if parts else "all")
    if part == "all":
        return part, np.arange(len(store))
    return part, np.sort((parts or drawn_split(len(store), _seed(model)))[part])


def _predict(
    store: Store, indices: np.ndarray, predictor: Predictor, progress: Progress | None
) -> tuple[dict[str, Estimate], np.ndarray, np.ndarray, list[str]]:
    """The estimates, which crystals they are of, their fingerprints, and errors for the rest."""
    runs = list(store.runs(indices))
    parts, used, prints, failures = [], list[int](), [], list[str]()
    chunks = (Crystals.of(store.crystals(run)) for run in runs)
    with mapped(partial(encode_crystals, settings=predictor.model.graph), chunks) as results:
        for run, encoded in zip(runs, map(predictor.check, results), strict=True):
            rows, estimates = predictor.estimates(encoded)
            failures += [error for _, error in sorted(encoded.crystals.errors.items())]
            used += run[rows].tolist()
            if len(rows):
                parts.append(estimates)
                ids = [encoded.crystals.ids[row] for row in rows]
                prints.append(fingerprints(ids, encoded.joint_graphs()))
            if progress:
                progress(len(used), len(indices))
    if not used:
        cause = failures[0] if failures else "Choose another --part."
        raise CGCNNError(f"{store.path}: no labelled crystal of that part can be scored. {cause}")
    found = {name: Estimate.join([part[name] for part in parts]) for name in parts[0]}
    return found, np.array(used), np.concatenate(prints), failures


def _plot(
    folder: Path, found: dict[str, Estimate], truth: dict[str, np.ndarray], result: dict[str, Any]
) -> None:
    for file, key in (("parity.png", "mae"), ("roc.png", "auc")):
        names = [name for name, scores in result["scores"].items() if key in scores]
        if not names:
            continue
        figure, axes = panels(len(names), across=4 if len(names) > 6 else 3)
        for axis, name in zip(axes, names, strict=True):
            known, target = ~np.isnan(truth[name]), found[name].target
            labels, value, figure_of_merit = (
                truth[name][known],
                found[name].value[known],
                result["scores"][name][key],
            )
            if target.classes:
                curves = {c: (value[:, at], labels == at) for at, c in enumerate(target.classes)}
                draw_roc(
                    axis, dict(list(curves.items())[len(curves) == 2 :]), name, figure_of_merit
                )
            else:
                draw_parity(axis, labels, value, scored_as(name), figure_of_merit)
        save(figure, folder / file)
    if points := result.get("curve"):
        errors = {}
        for name, scores in result["scores"].items():
            each = [point["scores"].get(name, {}) for point in points]
            values = [s.get("mae", 1 - s.get("accuracy", np.nan)) for s in each]
            errors[scored_as(name)] = ("MAE" if "mae" in scores else "share misclassified", values)
        save(
            learning_figure([point["training_crystals"] for point in points], errors),
            folder / "learning-curve.png",
        )
