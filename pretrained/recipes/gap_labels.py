"""Model-labelled HSE and measured gaps: the PBE gap, plus a learned correction.

A few thousand noisy labels alone teach the network gaps that are below PBE's, and gaps for metals,
and a long run memorises them. So most training crystals with a PBE gap get both labels, and the
real measurements count for more.
"""

import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from ase_cgcnn import predict
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals

PBE = "band_gap"
HSE = "band_gap_hse"
MEASURED = "band_gap_experiment"
HSE_BY_MODEL = "hse_by_model"
MEASURED_BY_MODEL = "gap_by_model"
_FEWEST_HSE_LABELS = 20  # an element with fewer gets no more, so that it stays marked as doubtful
# eV. PBE's gaps are too small, so a measurement this far under one is of a defect or another phase.
_IMPLAUSIBLE_DEFICIT = 0.5
_DOUBTFUL_METAL = 0.5  # eV of predicted measured gap; PBE takes many Mott insulators for metals
_RIDGE = 2.0  # on each element's term; chosen on the validation crystals
_SMALLEST_RESIDUAL = 0.1  # eV
_REWEIGHTINGS = 20


def add_gaps(crystals: list[Crystal], teacher: Path) -> None:
    """Change the training crystals' labels in place. `teacher` learned from real gaps alone."""
    training = [c for c in crystals if c.labels["split"] == "train" and PBE in c.labels]
    with warnings.catch_warnings(action="ignore"):  # of elements with no HSE gap, which get none
        rows = predict(training, teacher, hull="none", on_error="report")
    pbe, hse, measured = np.array([[row[PBE], row[HSE], row[MEASURED]] for row in rows], float).T
    opening = np.maximum(hse - pbe, 0)
    _add_hse_gaps(training, opening)
    _add_measured_gaps(training, opening, measured)


def is_simple(crystal: Crystal) -> bool:
    """Such solids were measured as single crystals, and others as powders, which absorb sooner."""
    return len(crystal.composition()) <= 2


def _add_hse_gaps(crystals: list[Crystal], opening: np.ndarray) -> None:
    """`opening` is what HSE is predicted to add to each PBE gap."""
    counts = Counter(number for c in crystals if HSE in c.labels for number in c.composition())
    for crystal, added in zip(crystals, opening.tolist(), strict=True):
        is_learned = all(counts[number] >= _FEWEST_HSE_LABELS for number in crystal.composition())
        if HSE not in crystal.labels and is_learned and np.isfinite(added):
            crystal.labels |= {HSE: float(crystal.labels[PBE]) + added, HSE_BY_MODEL: True}


def _add_measured_gaps(crystals: list[Crystal], opening: np.ndarray, predicted: np.ndarray) -> None:
    """The correction is a multiple of HSE's, by the elements and by whether there are few."""
    pbe = np.array([crystal.labels[PBE] for crystal in crystals], float)
    measured = np.array([crystal.labels.get(MEASURED, np.nan) for crystal in crystals], float)
    is_kept = measured >= pbe - _IMPLAUSIBLE_DEFICIT
    simple = np.array([is_simple(crystal) for crystal in crystals])
    amounts = Crystals.of(crystals).compositions()
    fractions = amounts / amounts.sum(axis=1, keepdims=True)
    terms = opening[:, None] * np.column_stack([np.ones(len(pbe)), simple, fractions])
    is_fitted = is_kept & (pbe > 0) & np.isfinite(opening)
    corrections = terms @ _least_deviations(terms[is_fitted], (measured - pbe)[is_fitted])

    corrected = pbe + np.maximum(corrections, 0)
    # The teacher knows the families of powders, and has learned their low gaps for simple solids.
    gaps = np.where(simple, corrected, np.maximum((corrected + predicted) / 2, pbe))
    of_metals = np.where(~simple & (predicted > _DOUBTFUL_METAL), np.nan, 0)
    gaps = np.where(pbe > 0, gaps, of_metals)
    for row in np.flatnonzero(~is_kept):
        crystals[row].labels.pop(MEASURED, None)
        if np.isfinite(gaps[row]):
            crystals[row].labels |= {MEASURED: float(gaps[row]), MEASURED_BY_MODEL: True}


def _least_deviations(terms: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Ridge regression on absolute errors, by iteratively reweighted least squares."""
    weights = np.ones(len(wanted))
    for _ in range(_REWEIGHTINGS):
        normal = terms.T @ (terms * weights[:, None]) + _RIDGE * np.eye(terms.shape[1])
        coefficients = np.linalg.solve(normal, terms.T @ (weights * wanted))
        weights = 1 / np.maximum(np.abs(terms @ coefficients - wanted), _SMALLEST_RESIDUAL)
    return coefficients
