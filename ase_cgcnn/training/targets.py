"""Which labels to learn, and each as an array of numbers."""

import math
from dataclasses import replace

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import as_number
from ase_cgcnn.models.predictions import all_columns
from ase_cgcnn.models.spec import TRUTH, Spec, Target, check_names
from ase_cgcnn.properties import PROPERTIES, VOLUME, lookup
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Config

_MOST_CLASSES = 1000
_MOST_NUMBERED_CLASSES = 20  # more numbers than this, beside a few words, are no classes
_CONFLICT = 0.1  # in standard deviations of a label; less is the noise of a calculation
_AS_TRUTH = {"0": "false", "no": "false", "1": "true", "yes": "true"} | {w: w for w in TRUTH}


def available(store: Store) -> list[str]:
    """The store's labels, and `is_metal` where a gap gives it."""
    if store.kinds.get("band_gap") == "number" and "is_metal" not in store.kinds:
        return [*store.kinds, "is_metal"]
    return list(store.kinds)


def choose_targets(store: Store, config: Config, base: Spec | None) -> list[Target]:
    """Not yet scaled, and those by site first. One that `base` has keeps its classes."""
    known = available(store)
    names = list(dict.fromkeys(config.targets or _default_names(store, config)))
    for name in (*names, *config.classify, *config.positive, *config.logarithmic):
        if name not in known:
            raise CGCNNError(f"{store.path}: {unknown('target', name, known)}")
    for name in config.weights.keys() - set(known):
        raise unknown("target under [weights]", name, known)
    if not names:
        way_out = "Build it with --labels"
        if known:
            way_out = f"Name a class label with --target: {', '.join(known)}"
        raise CGCNNError(f"{store.path}: has no numeric labels. {way_out}.")
    targets = [_target(store, name, config, base.target(name) if base else None) for name in names]
    check_names(targets)
    return sorted(targets, key=lambda target: not target.by_site)


def _default_names(store: Store, config: Config) -> list[str]:
    known = available(store)
    # A store built from screened rows also has their other columns.
    interval_ends = [name + end for name in known for end in ("_low", "_high")]
    others = {"split", "metal_probability", config.training.group_by, *all_columns(interval_ends)}
    names = [name for name in known if store.kinds.get(name) == "number" or name == "is_metal"]
    return [name for name in names if name not in others] + config.classify


def _target(store: Store, name: str, config: Config, earlier: Target | None) -> Target:
    is_class = (
        store.kinds.get(name) != "number"
        or name in (*config.classify, "is_metal")
        or (earlier is not None and bool(earlier.classes))
    )
    if is_class and name in (*config.positive, *config.logarithmic):
        raise CGCNNError(
            f"{name} is a class, so the config cannot make it positive or logarithmic."
        )
    if is_class:
        by_site = config.model.pools_by_site(additive=False)
        return Target(name, classes=_classes(store, name, earlier), by_site=by_site)
    physics = lookup(name)
    if earlier and name not in PROPERTIES:  # what an earlier config declared still holds
        physics = replace(physics, log10=earlier.log10, low=earlier.low)
    if name in config.logarithmic:
        physics = replace(physics, log10=True)
    if name in config.positive:
        if (lowest := np.nanmin(store.label(name))) < 0:
            raise CGCNNError(
                f"{store.path}: {name} goes down to {lowest:.3g}, but the config has it as "
                "positive. Correct the labels, or the config."
            )
        physics = replace(physics, low=max(physics.low or 0.0, 0.0))
    return Target(
        name,
        physics.unit,
        log10=physics.log10,
        low=physics.low,
        high=physics.high,
        nonmetals_only=physics.nonmetals_only,
        by_site=config.model.pools_by_site(physics.additive),
        relative_to_volume=name == VOLUME,
    )


def _class_names(store: Store, name: str) -> list[str]:
    """Each crystal's class as text, or ""."""
    kind = store.kinds.get(name)
    if kind == "text":
        names = store.label(name).tolist()
    else:
        numbers = store.label(name if kind else "band_gap")
        if kind is None:  # `is_metal`, from the gap
            numbers = np.where(np.isnan(numbers), np.nan, numbers <= 0)
        names = ["" if math.isnan(number) else f"{number:.15g}" for number in numbers.tolist()]
    if name == "is_metal" or kind == "boolean":
        return [_AS_TRUTH.get(text.lower(), text) for text in names]
    return names


def _classes(store: Store, name: str, earlier: Target | None) -> list[str]:
    present = sorted(set(_class_names(store, name)) - {""})
    words = [text for text in present if as_number(text) is None]
    if words and len(present) - len(words) > max(_MOST_NUMBERED_CLASSES, len(words)):
        raise CGCNNError(
            f"{store.path}: {name} holds numbers and also text, such as {words[0]!r}. "
            "Remove the text and build the store again."
        )
    classes = []
    if earlier:
        classes = earlier.classes
    elif set(present) <= set(TRUTH):
        classes = TRUTH
    classes = list(dict.fromkeys([*classes, *present]))
    if not 2 <= len(classes) <= _MOST_CLASSES:
        raise CGCNNError(
            f"{store.path}: {name} has {len(classes):,} classes; it needs 2 to {_MOST_CLASSES:,}. "
            "Choose another target."
        )
    return classes


def labels_of(store: Store, target: Target, notes: list[str]) -> np.ndarray:
    """For every crystal, the label on the learned scale or its class's index; else NaN."""
    if target.classes:
        names = _class_names(store, target.name)
        index = {name: i for i, name in enumerate(target.classes)}
        labels = np.array([index.get(name, np.nan) for name in names], dtype=float)
        given = len(names) - names.count("")
        why = "a class that the model does not have"
    else:
        if store.kinds[target.name] == "text":
            raise CGCNNError(f"{store.path}: {target.name} is text there. Give it as numbers.")
        values = store.label(target.name)
        labels = target.learned(values)
        given = int(np.count_nonzero(~np.isnan(values)))
        why = "no logarithm"
    if lost := given - np.count_nonzero(~np.isnan(labels)):
        notes.append(f"{lost:,} labels of {target.name} have {why} and are left out")
    return labels


def conflicts(
    store: Store, target: Target, indices: np.ndarray, labels: np.ndarray, equal: np.ndarray
) -> list[str]:
    """A note if equal crystals differ in this label. `labels` and `equal` go with `indices`."""
    rows = np.flatnonzero(~np.isnan(labels))
    rows = rows[np.lexsort((labels[rows], equal[rows]))]
    _, first, sizes = np.unique(equal[rows], return_index=True, return_counts=True)
    lowest = rows[first]
    highest = rows[first + sizes - 1]
    ranges = labels[highest] - labels[lowest]
    differs = ranges > (0 if target.classes else _CONFLICT * labels[rows].std())
    if not differs.any():
        return []
    worst = ranges.argmax()
    example = " and ".join(store.ids(indices[[lowest[worst], highest[worst]]]))
    return [
        f"{sizes[differs].sum():,} crystals are equal to another with a different {target.name} "
        f"(such as {example}). A model sees only the structure, so it gives them one value. If "
        "they differ in a condition such as temperature, train on one condition at a time"
    ]
