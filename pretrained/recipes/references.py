"""The built-in references: a model's own predictions for the known compounds.

The DFT energies only say which compounds are near the hull, and which polymorph to predict. None
is written.
"""

import hashlib
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sources import crystals_in, table_rows
from training_data import relaxed_crystals

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.energies.corrections import ANY_KIND, Correction, expected_terms, term_weights
from ase_cgcnn.energies.offsets import sample_rows
from ase_cgcnn.models.predict import Predictor, formation_interval
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.searching.systems import likely_structures
from ase_cgcnn.stability.builtin import Builtin
from ase_cgcnn.stability.hull import EnergyInterval, Hull
from ase_cgcnn.stability.references import References
from ase_cgcnn.training.ridge import robust_ridge

CHUNK = 500  # crystals that are predicted at once
NEAR_HULL = 0.1  # eV/atom; a compound of the training data up to here is a reference
SCALE_SAMPLE = 40_000  # crystals that the correction between the two scales is fitted to
GUESSES = 6  # structures tried for a compound that has none
# In eV/atom, for a compound that no guess fits.
TYPICAL_HEIGHT = 0.02
UNKNOWN_ERROR = 0.1
# In eV/atom, added to every reference. The hull of noisy energies lies too low, and a known ground
# state should come out just under its own entry in any cell that a user has for it.
MARGIN = 0.004


@dataclass
class Known:
    """Compounds with their DFT energies."""

    ids: list[str]
    references: References


def log(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def read_known(data: Path) -> Known:
    rows = table_rows(data / "references.csv.gz")
    compositions = Compositions.of_dicts(parse_formula(row["formula"]) or {} for row in rows)
    energies = np.array([float(row[FORMATION]) for row in rows])
    return Known([row["id"] for row in rows], References(compositions, energies))


def with_training_compounds(known: Known, structures: Crystals) -> Known:
    """The table lacks some compounds that have long been known, such as Cr2N."""
    compositions = compositions_of(structures)
    hull = Hull(known.references).energies(compositions)
    energies = np.array([labels.get(FORMATION, np.nan) for labels in structures.labels], float)
    stated = np.array([own.get("energy_above_hull", np.nan) for own in structures.labels], float)
    energies = np.where(np.isnan(energies), hull + stated, energies)
    is_new = ~np.isin(compositions.keys(), known.references.compositions.keys())
    rows = np.flatnonzero(is_new & (energies - hull <= NEAR_HULL))
    more = References(compositions.take(rows), energies[rows])
    ids = [structures.ids[row] for row in rows]
    return Known(known.ids + ids, References.join([known.references, more]))


def compositions_of(crystals: Crystals) -> Compositions:
    return Compositions.of_sites(crystals.numbers, crystals.site_count)


def predicted(crystals: Crystals, model: Path) -> EnergyInterval:
    """Formation energies, with NaN where the model gives none."""
    predictor = Predictor(resolve(model), "cpu")
    chunks = np.array_split(np.arange(len(crystals)), 1 + len(crystals) // CHUNK)
    parts = [formation_interval(predictor.predict(crystals.take(rows))) for rows in chunks]
    energies = np.concatenate([part.energy for part in parts])
    return EnergyInterval(energies, np.concatenate([part.error for part in parts]))


def predicted_references(crystals: Crystals, model: Path) -> References:
    interval = predicted(crystals, model)
    references = References(compositions_of(crystals), interval.energy, interval.error)
    return references.take(np.flatnonzero(np.isfinite(interval.energy)))


def predict_known(known: Known, structures: Crystals, model: Path) -> References:
    """One prediction for each composition, of the polymorph that DFT puts lowest.

    The lowest of the predictions for all its polymorphs would be too low, as the least of several
    noisy numbers is.
    """
    lowest = known.references.ground_states()
    lowest = lowest[known.references.compositions.sizes[lowest] > 1]
    row_of = {id: row for row, id in enumerate(structures.ids)}
    rows = np.array([row_of.get(known.ids[i], -1) for i in lowest])
    references = predicted_references(structures.take(rows[rows >= 0]), model)

    compositions = known.references.compositions.take(lowest)
    is_missing = ~np.isin(compositions.keys(), references.compositions.keys())
    missing = compositions.take(np.flatnonzero(is_missing))
    return References.join([references, estimate(missing, structures, Hull(references), model)])


def estimate(missing: Compositions, structures: Crystals, others: Hull, model: Path) -> References:
    """For known compounds whose ground state we lack, the best of the structures they may have."""
    keys = missing.keys()
    polymorphs = structures.take(np.flatnonzero(np.isin(compositions_of(structures).keys(), keys)))
    likely = [crystal for amounts in missing for crystal in likely_structures(amounts, GUESSES)]
    guesses = predicted_references(Crystals.join([polymorphs, Crystals.of(likely)]), model)
    # Each is known to lie near the hull, so a guess that is far above it was the wrong structure.
    near_hull = References(
        missing, others.energies(missing) + TYPICAL_HEIGHT, np.full(len(missing), UNKNOWN_ERROR)
    )
    either = References.join([guesses, near_hull])
    lowest = either.ground_states()
    log(f"{len(missing):,} compounds lack a structure; {(lowest < len(guesses)).sum():,} guessed")
    return either.take(lowest)


def fit_old_to_today(data: Path) -> Correction:
    """From the training crystals that have a DFT label on both scales."""
    today = {
        row["id"]: float(row[FORMATION])
        for row in table_rows(data / "mp-labels.csv.gz")
        if row[FORMATION] and row["formation_origin"] != "converted"
    }
    structures = Crystals.of(list(crystals_in(data / "mp")))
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


def predict_references(data: Path, model: Path) -> References:
    """What the checkpoint `model` gives for every known compound near the hull."""
    newer = crystals_in(data / "outside" / "mp-newer.extxyz.gz")
    learned = [crystal for crystal in newer if crystal.labels["split"] == "train"]
    structures = Crystals.of([*learned, *relaxed_crystals(data)])
    known = with_training_compounds(read_known(data), structures)
    references = predict_known(known, structures, model)
    return References(references.compositions, references.energies + MARGIN, references.errors)


def write_references(references: References, data: Path, model: Path, path: Path) -> None:
    checksum = hashlib.sha256(model.read_bytes()).hexdigest()
    Builtin(references, fit_old_to_today(data), checksum).save(path)
    log(f"{path}: {len(references):,} compounds")
