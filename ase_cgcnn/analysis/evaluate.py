"""Scoring a model on the labels in a store, through the predictor that `screen` uses."""

import json
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.metrics import score
from ase_cgcnn.models.postprocess import Estimate
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import Model, ModelName, resolve
from ase_cgcnn.plots.accuracy import draw_parity, draw_roc, learning_figure
from ase_cgcnn.plots.figures import ORANGE, panels, save
from ase_cgcnn.properties import scored_as
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.outputs import check_output, write_text
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import Within, unknown
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.equal_crystals import Descriptors
from ase_cgcnn.training.splits import PARTS, Splitter, stated_split
from ase_cgcnn.training.targets import available, labels_of

_MOST_PANELS_IN_THREES = 6  # more go four across


class _Predicted(NamedTuple):
    indices: np.ndarray  # (C,) of the store's crystals that the model could take
    estimates: dict[str, Estimate]  # by target, each for those C
    empty: dict[str, list[int]]  # by target, the store's crystals that get no value for it
    errors: list[str]  # for the others


@checked_arguments
def evaluate(
    db: str | os.PathLike[str],
    model: ModelName = "all",
    *,
    split: str | os.PathLike[str] | None = None,
    part: str | None = None,
    output: str | os.PathLike[str] | None = None,
    plots: str | os.PathLike[str] | None = None,
    curve: Sequence[Annotated[int, Within(1)]] = (),
    device: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Score a model on each of its targets that a store has labels for.

    Args:
        db: A store made by `build` or `download`.
        model: A named model or a checkpoint's path.
        split: A table with the columns id and split. Without it the store's `split` label is
            used, or else the split that the model's training would draw.
        part: "train", "val", "test" or "all". By default the test part of a split that is stated
            or that the model's training grouped, and otherwise all.
        output: A file to write the result to, as JSON.
        plots: A folder for plots of predicted against DFT, ROC curves and the learning curve.
        curve: Numbers of crystals on which to train the same network anew, for a learning curve.
        device: "auto", "cpu", "cuda", "mps" and so on.
        progress: Called with the number of crystals scored so far, and the total.

    Returns:
        A dict with the `model`, the `part`, how many `crystals` were scored and how many of those
        the model was `trained_on`, `notes`, the `errors` of crystals that it refused, any `curve`,
        and `scores` by target. A number's `mae`, `rmse` and `error_p90` are in its unit, or in
        log10 of it for moduli and volumes, and `coverage` is the fraction inside the 90% interval.
        A class has `accuracy`, `accuracy_by_class`, `auc` and `calibration_error`.

    Raises:
        CGCNNError: If the store has no label that the model predicts, or no crystal in that part.

    Examples:
        >>> evaluate("mine.h5", "formation", part="all")["scores"]  # doctest: +SKIP
    """
    if part not in (None, "all", *PARTS):
        raise unknown("part", part, (*PARTS, "all"))
    resolved = resolve(model)
    if output:
        check_output(Path(output), [db, split, *resolved.specs])
    folder = _plot_folder(Path(plots)) if plots else None
    notes: list[str] = []
    with Store(db) as store:
        names = [name for name in resolved.targets if name in available(store)]
        if not names:
            raise CGCNNError(
                f"{db}: has none of the labels that the model predicts "
                f"({', '.join(resolved.targets)}). Give its labels those names."
            )
        group_by = _group_by(store, resolved)
        part, indices = _chosen(store, resolved, Path(split) if split else None, part, notes)
        labels = {name: labels_of(store, resolved.targets[name], notes) for name in names}
        is_labelled = np.asarray(~np.isnan(list(labels.values())).all(axis=0))
        predictor = Predictor(resolved, device)
        predicted = _predict(store, indices[is_labelled[indices]], predictor, progress)
        descriptors = Descriptors.of_store(store, predicted.indices)

    labels = {name: values[predicted.indices] for name, values in labels.items()}
    for name in names:
        is_empty = np.isin(predicted.indices, predicted.empty.get(name, []))
        if lost := np.count_nonzero(~np.isnan(labels[name][is_empty])):
            notes.append(f"{lost:,} crystals with a {name} get no value for it, and are left out")
        labels[name][is_empty] = np.nan
    scores = {name: score(predicted.estimates[name], labels[name]) for name in names}
    scores = {name: own for name, own in scores.items() if own}
    checkpoints = map(Checkpoint.load, {resolved.origins[name].checkpoint for name in names})
    trained_on = np.concatenate([checkpoint.trained_on for checkpoint in checkpoints])
    seen = int(descriptors.are_among(trained_on).sum())
    if seen:
        notes.append(
            f"the model was trained on {seen:,} of these {len(predicted.indices):,} crystals, so "
            "the errors are too low. Score those that it has not seen, with --part test and the "
            "same --split"
        )
    result: dict[str, Any] = {
        "model": resolved.name,
        "part": part,
        "crystals": len(predicted.indices),
        "trained_on": seen,
        "scores": scores,
        "notes": notes,
        "errors": predicted.errors,
    }
    if len(curve):
        from ase_cgcnn.training.learning_curve import learning_curve  # imports torch

        result["curve"] = learning_curve(
            db,
            resolved,
            list(scores),
            curve,
            split=split,
            group_by=group_by,
            part=part,
            device=device,
            progress=progress,
        )
    if folder:
        caution = f"The model was trained on {seen:,} of these {len(predicted.indices):,} crystals"
        _plot_scores(folder, predicted.estimates, labels, scores, caution if seen else "")
    if folder and len(curve):
        _plot_curve(folder / "learning-curve.png", result["curve"], scores)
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


def _training(model: Model) -> dict[str, Any]:
    return next(iter(model.specs.values())).training


def _schedule(model: Model) -> dict[str, Any]:
    return _training(model).get("config", {}).get("training", {})


def _group_by(store: Store, model: Model) -> str | None:
    """What the model's split was grouped by, if it was trained on this store."""
    return _schedule(model).get("group_by") if _is_own(store, model) else None


def _is_own(store: Store, model: Model) -> bool:
    return bool(_training(model).get("store") == store.path.name)


def _chosen(
    store: Store, model: Model, table: Path | None, part: str | None, notes: list[str]
) -> tuple[str, np.ndarray]:
    """The part's name, and its crystals."""
    group_by = _group_by(store, model)
    split = stated_split(store, table, notes) if table or not group_by else None
    part = part or ("test" if split or group_by else "all")
    everything = np.arange(len(store))
    if part == "all":
        return part, everything
    if split is None and _is_own(store, model) and _schedule(model).get("folds"):
        raise CGCNNError(
            f"{model.name}: was cross-validated on {store.path}, so no part of that was kept from "
            "it. `cgcnn info` gives the scores of its folds; or evaluate it on another store."
        )
    if split is None:
        descriptors = Descriptors.of_store(store, everything)
        split = Splitter(store, descriptors, group_by, _schedule(model).get("seed", 0)).drawn()
    return part, split[part]


def _predict(
    store: Store, indices: np.ndarray, predictor: Predictor, progress: Progress | None
) -> _Predicted:
    runs = list(store.runs(indices))
    used: list[int] = []
    parts = []
    errors: list[str] = []
    empty: dict[str, list[int]] = {}
    chunks = (Crystals.of(store.crystals(run)) for run in runs)
    with mapped(partial(encode_crystals, settings=predictor.model.graph), chunks) as results:
        for run, estimates in zip(runs, map(predictor.estimates, results), strict=True):
            errors += [error for _, error in sorted(estimates.encoded.crystals.errors.items())]
            used += run[estimates.encoded.rows].tolist()
            for name, rows in estimates.empty.items():
                empty.setdefault(name, []).extend(run[rows].tolist())
            if estimates.of_rows:
                parts.append(estimates.of_rows)
            if progress:
                progress(len(used), len(indices))
    if not used:
        cause = errors[0] if errors else "Choose another --part."
        raise CGCNNError(f"{store.path}: no labelled crystal of that part can be scored. {cause}")
    joined = {name: Estimate.join([part[name] for part in parts]) for name in parts[0]}
    return _Predicted(np.array(used), joined, empty, errors)


def _plot_scores(
    folder: Path,
    estimates: dict[str, Estimate],
    labels: dict[str, np.ndarray],
    scores: dict[str, dict[str, Any]],
    caution: str,
) -> None:
    for file, measure in (("parity.png", "mae"), ("roc.png", "auc")):
        names = [name for name, own in scores.items() if measure in own]
        if not names:
            continue
        figure, axes = panels(len(names), across=4 if len(names) > _MOST_PANELS_IN_THREES else 3)
        for axis, name in zip(axes, names, strict=True):
            is_known = ~np.isnan(labels[name])
            known = labels[name][is_known]
            value = estimates[name].value[is_known]
            classes = estimates[name].target.classes
            if not classes:
                title = scored_as(name, estimates[name].target.log10)
                draw_parity(axis, known, value, title, scores[name][measure])
                continue
            curves = {label: (value[:, i], known == i) for i, label in enumerate(classes)}
            if len(classes) == 2:  # the two curves mirror each other
                del curves[classes[0]]
            draw_roc(axis, curves, name, scores[name][measure])
        if caution:
            figure.suptitle(caution, color=ORANGE, fontsize="medium", wrap=True)
        save(figure, folder / file)


def _plot_curve(path: Path, points: list[dict[str, Any]], scores: dict[str, Any]) -> None:
    errors = {}
    for name, own in scores.items():
        at_sizes = [point["scores"].get(name, {}) for point in points]
        if "mae" in own:
            maes = [each.get("mae", np.nan) for each in at_sizes]
            errors[scored_as(name, "log10" in own)] = ("MAE", maes)
        else:
            wrong = [1 - each.get("accuracy", np.nan) for each in at_sizes]
            errors[name] = ("share misclassified", wrong)
    save(learning_figure([point["training_crystals"] for point in points], errors), path)
