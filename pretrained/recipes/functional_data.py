"""The crystals that the model `functional` is trained and scored on."""

import csv
import gzip
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ase_cgcnn import evaluate
from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.models.predict import read_crystals
from ase_cgcnn.store.reader import Store

# The hard cases that an overall error hides: each one's title, its label, and the least of that.
SUBSETS = {
    "magnetic crystals, with over 0.05 μB/atom": ("magnetization_per_atom", 0.05),
    "crystals with a refractive index over 3": ("refractive_index", 3.0),
}


def functional_crystals(data: Path) -> Iterator[Crystals]:
    """The Materials Project's crystals that have a functional property, for `build`.

    Args:
        data: The folder with `mp/` and `mp-properties.csv.gz`.

    Yields:
        Chunks of crystals whose labels are those properties and their own `split`, which is the
        one that the starting model was trained with.
    """
    properties: dict[str, dict[str, Label]] = {}
    with gzip.open(data / "mp-properties.csv.gz", "rt", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            name = row.pop("id")
            properties[name] = {key: float(text) for key, text in row.items() if text}

    for chunk in read_crystals(data / "mp"):
        crystals = chunk.take(np.flatnonzero([bool(properties.get(name)) for name in chunk.ids]))
        labels = [
            properties[name] | {"split": own["split"]}
            for name, own in zip(crystals.ids, crystals.labels, strict=True)
        ]
        yield replace(crystals, labels=labels)


def subset_scores(store: Path, checkpoint: Path, part: str = "test") -> dict[str, dict[str, Any]]:
    """Score each of `SUBSETS`, for the card.

    Args:
        store: Built from `functional_crystals`.
        checkpoint: The trained model.
        part: Of the split.

    Returns:
        By title and then by target, to be added to the checkpoint's `scores`.
    """
    scores = {}
    for title, (name, least) in SUBSETS.items():
        with Store(store) as opened:
            is_chosen = (opened.label("split") == part) & (opened.label(name) > least)
            ids = opened.ids(np.flatnonzero(is_chosen))
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "subset.csv")
            table.write_text("id,split\n" + "".join(f"{id},{part}\n" for id in ids))
            result = evaluate(store, checkpoint, split=table, part=part)
        scores[f"the {part} split's {title}"] = {name: result["scores"][name]}
    return scores
