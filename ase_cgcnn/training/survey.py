"""One pass over the training crystals, for what a model should know before it starts."""

from dataclasses import replace

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, SYMBOLS
from ase_cgcnn.models.domain import ANIONS, Domain, leading_anions, measure
from ase_cgcnn.models.spec import Target
from ase_cgcnn.properties import ENERGIES, FORMATION, PROPERTIES
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.ridge import LinearFit, NormalEquations

_ELEMENT_NOISE = 0.05  # eV/atom; labels with an element farther below 0 have another zero
_VOLUME_SCALE = 0.1  # in log10: about how far an unrelaxed volume is from the relaxed one, at most
_FEWEST_FOR_A_TREND = 20  # crystals
_STRONG_CORRELATION = 0.8
# In eV/atom. The fluorides of the rare earths reach -4.5, and GGA's total for gadolinium -14.
_LOWEST_ENERGY = dict(zip(ENERGIES, (-5.0, -15.0), strict=True))
_MOST_OUTLIERS = 0.05  # of the labels; more than failed calculations would account for
_MOSTLY_OFFSETS = 0.1  # of a label's spread: a constant for each element leaves less of a total
_FEWEST_WITH_ANION = 3  # crystals
_WIDE_RATIO = 10  # of the largest label to the smallest


class Survey:
    """The training crystals' elements, geometries and labels. A target is named by its column."""

    def __init__(self, data: Dataset) -> None:
        self._labels = data.labels
        targets = data.labels.shape[1]
        self._crystals_with = np.zeros(ELEMENTS, dtype=np.int64)
        self._labelled_with = np.zeros((targets, ELEMENTS), dtype=np.int64)
        self._lowest_of_elements = np.full(targets, np.inf)
        self._crystals_by_anion = np.zeros(len(ANIONS), dtype=np.int64)
        self._means = [own[~np.isnan(own)].mean() for own in data.labels.T]
        self._equations = [NormalEquations.of(np.zeros((0, ELEMENTS)), np.zeros(0))] * targets
        measures = []
        cell_sizes = []
        for rows, graphs in data.in_order():
            atoms = graphs.element_counts()
            cell_sizes.append(atoms.sum(axis=1))
            measures.append(measure(graphs).astype(np.float32))
            self._add(atoms / cell_sizes[-1][:, None], data.labels[rows])
        self._cell_sizes = np.concatenate(cell_sizes)
        self.domain = Domain.fit(np.concatenate(measures).astype(float))

    def _add(self, fractions: np.ndarray, labels: np.ndarray) -> None:
        self._crystals_with += np.count_nonzero(fractions, axis=0)
        self._crystals_by_anion += np.bincount(leading_anions(fractions), minlength=len(ANIONS))
        of_elements = labels[np.count_nonzero(fractions, axis=1) == 1]
        self._lowest_of_elements = np.fmin.reduce([self._lowest_of_elements, *of_elements])
        for column, own_labels in enumerate(labels.T):
            is_known = ~np.isnan(own_labels)
            labelled = fractions[is_known]
            self._labelled_with[column] += np.count_nonzero(labelled, axis=0)
            centred = own_labels[is_known] - self._means[column]
            self._equations[column] += NormalEquations.of(labelled, centred)

    def elements(self, column: int | None = None) -> dict[str, int]:
        """How many crystals have each element: of those with this label, or of all."""
        counts = self._crystals_with if column is None else self._labelled_with[column]
        return {SYMBOLS[number]: int(counts[number]) for number in np.flatnonzero(counts)}

    def rare_anions(self) -> list[str]:
        """Those of `ANIONS` that hardly any crystal has as its leading one."""
        return [ANIONS[i] for i in np.flatnonzero(self._crystals_by_anion < _FEWEST_WITH_ANION)]

    def is_mostly_offsets(self, column: int) -> bool:
        """Whether a constant for each element explains nearly all of it, as of a total energy."""
        return self._offsets(column).spread < _MOSTLY_OFFSETS * np.nanstd(self._labels[:, column])

    def _offsets(self, column: int) -> LinearFit:
        """Of the label, less its mean, to the elements' fractions."""
        return self._equations[column].solve()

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
        spread = np.nanstd(self._labels[:, column])
        if with_offsets and target.by_site:
            fit = self._offsets(column)
            offsets = fit.slopes
            spread = fit.spread
        scale = float(spread) or 1.0
        return replace(target, mean=float(self._means[column]), scale=scale), offsets / scale

    def notes(self, column: int, target: Target) -> list[str]:
        """What looks wrong with a label, such as a total for the cell in place of a mean."""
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
        is_very_low = np.mean(labels < _LOWEST_ENERGY.get(target.name, -np.inf)) > _MOST_OUTLIERS
        if target.by_site and self.is_mostly_offsets(column):
            if not self._offsets(column).is_determined:
                return [
                    f"{target.name} is mostly a constant for each element, and these crystals do "
                    "not fix every one. It will be far off for other stoichiometries than theirs"
                ]
            is_very_low &= target.name == FORMATION  # another code's totals can be far lower
        if is_very_low:
            return [
                f"{target.name} reaches {labels.min():.3g} eV/atom, while on the Materials "
                f"Project's scale no crystal is below {_LOWEST_ENERGY[target.name]:g}. {way_out}"
            ]
        is_unbounded = target.low is None and not target.log10 and target.name not in PROPERTIES
        if is_unbounded and 0 < _WIDE_RATIO * labels.min() < labels.max():
            return [
                f"{target.name} is always positive and varies widely. To keep its intervals above "
                f'0, put logarithmic = ["{target.name}"] or positive = [...] in a --config'
            ]
        return []
