"""Site values as tables: those of one crystal, and their means over many."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.shells import describe_shells, find_bonds, site_names
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.models.predictions import Prediction, Row
from ase_cgcnn.models.spec import Target
from ase_cgcnn.models.usual_sites import EQUAL_WITHIN, UsualSiteFit, colour_limit, usual_values

_ANY_SITE = -1


class ExplainedCrystal:
    """One crystal's sites. Where the checkpoint does not say what is usual for each element, the
    crystal's own sites of that element stand in.

    Attributes:
        contributions: (sites,) in the target's unit, weighted by occupancy.
        deviations: (sites,) how far a full site is above what is usual; NaN if that is not known.
        same_as: (sites,) the first site with the same species, neighbours and value.
        colour_limit: The deviation that gets the full colour.
    """

    def __init__(self, prediction: Prediction, target: Target) -> None:
        self.prediction = prediction
        self.crystal = prediction.crystal
        self.contributions = prediction.sites[target.name]
        self.bonds = find_bonds(self.crystal)
        self.names = site_names(self.crystal)
        self.shells = describe_shells(self.crystal, self.bonds)

        value = prediction.values[target.name]
        full_sites = self.contributions / self.crystal.total_occupancy()
        if self.crystal.occupancies is None:
            self.same_as = self._first_equal_sites(full_sites, EQUAL_WITHIN * target.scale)
        else:
            # Equal sites differ only by the chance of which atoms the orderings put about them.
            self.same_as = self._first_equal_sites(full_sites, tolerance=math.inf)
            full_sites = self._group_means(full_sites)
        usual = target.usual_sites
        if not usual:
            fit = UsualSiteFit(target.scale)
            fit.add_crystal(self.crystal, full_sites, value)
            usual = fit.by_element()
        self.deviations = full_sites - usual_values(usual, self.crystal, value)
        self.colour_limit = colour_limit(usual.values(), target.scale)

    def _group_means(self, values: np.ndarray) -> np.ndarray:
        """(sites,) the mean over the sites that are equal to each."""
        sums = np.bincount(self.same_as, values)
        return sums[self.same_as] / np.bincount(self.same_as)[self.same_as]

    def _first_equal_sites(self, values: np.ndarray, tolerance: float) -> np.ndarray:
        firsts_by_kind = defaultdict[tuple[str, str], list[int]](list)
        same_as = np.arange(len(values))
        for site, kind in enumerate(zip(self.names, self.shells, strict=True)):
            firsts = firsts_by_kind[kind]
            equal = np.flatnonzero(np.abs(values[firsts] - values[site]) <= tolerance)
            if len(equal):
                same_as[site] = firsts[equal[0]]
            else:
                firsts.append(site)
        return same_as

    def _row(self, site: int) -> Row:
        deviation = self.deviations.item(site)
        return {
            "site": site,
            "element": self.names[site],
            "neighbours": self.shells[site],
            "contribution": self.contributions.item(site),
            "above_usual": None if math.isnan(deviation) else deviation,
        }

    def rows(self) -> list[Row]:
        return [
            self._row(site) | {"same_as": first} for site, first in enumerate(self.same_as.tolist())
        ]

    def distinct_rows(self) -> list[Row]:
        firsts, counts = np.unique(self.same_as, return_counts=True)
        means = self._group_means(self.contributions)
        return [
            {"site": site, "count": count} | self._row(site) | {"contribution": means.item(site)}
            for site, count in zip(firsts.tolist(), counts.tolist(), strict=True)
        ]


@dataclass
class _Moments:
    count: int = 0
    total: float = 0.0
    squares: float = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        self.total += value
        self.squares += value**2

    def row(self) -> Row:
        mean = self.total / self.count
        variance = max(self.squares / self.count - mean**2, 0.0)
        return {"sites": self.count, "mean": mean, "spread": math.sqrt(variance)}


def mean_rows(predictions: Iterable[Prediction], target: str, sites: Collection[int]) -> list[Row]:
    """The mean value of each element's sites: of all of them, or of each of `sites` apart."""
    by_site_and_element = defaultdict[tuple[int, int], _Moments](_Moments)
    for prediction in predictions:
        crystal = prediction.crystal
        values = (prediction.sites[target] / crystal.total_occupancy()).tolist()
        for site, number in enumerate(crystal.numbers.tolist()):
            # A shared site's value belongs to no one element.
            is_shared = crystal.occupancies is not None and len(crystal.occupancies[site]) > 1
            if not is_shared and (not sites or site in sites):
                by_site_and_element[site if sites else _ANY_SITE, number].add(values[site])
    if not by_site_and_element:
        raise CGCNNError("no crystal has such a site with one element on it. Sites count from 0.")

    rows = []
    for site, number in sorted(by_site_and_element):
        row: Row = {"site": site} if sites else {}
        row["element"] = SYMBOLS[number]
        rows.append(row | by_site_and_element[site, number].row())
    return rows
