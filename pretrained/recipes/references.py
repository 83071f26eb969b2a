"""Write the built-in references for the shipped formation energy model, and calibrate on them.

    python pretrained/recipes/references.py DATA

DATA holds `references.csv.gz`, `mp/`, `mp-more.extxyz.gz`, `mp-labels.csv.gz` and `wbm/`. Run this
whenever that model's weights change. The DFT energies only say which polymorph to predict, and
score the validation candidates; none is written.
"""

import argparse
import csv
import gzip
import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.io.inputs import InputStream
from ase_cgcnn.io.reading import read_chunk
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.parallel import mapped
from ase_cgcnn.stability.builtin import Builtin, builtin_path
from ase_cgcnn.stability.corrections import Correction
from ase_cgcnn.stability.hull import Competition, Hull, Level
from ase_cgcnn.stability.probability import Calibration, Curve, stable_probability
from ase_cgcnn.stability.references import References

MODEL = "formation"
CHUNK = 500  # crystals for one task
SCALE_NOISE = 0.02  # eV/atom, between an old label and today's once the corrections are undone


@dataclass
class Known:
    """The compounds of the DFT hull."""

    ids: list[str]
    references: References


def log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def table_rows(path: Path) -> list[dict[str, str]]:
    with gzip.open(path, "rt", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def read_known(data: Path) -> Known:
    rows = table_rows(data / "references.csv.gz")
    compositions = Compositions.of_dicts(parse_formula(row["formula"]) or {} for row in rows)
    energies = np.array([float(row[FORMATION]) for row in rows])
    return Known([row["id"] for row in rows], References(compositions, energies))


def read_crystals(paths: list[Path], keep: Callable[[dict], bool] = lambda _: True) -> Crystals:
    """Those whose labels pass `keep`."""
    parts = []
    with mapped(read_chunk, InputStream(paths).chunks()) as results:
        for read in results:
            rows = [row for row, labels in enumerate(read.crystals.labels) if keep(labels)]
            parts.append(read.crystals.take(np.array(rows, np.int64)))
    return Crystals.join(parts)


def compositions_of(crystals: Crystals) -> Compositions:
    return Compositions.of_sites(crystals.numbers, crystals.site_count)


def predicted(crystals: Crystals) -> Level:
    """Formation energies, with NaN where the model gives none."""
    parts = np.array_split(np.arange(len(crystals)), 1 + len(crystals) // CHUNK)
    with mapped(predicted_part, map(crystals.take, parts)) as results:
        energy, high = np.concatenate(list(results), axis=1)
    return Level(energy, high - energy)


def predicted_part(crystals: Crystals) -> np.ndarray:
    columns = Predictor(resolve(MODEL), "cpu").predict(crystals).columns
    return np.array([columns[FORMATION], columns[f"{FORMATION}_high"]])


def predict_known(known: Known, structures: Crystals) -> References:
    """One prediction for each composition, of its lowest polymorph that has a structure.

    The lowest of the predictions for all its polymorphs would be too low, as the least of several
    noisy numbers is.
    """
    row_of = {id: row for row, id in enumerate(structures.ids)}
    rows = np.array([row_of.get(id, -1) for id in known.ids])
    usable = np.flatnonzero((rows >= 0) & (known.references.compositions.sizes > 1))
    chosen = structures.take(rows[usable[known.references.take(usable).ground_states()]])
    level = predicted(chosen)
    references = References(compositions_of(chosen), level.energy, level.error)
    return references.take(np.flatnonzero(np.isfinite(level.energy)))


def fit_old_to_today(data: Path, structures: Crystals) -> Correction:
    """From the training crystals that have a DFT label on both scales."""
    today = {
        row["id"]: float(row[FORMATION])
        for row in table_rows(data / "mp-labels.csv.gz")
        if row[FORMATION] and row["formation_origin"] != "converted"
    }
    rows = []
    shifts = []
    for row, (id, labels) in enumerate(zip(structures.ids, structures.labels, strict=True)):
        if id in today and FORMATION in labels and labels["split"] == "train":
            rows.append(row)
            shifts.append(today[id] - float(labels[FORMATION]))
    compositions = compositions_of(structures).take(np.array(rows))
    correction = Correction.fit(compositions, np.array(shifts), np.full(len(rows), SCALE_NOISE))
    left = np.abs(shifts - correction(compositions))
    log(f"old scale to today's: median error {np.median(left):.4f} eV/atom on {len(rows):,}")
    return correction


def fit_curve(formation: Level, competition: Competition, stable: np.ndarray, name: str) -> Curve:
    """The curve under which the candidates' true stability is likeliest."""

    def probabilities(parameters: np.ndarray) -> np.ndarray:
        curve = Curve(*parameters)
        return stable_probability(formation, competition, Calibration(curve, curve, True))

    def loss(parameters: np.ndarray) -> float:
        probability = probabilities(parameters)
        return -np.log(np.where(stable, probability, 1 - probability) + 1e-9).mean()

    bounds = [(0.05, 5.0), (0.002, 0.2), (-2.0, 2.0)]
    best = minimize(loss, [1.0, 0.01, 0.0], bounds=bounds, method="Nelder-Mead").x
    called = formation.energy <= competition.hull.energy
    f1 = 2 * (called & stable).sum() / (called.sum() + stable.sum())
    curve = Curve(*best.round(4).tolist())
    log(f"{name} references: F1 {f1:.3f}, log loss {loss(best):.4f}, {curve}")
    return curve


def calibrate(candidates: Crystals, exact: References, references: References) -> Calibration:
    level = predicted(candidates)
    rows = np.flatnonzero(np.isfinite(level.energy))
    formation = level.take(rows)
    compositions = compositions_of(candidates).take(rows)
    stable = np.array([float(candidates.labels[row]["energy_above_hull"]) <= 0 for row in rows])
    return Calibration(
        fit_curve(formation, Hull(exact).compete(compositions), stable, "exact"),
        fit_curve(formation, Hull(references).compete(compositions), stable, "predicted"),
        shares_errors=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data

    known = read_known(data)
    structures = read_crystals([data / "mp", data / "mp-more.extxyz.gz"])
    candidates = read_crystals([data / "wbm"], lambda labels: labels["split"] == "val")
    references = predict_known(known, structures)
    calibration = calibrate(candidates, known.references, references)
    checkpoint = hashlib.sha256(resolve(MODEL).homes[FORMATION].read_bytes()).hexdigest()
    old_to_today = fit_old_to_today(data, structures)
    Builtin(references, calibration, old_to_today, checkpoint).save(builtin_path())
    log(f"{builtin_path()}: {len(references):,} compounds")


if __name__ == "__main__":
    main()
