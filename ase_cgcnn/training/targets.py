"""Which labels to learn, and each as an array of numbers."""

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import as_number
from ase_cgcnn.models.predictions import all_columns
from ase_cgcnn.models.spec import TRUTH, Spec, Target, check_names
from ase_cgcnn.properties import VOLUME, lookup
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Config

_MOST_CLASSES = 1000
_AS_TRUTH = {
    "0": "false",
    "1": "true",
    "no": "false",
    "yes": "true",
    "false": "false",
    "true": "true",
}


def available(store: Store) -> list[str]:
    derived = ["is_metal"] * (
        store.kinds.get("band_gap") == "number" and "is_metal" not in store.kinds
    )
    return [*store.kinds, *derived]


def choose_targets(store: Store, config: Config, base: Spec | None) -> list[Target]:
    """Not yet scaled. One that `base` has keeps its classes, in their order."""
    known = available(store)
    # A store built from screened rows also has their other columns.
    ends = [name + end for name in known for end in ("_low", "_high")]
    others = {"split", "metal_probability", *all_columns(ends)}
    numbers = {name for name, kind in store.kinds.items() if kind == "number"} - others
    by_default = [name for name in known if name in numbers or name == "is_metal"]
    names = list(dict.fromkeys(config.targets or by_default + config.classify))
    for name in (*names, *config.classify):
        if name not in known:
            raise CGCNNError(f"{store.path}: {unknown('target', name, known)}")
    for name in config.weights.keys() - set(known):
        raise unknown("target under [weights]", name, known)
    if not names:
        way_out = (
            f"Name a class label with --target: {', '.join(known)}"
            if known
            else "Build it with --labels"
        )
        raise CGCNNError(f"{store.path}: has no numeric labels. {way_out}.")

    targets = []
    for name in names:
        earlier, kind = base.target(name) if base else None, lookup(name)
        target = Target(name, kind.unit, log10=kind.log10, relative_to_volume=name == VOLUME)
        if (
            store.kinds.get(name) != "number"
            or name in (*config.classify, "is_metal")
            or (earlier and earlier.classes)
        ):
            target = Target(name, classes=_classes(store, name, earlier))
        target.by_site = config.model.pools_by_site(kind.additive and not target.classes)
        targets.append(target)
    check_names(targets)
    return sorted(targets, key=lambda target: not target.by_site)


def _class_names(store: Store, name: str) -> np.ndarray:
    """Each crystal's class as text, or ""."""
    derived = name not in store.kinds
    values = store.label("band_gap" if derived else name)
    if not derived and store.kinds[name] == "text":
        names = values
    else:
        numbers = np.where(np.isnan(values), np.nan, values <= 0) if derived else values
        names = np.array([f"{v:.15g}" if v == v else "" for v in numbers.tolist()], dtype=object)
    if name == "is_metal" or store.kinds[name] == "boolean":
        names = np.array([_AS_TRUTH.get(text.lower(), text) for text in names], dtype=object)
    return names


def _classes(store: Store, name: str, earlier: Target | None) -> list[str]:
    found = sorted(set(_class_names(store, name)) - {""})
    words = [text for text in found if as_number(text) is None]
    if words and len(found) - len(words) > max(20, len(words)):
        raise CGCNNError(
            f"{store.path}: {name} holds numbers and also text, such as {words[0]!r}. "
            "Remove the text and build the store again."
        )
    kept = earlier.classes if earlier else TRUTH if set(found) <= set(TRUTH) else []
    classes = kept + [text for text in found if text not in kept]
    if not 2 <= len(classes) <= _MOST_CLASSES:
        raise CGCNNError(
            f"{store.path}: {name} has {len(classes):,} classes; it needs 2 to {_MOST_CLASSES:,}. "
            "Choose another target."
        )
    return classes


def truth_of(store: Store, target: Target, notes: list[str]) -> np.ndarray:
    """For every crystal, the label on the learned scale or its class's index; else NaN."""
    if target.classes:
        names = _class_names(store, target.name)
        index = {name: at for at, name in enumerate(target.classes)}
        truth, given = np.array([index.get(name, np.nan) for name in names], float), names != ""
        why = "a class that the model does not have"
    else:
        if store.kinds[target.name] == "text":
            raise CGCNNError(f"{store.path}: {target.name} is text there. Give it as numbers.")
        values = store.label(target.name)
        truth, given, why = target.learned(values), ~np.isnan(values), "no logarithm"
    if lost := (given & np.isnan(truth)).sum():
        notes.append(f"{lost:,} labels of {target.name} have {why} and are left out")
    return truth
