"""Other formation energies in place of the predicted ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ase_cgcnn.energies.sources import ENERGY_SOURCE, PREDICTED
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.properties import FORMATION


def with_formation_energies(
    predictions: Predictions,
    energies: np.ndarray,
    half_widths: np.ndarray | float,
    sources: Sequence[str] | str,
) -> Predictions:
    """A copy of C predictions with these energies, and with the column `energy_source`.

    Use it between `Predictor.properties` and `Predictor.with_stability`. The site energies of a
    crystal all move alike, so that they still sum to the whole.

    Args:
        predictions: The model's own columns.
        energies: (C,) formation energies in eV/atom. A row with NaN or an error stays as it is.
        half_widths: Of their 90% intervals in eV/atom, for all or for each; 0 for DFT.
        sources: What `energy_source` says, for all or for each.
    """
    columns = dict(predictions.columns)
    is_given = np.isfinite(energies) & np.isfinite(columns[FORMATION])
    shifts = np.where(is_given, energies - columns[FORMATION], 0.0)
    columns[ENERGY_SOURCE] = np.where(
        is_given, np.asarray(sources, object), energy_sources(predictions)
    )
    given = {
        FORMATION: energies,
        f"{FORMATION}_low": energies - half_widths,
        f"{FORMATION}_high": energies + half_widths,
    }
    for name in given.keys() & columns.keys():
        columns[name] = np.where(is_given, given[name], columns[name])

    sites = dict(predictions.sites)
    if FORMATION in sites:
        crystals = predictions.crystals
        site_shifts = shifts.repeat(crystals.site_count) * crystals.site_occupancies()
        sites[FORMATION] = sites[FORMATION] + site_shifts
    return replace(predictions, columns=columns, sites=sites)


def energy_sources(predictions: Predictions) -> np.ndarray:
    """(C,) the column `energy_source`, also of predictions that nothing has replaced."""
    if ENERGY_SOURCE in predictions.columns:
        return predictions.columns[ENERGY_SOURCE]
    sources = np.full(len(predictions), None)
    sources[np.isfinite(predictions.columns[FORMATION])] = PREDICTED
    return sources
