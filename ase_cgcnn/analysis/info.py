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
from ase_cgcnn.models.registry import NAMED, Model, resolve
from ase_cgcnn.properties import scored_as
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.store.reader import Store

_MOST_CLASSES_LISTED = 8


def info(
    subject: str | os.PathLike[str] | None = None, *, plot: str | os.PathLike[str] | None = None
) -> dict[str, Any]:
    """Describe a store, a checkpoint or a named model; with no subject, list the named models.

    `plot` is a picture to draw a store's elements, sizes and labels into.
    """
    if subject is not None and subject not in NAMED:
        path = Path(subject)
        if path.suffix in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path)):
            return _store(path, Path(plot) if plot else None)
    if plot:
        raise CGCNNError("--plot draws a store. For a model's plots, use `cgcnn evaluate`.")
    if subject is None:
        return {"kind": "models", "models": {name: _model(resolve(name)) for name in NAMED}}
    model = resolve(subject)
    sizes = {
        path.name: sum(w.size for w in Checkpoint.load(path).weights.values())
        for path in model.specs
    }
    return _model(model) | {"weights": sizes}


def _model(model: Model) -> dict[str, Any]:
    specs = model.specs
    facts: dict[str, Any] = {
        "kind": "model",
        "name": model.name,
        "targets": {name: asdict(target) for name, target in model.targets.items()},
        "elements": [s for s in SYMBOLS if all(s in spec.elements for spec in specs.values())],
        "scores": {
            part: {
                n: s
                for n, home in model.homes.items()
                if (s := specs[home].scores.get(part, {}).get(n))
            }
            for part in ("val", "test")
        },
        "checkpoints": {
            path.name: {
                "graph": asdict(s.graph),
                "architecture": asdict(s.architecture),
                "training": s.training,
            }
            for path, s in specs.items()
        },
    }
    if model.name in NAMED:
        cards = tomllib.loads(
            (resources.files("ase_cgcnn_pretrained") / "cards.toml").read_text("utf-8")
        )
        card = cards["models"][model.name]
        facts["card"] = card | cards["data"][card["data"]]
        facts["card"]["limits"] = [cards["limits"][key] for key in card["limits"]]
    return facts


def _store(path: Path, picture: Path | None) -> dict[str, Any]:
    if picture:
        from ase_cgcnn.plots.figures import check_picture

        check_picture(picture)
        check_output(picture, [path])
    with Store(path) as store:
        elements: Counter[int] = Counter()
        kinds = []
        for run in store.runs(np.arange(len(store))):
            store.graphs(run)  # finds any damage
            for composition in store.compositions(run):
                elements.update(composition.keys())
                kinds.append(len(composition))
        atoms, labels = np.diff(store.site_offsets), {}
        for name, kind in store.kinds.items():
            values = store.label(name)
            values = values[values != ""] if kind == "text" else values[~np.isnan(values)]
            labels[name] = (
                np.where(values, "true", "false").astype(object) if kind == "boolean" else values
            )
        facts = {
            "kind": "store",
            "name": str(path),
            "version": store.version,
            "crystals": len(store),
            "atoms": int(atoms.sum()),
            "largest_crystal": int(atoms.max()),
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

        sizes = {"atoms per crystal": atoms, "elements per crystal": np.array(kinds)}
        titled = {
            scored_as(name).replace("(log10 ", "("): values for name, values in labels.items()
        }
        save(store_figure(elements, sizes | titled), picture)
    return facts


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
