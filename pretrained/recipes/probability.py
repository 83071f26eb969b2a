"""Fitting the calibrator, on the validation crystals of every source."""

from dataclasses import astuple
from pathlib import Path

import numpy as np
from references import compositions_of, log, predicted
from scipy.optimize import minimize
from training_data import MODEL_LABELLED

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.stability.calibrator import Calibrator, Odds
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References
from ase_cgcnn.store.reader import Store

ROUNDING = 5e-4  # eV/atom, between a known compound's label and its own entry in the hull
_BOUNDS = [(0.1, 5.0), (-2.0, 2.0), (-0.05, 0.05)]  # of the fields of `Odds`
_NEVER_SURE = 1e-9


def validation_crystals(path: Path) -> Crystals:
    """Those of a store that have a formation energy."""
    with Store(path) as store:
        energies = store.label(FORMATION)
        indices = np.flatnonzero((store.label("split") == "val") & np.isfinite(energies))
        crystals = [crystal for run in store.runs(indices) for crystal in store.crystals(run)]
        origins = store.label("origin")
    for crystal, index in zip(crystals, indices, strict=True):
        crystal.labels = {FORMATION: energies[index], "origin": origins[index]}
    return Crystals.of(crystals)


def fit_calibrator(
    crystals: Crystals, model: Path, exact: References, builtin: References
) -> Calibrator:
    """The one under which the crystals' true stability is likeliest, against either hull.

    Args:
        crystals: With the labels `origin` and the true formation energy.
        model: The checkpoint that predicts them.
        exact: The DFT references, which say what is stable.
        builtin: The model's own.
    """
    compositions = compositions_of(crystals)
    formation = predicted(crystals, model)
    hull = Hull(exact)
    energies = np.array([labels[FORMATION] for labels in crystals.labels], float)
    is_stable = energies <= hull.energies(compositions) + ROUNDING
    # A potential cannot tell whether it has found the known phase itself, just under or over it.
    is_by_model = np.isin([labels["origin"] for labels in crystals.labels], MODEL_LABELLED)
    rows = np.flatnonzero(np.isfinite(formation.energy) & ~(is_by_model & hull.known(compositions)))
    formation = formation.take(rows)
    rivals = [each.competing_phases(compositions.take(rows)) for each in (hull, Hull(builtin))]

    def calibrator_of(parameters: np.ndarray) -> Calibrator:
        mixture, polymorph = parameters.reshape(2, -1).tolist()
        return Calibrator(Odds(*mixture), Odds(*polymorph))

    def log_loss(parameters: np.ndarray) -> float:
        chances = np.array([calibrator_of(parameters)(formation, each) for each in rivals])
        return -np.log(np.where(is_stable[rows], chances, 1 - chances) + _NEVER_SURE).mean()

    best = minimize(log_loss, np.ravel(astuple(Calibrator())), bounds=2 * _BOUNDS)
    calibrator = calibrator_of(best.x.round(4))
    log(f"log loss {best.fun:.4f} on {len(rows):,} crystals: {calibrator}")
    return calibrator
