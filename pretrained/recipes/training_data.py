"""The crystals that the shipped energy model learns from, and is calibrated and scored on.

Each has the labels `origin`, which names its source, and `split`. Some occur several times, to
count for more; all but the first then have the label `is_copy`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from gap_labels import HSE, MEASURED, MEASURED_BY_MODEL, PBE, add_gaps, is_simple
from sources import (
    crystals_in,
    held_out,
    held_out_formulas,
    outside_files,
    part_of_system,
    symbols_of,
    table_rows,
)

from ase_cgcnn.crystal.crystal import Crystal, Label
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION, VOLUME

# From the table of later labels. Its formation energies replace the frames' older ones.
LATER_LABELS = (FORMATION, HSE, MEASURED)
ELASTIC = ("bulk_modulus", "shear_modulus", "poisson_ratio")
MODEL_LABELLED = ("pool", "generated", "searches", "substituted")
NEVER_CALIBRATED_ON = "bartel"  # its labels lie 0.04 eV/atom above a good potential's throughout

# How often a training crystal of these origins is in an epoch. They are few, and the most varied.
_TRAINING_COPIES = {"pnictides": 2, "oqmd": 5, "mp-newer": 3, "pool": 2, "generated": 2}
_MEASURED_COPIES = 5  # of a crystal whose gap was really measured, or that is in the textbooks
_ELEMENT_COPIES = 30  # of an element near its ground state, which is the zero of every hull
_NEAR_GROUND_STATE = 0.15  # eV/atom
# The same for validation crystals, so that no small source is lost among the large ones.
_VALIDATION_COPIES = {"slices-inputs": 6, "slices-relaxed": 4, "battery": 2, "searches": 2}
_MOST_MODEL_LABELLED_SITES = 20  # few of the crystals with elastic labels are larger
_PLAUSIBLE_ENERGIES = (-4.6, 2.0)  # eV/atom; outside them, the potential has failed
_DEEPEST = -0.3  # eV/atom below the known hull, likewise
_FAR_MOVE = 0.3  # Å; if an atom moved further on relaxing, the cell halfway is an example too


def relaxed_crystals(data: Path) -> Iterator[Crystal]:
    """The Materials Project's, with today's formation energies and their own volumes."""
    later = {
        row["id"]: {name: float(row[name]) for name in LATER_LABELS if row[name]}
        for row in table_rows(data / "mp-labels.csv.gz")
    }
    for crystal in crystals_in(data / "mp"):
        crystal.labels.pop(FORMATION, None)
        crystal.labels |= later.get(crystal.id, {}) | {VOLUME: _volume(crystal)}
        yield crystal
    for crystal in crystals_in(data / "mp-more.extxyz.gz"):
        crystal.labels[VOLUME] = _volume(crystal)
        yield crystal


def with_elastic_predictions(crystals: list[Crystal]) -> list[Crystal]:
    """Training crystals that lack elastic labels get those of `legacy`, unless it warns.

    The DFT ones are few and noisy, and a long run would memorise them if it had nothing else.
    """
    lacking = [
        crystal
        for crystal in crystals
        if crystal.labels["split"] == "train"
        and ELASTIC[0] not in crystal.labels
        and len(crystal.numbers) <= _MOST_MODEL_LABELLED_SITES
    ]
    teacher = Predictor(resolve("legacy"), "cpu")
    for crystal, row in zip(lacking, teacher.predict(Crystals.of(lacking)).rows(), strict=True):
        if not row["warnings"] and not row["error"] and row[ELASTIC[0]] is not None:
            crystal.labels |= {name: row[name] for name in ELASTIC} | {"elastic_by_model": True}
    return crystals


def outside_crystals(data: Path) -> Iterator[Crystal]:
    """Other people's candidates with DFT labels. None is learned that another source holds out."""
    held_out_ids = {id for _, id in held_out()}
    for path in outside_files(data):
        for crystal in crystals_in(path):
            if crystal.labels["geometry"] == "relaxed":
                crystal.labels[VOLUME] = _volume(crystal)
            if crystal.labels["split"] != "train" or crystal.id not in held_out_ids:
                yield crystal


def pool_crystals(data: Path) -> Iterator[Crystal]:
    """The cells that their makers relaxed, with the potential's energy as they are."""
    rows = table_rows(data / "pool-energies.csv.gz")
    energies = {row["id"]: float(row[FORMATION] or "nan") for row in rows}
    for crystal in crystals_in(data / "pool"):
        energy = energies.get(crystal.id, np.nan)
        if _is_usable(crystal, energy, data):
            yield replace(crystal, labels=_model_labels(crystal, energy, "pool"))


def relaxation_frames(batch: Path, data: Path) -> Iterator[Crystal]:
    """The start and the end of each relaxation of a batch, with the end's energy and volume."""
    origin = batch.name.partition("-")[0]
    starts = {each.id: each for each in crystals_in(Path(f"{batch}-starts.extxyz"))}
    for end in crystals_in(Path(f"{batch}-relaxed.extxyz")):
        energy = float(end.labels.get(FORMATION, "nan"))
        has_converged = "did not converge" not in str(end.labels.get("warnings"))
        is_deep = float(end.labels.get("energy_above_hull", 0)) < _DEEPEST
        if not has_converged or is_deep or not _is_usable(end, energy, data):
            continue
        labels = _model_labels(end, energy, origin)
        start = starts[end.id]
        yield Crystal(start.cell, start.positions, start.numbers, id=end.id, labels=labels)
        if labels["split"] != "train":
            continue
        later = labels | {"is_copy": True}
        yield Crystal(end.cell, end.positions, end.numbers, id=f"{end.id}-end", labels=later)
        in_end_cell = start.positions @ np.linalg.solve(start.cell, end.cell)
        if np.linalg.norm(end.positions - in_end_cell, axis=1).max() > _FAR_MOVE:
            cell = (start.cell + end.cell) / 2
            positions = (in_end_cell + end.positions) / 2 @ np.linalg.solve(end.cell, cell)
            yield Crystal(cell, positions, end.numbers, id=f"{end.id}-halfway", labels=later)


def _is_usable(crystal: Crystal, energy: float, data: Path) -> bool:
    """The potential's Yb is not the one of the other labels."""
    lowest, highest = _PLAUSIBLE_ENERGIES
    is_held_out = write_formula(crystal.composition()) in held_out_formulas(data)
    return lowest < energy < highest and not is_held_out and "Yb" not in symbols_of(crystal)


def _model_labels(relaxed: Crystal, energy: float, origin: str) -> dict[str, Label]:
    split = part_of_system(symbols_of(relaxed))
    return {FORMATION: energy, VOLUME: _volume(relaxed), "origin": origin, "split": split}


def _volume(crystal: Crystal) -> float:
    return abs(float(np.linalg.det(crystal.cell))) / len(crystal.numbers)


def dft_crystals(data: Path) -> Iterator[Crystal]:
    """All that have DFT labels. The test split is the Materials Project's alone."""
    yield from with_elastic_predictions(list(relaxed_crystals(data)))
    for crystal in chain(crystals_in(data / "wbm"), outside_crystals(data)):
        if crystal.labels["split"] != "test" and crystal.labels["origin"] != NEVER_CALIBRATED_ON:
            yield crystal


def training_crystals(data: Path, batches: Iterable[Path], teacher: Path) -> Iterator[Crystal]:
    """Those with DFT labels and those with a potential's, with their copies, shuffled.

    Args:
        data: The folder DATA.
        batches: What `labelling.label` made, each as its path without `-starts.extxyz`.
        teacher: A checkpoint that predicts the three gaps, for the crystals that lack some.
    """
    by_potential = chain(pool_crystals(data), *(relaxation_frames(each, data) for each in batches))
    crystals = [*dft_crystals(data), *(c for c in by_potential if c.labels["split"] != "test")]
    add_gaps(crystals, teacher)
    crystals += [
        replace(crystal, id=f"{crystal.id}-copy-{copy}", labels=crystal.labels | {"is_copy": True})
        for crystal in crystals
        for copy in range(1, _copies(crystal))
    ]
    # Training shuffles a store part by part, so each part must hold every source.
    yield from (crystals[index] for index in np.random.default_rng(0).permutation(len(crystals)))


def _copies(crystal: Crystal) -> int:
    labels = crystal.labels
    origin = str(labels["origin"])
    if labels["split"] != "train":
        return _VALIDATION_COPIES.get(origin, 1)
    is_low = origin == "mp" and float(labels.get(FORMATION, "inf")) < _NEAR_GROUND_STATE
    if is_low and (crystal.numbers == crystal.numbers[0]).all():
        return _ELEMENT_COPIES
    is_measured = MEASURED in labels and MEASURED_BY_MODEL not in labels
    is_stable_nonmetal = labels.get("energy_above_hull") == 0 and labels.get(PBE)
    if is_measured or (origin == "mp" and is_stable_nonmetal and is_simple(crystal)):
        return _MEASURED_COPIES
    return _TRAINING_COPIES.get(origin, 1)
