"""The crystals that the model `functional` is trained and scored on."""

import csv
import gzip
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.models.predict import read_crystals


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
