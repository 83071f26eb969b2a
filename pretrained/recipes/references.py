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
from ase_cgcnn.energies.corrections import ANY_KIND, Correction, expected_terms, term_weights
from ase_cgcnn.energies.offsets import sample_rows
from ase_cgcnn.io.chunks import read_chunk
from ase_cgcnn.io.inputs import InputStream
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.parallel import mapped
from ase_cgcnn.searching.systems import likely_structures
from ase_cgcnn.stability.builtin import Builtin, builtin_path
from ase_cgcnn.stability.hull import EnergyInterval, Hull
from ase_cgcnn.stability.probability import Calibration, Curve, stable_probability
from ase_cgcnn.stability.references import References
from ase_cgcnn.training.probe import robust_ridge

MODEL = "formation"
CHUNK = 500  # crystals for one task
SCALE_SAMPLE = 40_000  # crystals that the correction between the two scales is fitted to
GUESSES = 6  # structures tried for a compound that has none
# In eV/atom, for a compound that no guess fits. The DFT hull's compounds are within 0.1 of it.
TYPICAL_HEIGHT = 0.02
UNKNOWN_ERROR = 0.1
# In eV/atom, added to every reference. The hull of noisy energies lies too low, and a known ground
# state should come out just under its own entry in any cell that a user has for it.
MARGINS = (0.001, 0.002, 0.004, 0.006, 0.008, 0.012)


@dataclass
class Known:
    """The compounds of the DFT hull."""

    ids: list[str]
    references: References


@dataclass
class Candidates:
    """The C unrelaxed candidates of the validation split."""

    compositions: Compositions
    formation: EnergyInterval  # as predicted
    volume_change: np.ndarray  # (C,) as predicted
    stable: np.ndarray  # (C,) by DFT

    def f1(self, hull: Hull) -> float:
        called = self.formation.energy <= hull.energies(self.compositions)
        return 2 * (called & self.stable).sum() / (called.sum() + self.stable.sum())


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


def in_parts(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), 1 + count // CHUNK)


def predicted(crystals: Crystals) -> tuple[EnergyInterval, np.ndarray]:
    """Formation energies and changes of volume, with NaN where the model gives none."""
    with mapped(predicted_part, map(crystals.take, in_parts(len(crystals)))) as results:
        energy, high, volume_change = np.concatenate(list(results), axis=1)
    return EnergyInterval(energy, high - energy), volume_change


def predicted_part(crystals: Crystals) -> np.ndarray:
    predictions = Predictor(resolve(MODEL), "cpu").predict(crystals)
    columns = predictions.columns
    return np.array([columns[FORMATION], columns[f"{FORMATION}_high"], predictions.volume_change])


def predicted_references(crystals: Crystals) -> References:
    interval, _ = predicted(crystals)
    references = References(compositions_of(crystals), interval.energy, interval.error)
    return references.take(np.flatnonzero(np.isfinite(interval.energy)))


def predict_known(known: Known, structures: Crystals) -> References:
    """One prediction for each composition, of the polymorph that DFT puts lowest.

    The lowest of the predictions for all its polymorphs would be too low, as the least of several
    noisy numbers is.
    """
    lowest = known.references.ground_states()
    lowest = lowest[known.references.compositions.sizes[lowest] > 1]
    row_of = {id: row for row, id in enumerate(structures.ids)}
    rows = np.array([row_of.get(known.ids[i], -1) for i in lowest])
    references = predicted_references(structures.take(rows[rows >= 0]))

    compositions = known.references.compositions.take(lowest)
    is_missing = ~np.isin(compositions.keys(), references.compositions.keys())
    missing = compositions.take(np.flatnonzero(is_missing))
    return References.join([references, estimate(missing, structures, Hull(references))])


def estimate(missing: Compositions, structures: Crystals, others: Hull) -> References:
    """For known compounds whose ground state we lack, the best of the structures they may have."""
    keys = missing.keys()
    polymorphs = structures.take(np.flatnonzero(np.isin(compositions_of(structures).keys(), keys)))
    with mapped(guessed_structures, map(missing.take, in_parts(len(missing)))) as likely:
        guessed = Crystals.join([polymorphs, *likely])
    guesses = predicted_references(guessed)
    # Each is known to lie near the hull, so a guess that is far above it was the wrong structure.
    near_hull = References(
        missing, others.energies(missing) + TYPICAL_HEIGHT, np.full(len(missing), UNKNOWN_ERROR)
    )
    either = References.join([guesses, near_hull])
    lowest = either.ground_states()
    log(f"{len(missing):,} compounds lack a structure; {(lowest < len(guesses)).sum():,} guessed")
    return either.take(lowest)


def guessed_structures(compositions: Compositions) -> Crystals:
    return Crystals.of(
        [crystal for amounts in compositions for crystal in likely_structures(amounts, GUESSES)]
    )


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
    sample = sample_rows(compositions, SCALE_SAMPLE)
    terms = expected_terms()
    used = np.flatnonzero(terms)
    design = term_weights(compositions.take(sample))[:, used].toarray() * terms.flat[used]
    fit = robust_ridge(design, np.array(shifts)[sample])
    terms.flat[used] *= fit.slopes
    terms[ANY_KIND] += fit.intercept  # a crystal's atom fractions sum to 1
    correction = Correction(terms)
    left = np.abs(shifts - correction(compositions))
    log(f"old scale to today's: median error {np.median(left):.4f} eV/atom on {len(rows):,}")
    return correction


def predict_candidates(crystals: Crystals) -> Candidates:
    interval, volume_change = predicted(crystals)
    rows = np.flatnonzero(np.isfinite(interval.energy))
    heights = np.array([crystals.labels[row]["energy_above_hull"] for row in rows])
    compositions = compositions_of(crystals).take(rows)
    return Candidates(compositions, interval.take(rows), volume_change[rows], heights <= 0)


def raised(references: References, candidates: Candidates) -> References:
    """By the margin that gives the best F1."""

    def with_margin(margin: float) -> References:
        return References(references.compositions, references.energies + margin, references.errors)

    scores = {margin: candidates.f1(Hull(with_margin(margin))) for margin in MARGINS}
    log("F1 by margin: " + ", ".join(f"{margin}: {f1:.3f}" for margin, f1 in scores.items()))
    return with_margin(max(scores, key=scores.__getitem__))


def fit_curve(candidates: Candidates, references: References, name: str) -> Curve:
    """The curve under which the candidates' true stability is likeliest."""
    hull = Hull(references)
    competing = hull.competing_phases(candidates.compositions)

    def loss(parameters: np.ndarray) -> float:
        curve = Curve(*parameters)
        calibration = Calibration(curve, curve, shares_errors=True)
        probability = stable_probability(
            candidates.formation, candidates.volume_change, competing, calibration
        )
        return -np.log(np.where(candidates.stable, probability, 1 - probability)).mean()

    bounds = [(0.05, 5.0), (0.005, 0.2), (-2.0, 2.0), (0.0, 2.0)]  # of each field of the curve
    best = minimize(loss, [1.0, 0.01, 0.1, 0.3], bounds=bounds, method="Nelder-Mead").x
    curve = Curve(*best.round(4).tolist())
    log(f"{name} references: F1 {candidates.f1(hull):.3f}, log loss {loss(best):.4f}, {curve}")
    return curve


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data

    known = read_known(data)
    structures = read_crystals([data / "mp", data / "mp-more.extxyz.gz"])
    validation = read_crystals([data / "wbm"], lambda labels: labels["split"] == "val")
    candidates = predict_candidates(validation)
    references = raised(predict_known(known, structures), candidates)
    calibration = Calibration(
        exact=fit_curve(candidates, known.references, "exact"),
        predicted=fit_curve(candidates, references, "predicted"),
        shares_errors=True,
    )
    checkpoint = hashlib.sha256(
        resolve(MODEL).origins[FORMATION].checkpoint.read_bytes()
    ).hexdigest()
    old_to_today = fit_old_to_today(data, structures)
    Builtin(references, calibration, old_to_today, checkpoint).save(builtin_path())
    log(f"{builtin_path()}: {len(references):,} compounds")


if __name__ == "__main__":
    main()
