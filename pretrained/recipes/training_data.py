"""The stores that the shipped models are trained and scored on."""

import csv
import gzip
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ase_cgcnn import build
from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.io.inputs import Inputs
from ase_cgcnn.models.predict import Predictor, read_crystals
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION, VOLUME

# From the table of later labels. Its formation energies replace the frames' older ones.
LATER_LABELS = (FORMATION, "band_gap_hse", "band_gap_experiment")
ELASTIC = ("bulk_modulus", "shear_modulus", "poisson_ratio")
_MOST_MODEL_LABELLED_SITES = 20  # few of the crystals with elastic labels are larger


def later_labels(data: Path) -> dict[str, dict[str, Label]]:
    with gzip.open(data / "mp-labels.csv.gz", "rt", encoding="utf-8") as file:
        return {
            row["id"]: {name: float(row[name]) for name in LATER_LABELS if row[name]}
            for row in csv.DictReader(file)
        }


def with_own_volumes(crystals: Crystals) -> Crystals:
    volumes = np.abs(np.linalg.det(crystals.cells)) / crystals.site_count
    pairs = zip(crystals.labels, volumes.tolist(), strict=True)
    return replace(crystals, labels=[labels | {VOLUME: volume} for labels, volume in pairs])


def relaxed_crystals(data: Path) -> Iterator[Crystals]:
    """The Materials Project's, with today's formation energies."""
    later = later_labels(data)
    for crystals in map(with_own_volumes, read_crystals(data / "mp")):
        for name, labels in zip(crystals.ids, crystals.labels, strict=True):
            labels.pop(FORMATION, None)
            labels.update(later.get(name, {}))
        yield crystals
    yield from map(with_own_volumes, read_crystals(data / "mp-more.extxyz.gz"))


def with_elastic_predictions(parts: Iterator[Crystals]) -> Iterator[Crystals]:
    """Training crystals that lack elastic labels get those of `legacy`, unless it warns.

    The DFT ones are few and noisy, and a long run would memorise them if it had nothing else.
    """
    teacher = Predictor(resolve("legacy"), "cpu")
    for crystals in parts:
        lacks_labels = [
            labels["split"] == "train" and ELASTIC[0] not in labels for labels in crystals.labels
        ]
        rows = np.flatnonzero(lacks_labels & (crystals.site_count <= _MOST_MODEL_LABELLED_SITES))
        predictions = teacher.predict(crystals.take(rows))
        for row, predicted in zip(rows, predictions.rows(), strict=True):
            if not predicted["warnings"] and not predicted["error"]:
                crystals.labels[row].update({name: predicted[name] for name in ELASTIC})
        yield crystals


def candidates(data: Path, **wanted: tuple[str, ...]) -> Iterator[Crystals]:
    """The unrelaxed candidates whose labels each have one of the `wanted` values."""
    for crystals in read_crystals(data / "wbm"):
        is_wanted = [
            all(labels.get(name) in values for name, values in wanted.items())
            for labels in crystals.labels
        ]
        yield crystals.take(np.flatnonzero(is_wanted))


def training_crystals(data: Path) -> Iterator[Crystals]:
    """Their test split is the relaxed one alone, so the test candidates stay out of it."""
    yield from with_elastic_predictions(relaxed_crystals(data))
    yield from candidates(data, split=("train", "val"))


def build_store(name: str, data: Path, work: Path) -> Path:
    """Built in the folder `work`, unless it is there already."""
    inputs: dict[str, Inputs] = {
        "training": training_crystals(data),
        "new-system": candidates(data, split=("test",), new=("system",)),
        "new-family": candidates(data, split=("test",), new=("family",)),
        "mp": data / "mp",
        "perovskites": data / "perovskites.extxyz.gz",
    }
    store = work / f"{name}.h5"
    if not store.exists():
        build(inputs[name], store)
    return store
