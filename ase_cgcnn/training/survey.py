"""One pass over the training crystals, for what a model should know before it starts."""

from dataclasses import replace

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS
from ase_cgcnn.models.checkpoint import fingerprints
from ase_cgcnn.models.domain import Domain, measure
from ase_cgcnn.models.spec import Target
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.training.data import Dataset

_RIDGE = 0.3  # in crystals; keeps the offset of a rare element near zero
_ELEMENT_NOISE = 0.05  # eV/atom; labels with an element farther below 0 have another zero
_VOLUME_SCALE = 0.1  # in log10: about how far an unrelaxed volume is from the relaxed one, at most


class Survey:
    def __init__(self, data: Dataset, ids: list[str]) -> None:
        targets = data.labels.shape[1]
        self._truth = data.labels
        self._counts = np.zeros((targets + 1, ELEMENTS), dtype=np.int64)
        # For each target, the normal equations of (shares of the elements, 1, label).
        self._products = np.zeros((targets, ELEMENTS + 2, ELEMENTS + 2))
        self._lowest_of_elements = np.full(targets, np.inf)
        measures, prints, sizes = [], [], []
        for rows, graphs in data.in_order():
            crystal = np.repeat(np.arange(len(graphs)), graphs.atom_count)
            atoms = np.zeros((len(graphs), ELEMENTS))
            np.add.at(atoms, (crystal, graphs.numbers), graphs.multiplicity)
            sizes.append(atoms.sum(axis=1))
            of_elements = data.labels[rows][np.count_nonzero(atoms, axis=1) == 1]
            self._lowest_of_elements = np.fmin.reduce([self._lowest_of_elements, *of_elements])
            self._counts[-1] += (atoms > 0).sum(axis=0)
            for at, truth in enumerate(data.labels[rows].T):
                known = ~np.isnan(truth)
                self._counts[at] += (atoms[known] > 0).sum(axis=0)
                design = np.column_stack([atoms / sizes[-1][:, None], np.ones(len(truth)), truth])[
                    known
                ]
                self._products[at] += design.T @ design
            measures.append(measure(graphs).astype(np.float32))
            prints.append(fingerprints(ids[rows], graphs))
        self.domain = Domain.fit(np.concatenate(measures).astype(float))
        self.fingerprints = np.concatenate(prints)
        self._sizes = np.concatenate(sizes)

    def elements(self, target: int = -1) -> dict[str, int]:
        """Crystals with each element: those with a label for this target, or all."""
        counts = self._counts[target]
        return {SYMBOLS[number]: int(counts[number]) for number in np.flatnonzero(counts)}

    def scaled(self, at: int, target: Target, with_offsets: bool) -> tuple[Target, np.ndarray]:
        """The target with its mean and scale, and each element's offset in units of that scale."""
        offsets = np.zeros(ELEMENTS)
        if target.classes:
            return target, offsets
        if target.name == FORMATION:
            is_zeroed = self._lowest_of_elements[at] > -_ELEMENT_NOISE
            target = replace(target, zero_for_elements=bool(is_zeroed))
        if target.relative_to_volume:
            return replace(target, scale=_VOLUME_SCALE), offsets
        mean, spread = float(np.nanmean(self._truth[:, at])), float(np.nanstd(self._truth[:, at]))
        if with_offsets and target.by_site:
            products = self._products[at]
            gram = products[:-2, :-2] + _RIDGE * np.eye(ELEMENTS)
            moments = products[:-2, -1] - mean * products[:-2, -2]
            offsets = np.linalg.solve(gram, moments)
            explained = offsets @ moments / products[-2, -2]
            spread = float(np.sqrt(max(spread**2 - explained, 0.01 * spread**2)))
        scale = spread if spread > 0 else 1.0
        return replace(target, mean=mean, scale=scale), offsets / scale

    def grows_with_cell(self, at: int) -> bool:
        """Whether a label looks like a total for the cell, which no mean over atoms can learn."""
        known = ~np.isnan(self._truth[:, at])
        sizes, labels = self._sizes[known], self._truth[known, at]
        if len(sizes) < 20 or not sizes.std() or not labels.std():
            return False
        return bool(abs(np.corrcoef(sizes, labels)[0, 1]) > 0.8)
