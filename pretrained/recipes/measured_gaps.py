"""Model-labelled measured gaps: the PBE gap, plus a correction that is learned from measurements.

A few thousand noisy measurements alone teach the network gaps that are below PBE's, and gaps for
metals. So every training crystal with a PBE gap gets a label, and the real ones count for more.
"""

import warnings
from pathlib import Path

import numpy as np

from ase_cgcnn import predict
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals

MEASURED = "band_gap_experiment"
BY_MODEL = "gap_by_model"
_PBE = "band_gap"
# eV. PBE's gaps are too small, so a measurement this far under one is of a defect or another phase.
_IMPLAUSIBLE_DEFICIT = 0.5
_RIDGE = 2.0  # on each element's term; chosen on the validation crystals
_SMALLEST_RESIDUAL = 0.1  # eV
_REWEIGHTINGS = 20


def add_measured_gaps(crystals: list[Crystal], model: Path) -> None:
    """Change the training crystals' labels in place. `model` gives PBE and HSE gaps."""
    training = [c for c in crystals if c.labels["split"] == "train" and _PBE in c.labels]
    for crystal in training:
        pbe = float(crystal.labels[_PBE])
        if float(crystal.labels.get(MEASURED, pbe)) < pbe - _IMPLAUSIBLE_DEFICIT:
            del crystal.labels[MEASURED]
        if pbe == 0 and MEASURED not in crystal.labels:
            crystal.labels |= {MEASURED: 0.0, BY_MODEL: True}

    nonmetals = [crystal for crystal in training if crystal.labels[_PBE]]
    gaps = np.array([crystal.labels[_PBE] for crystal in nonmetals], float)
    measured = np.array([crystal.labels.get(MEASURED, np.nan) for crystal in nonmetals], float)
    terms = _terms(nonmetals, model)
    has_terms = np.isfinite(terms).all(axis=1)
    is_fitted = has_terms & np.isfinite(measured)
    corrections = terms @ _least_deviations(terms[is_fitted], (measured - gaps)[is_fitted])
    for row in np.flatnonzero(has_terms & np.isnan(measured)):
        gap = float(gaps[row] + max(corrections[row], 0))
        nonmetals[row].labels |= {MEASURED: gap, BY_MODEL: True}


def _terms(crystals: list[Crystal], model: Path) -> np.ndarray:
    """The correction is a multiple of HSE's, by the elements and by whether there are few.

    Simple compounds were measured as single crystals, and others as powders, which absorb sooner.
    """
    with warnings.catch_warnings(action="ignore"):  # of elements with no HSE gap, which get none
        rows = predict(crystals, model, hull="none", on_error="report")
    gaps = np.array([(row[_PBE], row["band_gap_hse"]) for row in rows], float)
    amounts = Crystals.of(crystals).compositions()
    is_simple = np.count_nonzero(amounts, axis=1) <= 2
    fractions = amounts / amounts.sum(axis=1, keepdims=True)
    factors = np.column_stack([np.ones(len(rows)), is_simple, fractions])
    return np.maximum(gaps[:, 1] - gaps[:, 0], 0)[:, None] * factors


def _least_deviations(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Ridge regression on absolute errors, by iteratively reweighted least squares."""
    weights = np.ones(len(wanted))
    for _ in range(_REWEIGHTINGS):
        normal = terms.T @ (terms * weights[:, None]) + _RIDGE * np.eye(terms.shape[1])
        coefficients = np.linalg.solve(normal, terms.T @ (weights * wanted))
        weights = 1 / np.maximum(np.abs(terms @ coefficients - wanted), _SMALLEST_RESIDUAL)
    return coefficients
