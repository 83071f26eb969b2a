"""Facts about a store, a model, or the named models."""

import os
import tomllib
from collections import Counter
from dataclasses import asdict
from importlib import resources
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import NAMED, Model, installed, resolve
from ase_cgcnn.properties import lookup
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.store.reader import Store

_MOST_CLASSES_LISTED = 8


@checked_arguments
def info(
    subject: str | os.PathLike[str] | None = None, *, plot: str | os.PathLike[str] | None = None
) -> dict[str, Any]:
    """Describe a store, a checkpoint or a named model.

    Args:
        subject: A model's name, or the path of a checkpoint or a store. With none, every named
            model is described.
        plot: The path of a picture to draw a store's elements, sizes and labels into.

    Returns:
        What `cgcnn info` prints. Its `kind` is "store", "model" or "models". A store has
        `crystals`, `elements` and `labels`. A model has `targets`, `elements`, `checkpoints`, and
        `scores` by split and target, in each target's unit (log10 for moduli and volumes); a
        named one also has its `card`.

    Raises:
        CGCNNError: If the subject is none of these, or is damaged.

    Examples:
        >>> list(info("moduli")["targets"])
        ['bulk_modulus', 'shear_modulus', 'poisson_ratio']
    """
    if subject is not None and subject not in NAMED:
        path = Path(subject)
        if path.suffix in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path)):
            return _store_facts(path, Path(plot) if plot else None)
    if plot:
        raise CGCNNError("--plot draws a store. For a model's plots, use `cgcnn evaluate`.")
    if subject is None:
        models = {name: _model_facts(resolve(name)) for name in installed()}
        return {"kind": "models", "models": models}
    model = resolve(subject)
    sizes = {}
    for path in model.specs:
        sizes[path.name] = sum(array.size for array in Checkpoint.load(path).weights.values())
    return _model_facts(model) | {"weights": sizes}


def _model_facts(model: Model) -> dict[str, Any]:
    specs = model.specs.values()
    scores: dict[str, dict[str, Any]] = {"val": {}, "test": {}}
    for name, origin in model.origins.items():
        for part, by_target in model.specs[origin.checkpoint].scores.items():
            if name in by_target:
                scores.setdefault(part, {})[name] = by_target[name]
    facts: dict[str, Any] = {
        "kind": "model",
        "name": model.name,
        "targets": {name: asdict(target) for name, target in model.targets.items()},
        "elements": [symbol for symbol in SYMBOLS if all(symbol in s.elements for s in specs)],
        "scores": scores,
        "checkpoints": {
            path.name: {
                "graph": asdict(spec.graph),
                "architecture": asdict(spec.architecture),
                "training": spec.training,
            }
            for path, spec in model.specs.items()
        },
    }
    if model.name in NAMED:
        facts["card"] = _card(model.name)
    return facts


def _card(name: str) -> dict[str, Any]:
    text = (resources.files("ase_cgcnn_pretrained") / "cards.toml").read_text("utf-8")
    cards = tomllib.loads(text)
    card = cards["models"][name]
    limits = [cards["limits"][key] for key in card["limits"]]
    return card | cards["data"][card["data"]] | {"limits": limits}


def _store_facts(path: Path, picture: Path | None) -> dict[str, Any]:
    if picture:
        from ase_cgcnn.plots.figures import check_picture

        check_picture(picture)
        check_output(picture, [path])
    with Store(path) as store:
        elements: Counter[int] = Counter()
        element_counts = []
        for run in store.runs(np.arange(len(store))):
            store.graphs(run)  # finds any damage
            for composition in store.compositions(run):
                elements.update(composition.keys())
                element_counts.append(len(composition))
        site_counts = np.diff(store.site_offsets)
        labels = {name: _known_labels(store, name) for name in store.kinds}
        facts = {
            "kind": "store",
            "name": str(path),
            "version": store.version,
            "crystals": len(store),
            "atoms": int(site_counts.sum()),
            "largest_crystal": int(site_counts.max()),
            "graph": asdict(store.settings),
            "edges": int(store.edge_count.sum()),
            "elements": {SYMBOLS[number]: elements[number] for number in sorted(elements)},
            "labels": {
                name: {"kind": store.kinds[name]} | _summary(values)
                for name, values in labels.items()
            },
        }
    if picture:
        from ase_cgcnn.plots.figures import save
        from ase_cgcnn.plots.store import store_figure

        panels = {
            "atoms per crystal": site_counts,
            "elements per crystal": np.array(element_counts),
        }
        for name, values in labels.items():
            unit = lookup(name).unit
            panels[f"{name} ({unit})" if unit else name] = values
        save(store_figure(elements, panels), picture)
    return facts


def _known_labels(store: Store, name: str) -> np.ndarray:
    """Floats for numbers, and text for the other kinds."""
    values = store.label(name)
    if store.kinds[name] == "text":
        return values[values != ""]
    values = values[~np.isnan(values)]
    if store.kinds[name] == "boolean":
        return np.where(values, "true", "false").astype(object)
    return values


def _summary(values: np.ndarray) -> dict[str, Any]:
    if values.dtype == object:
        counts = Counter(values.tolist())
        return {
            "crystals": len(values),
            "classes": len(counts),
            "commonest": dict(counts.most_common(_MOST_CLASSES_LISTED)),
        }
    return {
        "crystals": len(values),
        "min": float(values.min()),
        "mean": float(values.mean()),
        "max": float(values.max()),
    }
