"""One pass over the training crystals, for what a model should know before it starts."""

from dataclasses import replace

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS
from ase_cgcnn.models.domain import Domain, measure
from ase_cgcnn.models.spec import Target
from ase_cgcnn.properties import ENERGIES, FORMATION
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.equal_crystals import element_counts

_RIDGE = 0.3  # in crystals; keeps the offset of a rare element near zero
_LEAST_UNEXPLAINED = 0.01  # of the variance; the offsets alone can fit a few crystals exactly
_ELEMENT_NOISE = 0.05  # eV/atom; labels with an element farther below 0 have another zero
_VOLUME_SCALE = 0.1  # in log10: about how far an unrelaxed volume is from the relaxed one, at most
_FEWEST_FOR_A_TREND = 20  # crystals
_STRONG_CORRELATION = 0.8
# In eV/atom. The fluorides of the rare earths reach -4.5, and GGA's total for gadolinium -14.
_LOWEST_ENERGY = dict(zip(ENERGIES, (-5.0, -15.0), strict=True))
_MOST_OUTLIERS = 0.05  # of the labels; more than failed calculations would account for


class Survey:
    """Targets are named by their column in the labels."""

    def __init__(self, data: Dataset) -> None:
        self._labels = data.labels
        targets = data.labels.shape[1]
        self._crystals_with = np.zeros(ELEMENTS, dtype=np.int64)
        self._labelled_with = np.zeros((targets, ELEMENTS), dtype=np.int64)
        self._lowest_of_elements = np.full(targets, np.inf)
        # For each target, the normal equations of a fit to the fractions of the elements.
        self._gram = np.zeros((targets, ELEMENTS, ELEMENTS))
        self._moments = np.zeros((targets, ELEMENTS))
        measures = []
        cell_sizes = []
        for rows, graphs in data.in_order():
            atoms = element_counts(graphs)
            cell_sizes.append(atoms.sum(axis=1))
            measures.append(measure(graphs).astype(np.float32))
            self._add(atoms / cell_sizes[-1][:, None], data.labels[rows])
        self._cell_sizes = np.concatenate(cell_sizes)
        self.domain = Domain.fit(np.concatenate(measures).astype(float))

    def _add(self, fractions: np.ndarray, labels: np.ndarray) -> None:
        self._crystals_with += np.count_nonzero(fractions, axis=0)
        of_elements = labels[np.count_nonzero(fractions, axis=1) == 1]
        self._lowest_of_elements = np.fmin.reduce([self._lowest_of_elements, *of_elements])
        for column, own_labels in enumerate(labels.T):
            is_known = ~np.isnan(own_labels)
            labelled = fractions[is_known]
            self._labelled_with[column] += np.count_nonzero(labelled, axis=0)
            self._gram[column] += labelled.T @ labelled
            self._moments[column] += labelled.T @ own_labels[is_known]

    def elements(self, column: int | None = None) -> dict[str, int]:
        """How many crystals have each element: of those with this label, or of all."""
        counts = self._crystals_with if column is None else self._labelled_with[column]
        return {SYMBOLS[number]: int(counts[number]) for number in np.flatnonzero(counts)}

    def scaled(self, column: int, target: Target, with_offsets: bool) -> tuple[Target, np.ndarray]:
        """The target with its mean and scale, and each element's offset in units of that scale."""
        target = replace(target, elements=self.elements(column))
        offsets = np.zeros(ELEMENTS)
        if target.classes:
            return target, offsets
        if target.name == FORMATION:
            target.zero_for_elements = bool(self._lowest_of_elements[column] > -_ELEMENT_NOISE)
        if target.relative_to_volume:
            return replace(target, scale=_VOLUME_SCALE), offsets
        labels = self._labels[:, column]
        labels = labels[~np.isnan(labels)]
        variance = labels.var()
        if with_offsets and target.by_site:
            gram = self._gram[column]
            # A crystal's fractions add up to 1, so the rows of `gram` sum to the elements' totals.
            moments = self._moments[column] - labels.mean() * gram.sum(axis=1)
            offsets = np.linalg.solve(gram + _RIDGE * np.eye(ELEMENTS), moments)
            explained = offsets @ moments / len(labels)
            variance = max(variance - explained, _LEAST_UNEXPLAINED * variance)
        scale = float(np.sqrt(variance)) or 1.0
        return replace(target, mean=float(labels.mean()), scale=scale), offsets / scale

    def doubts(self, column: int, target: Target) -> list[str]:
        """A note if a label looks like a total for the cell, which no mean over atoms can learn."""
        if target.classes:
            return []
        is_known = ~np.isnan(self._labels[:, column])
        labels = self._labels[is_known, column]
        sizes = self._cell_sizes[is_known]
        way_out = f"If it is a total, build the store with --per-atom {target.name}"
        can_vary = len(labels) >= _FEWEST_FOR_A_TREND and sizes.std() and labels.std()
        if can_vary and abs(np.corrcoef(sizes, labels)[0, 1]) > _STRONG_CORRELATION:
            return [
                f"{target.name} grows with the cell, but the model gives one answer for any "
                f"supercell. {way_out}"
            ]
        lowest = _LOWEST_ENERGY.get(target.name, -np.inf)
        if np.mean(labels < lowest) > _MOST_OUTLIERS:
            return [
                f"{target.name} reaches {labels.min():.3g} eV/atom, while on the Materials "
                f"Project's scale no crystal is below {lowest:g}. {way_out}"
            ]
        return []
