"""Many calculated energies, and their one way to formation energies on a model's scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals, joined, taken
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.energies.corrections import Correction
from ase_cgcnn.energies.mp2020 import formation_energy
from ase_cgcnn.energies.offsets import Offsets, fit_offsets
from ase_cgcnn.energies.settings import differing_settings
from ase_cgcnn.energies.sources import USE_FIT
from ase_cgcnn.energies.stated import CONVERTED, TOTALS, StatedEnergy, stated_energy
from ase_cgcnn.errors import CGCNNError


@dataclass
class Calculations:
    """N compounds, each with the fields of its `StatedEnergy`."""

    compositions: Compositions
    energies: np.ndarray  # (N,) eV/atom
    kinds: np.ndarray  # (N,) str
    sources: np.ndarray  # (N,) str
    half_widths: np.ndarray  # (N,) eV/atom
    structures: dict[int, Crystal] = field(default_factory=dict)  # by row; a table has none

    @classmethod
    def of(
        cls,
        compositions: Compositions,
        stated: Sequence[StatedEnergy],
        structures: Mapping[int, Crystal] | None = None,
    ) -> "Calculations":
        return cls(
            compositions,
            np.array([each.value for each in stated], np.float64),
            np.array([each.kind for each in stated], object),
            np.array([each.source for each in stated], object),
            np.array([each.half_width for each in stated], np.float64),
            dict(structures or {}),
        )

    @classmethod
    def of_crystals(
        cls, crystals: Sequence[Crystal], stated: Sequence[StatedEnergy]
    ) -> "Calculations":
        compositions = Compositions.of_dicts(crystal.composition() for crystal in crystals)
        return cls.of(compositions, stated, dict(enumerate(crystals)))

    @classmethod
    def join(cls, parts: Sequence["Calculations"]) -> "Calculations":
        return cls(
            Compositions.join([part.compositions for part in parts]),
            np.concatenate([part.energies for part in parts]),
            np.concatenate([part.kinds for part in parts]),
            np.concatenate([part.sources for part in parts]),
            np.concatenate([part.half_widths for part in parts]),
            joined([part.structures for part in parts], list(map(len, parts))),
        )

    def __len__(self) -> int:
        return len(self.energies)

    def take(self, rows: np.ndarray) -> "Calculations":
        return Calculations(
            self.compositions.take(rows),
            self.energies[rows],
            self.kinds[rows],
            self.sources[rows],
            self.half_widths[rows],
            taken(self.structures, rows.tolist()),
        )

    def rows_by_kind(self) -> dict[str, np.ndarray]:
        """The rows of each kind that has still to be brought to the model's scale."""
        kinds = dict.fromkeys(self.kinds.tolist())
        return {kind: np.flatnonzero(self.kinds == kind) for kind in kinds if kind != CONVERTED}


def calculations_among(crystals: Crystals) -> tuple[Calculations, np.ndarray, dict[int, str]]:
    """The crystals that are finished calculations, their rows, and by row why another is none."""
    usable = {}
    stated = []
    causes = {}
    for row, crystal in enumerate(crystals):
        if isinstance(crystal, Crystal):
            try:
                stated.append(stated_energy(crystal))
                usable[row] = crystal
            except CGCNNError as error:
                causes[row] = str(error)
    calculations = Calculations.of_crystals(list(usable.values()), stated)
    return calculations, np.array(list(usable), np.int64), causes


@dataclass(frozen=True)
class Conversion:
    """From stated energies to formation energies on a model's scale. It pickles.

    Attributes:
        offsets: By kind of energy, under `--energy-scale fit`. Without them, totals get the
            Materials Project's corrections and elements, and formation energies stay as they are.
        to_model: What such totals then need if the model is not on today's scale.
        corrected: Whether the totals hold the corrections already, as CHGNet's do.
    """

    offsets: Mapping[str, Offsets] | None = None
    to_model: Correction | None = None
    corrected: bool = False

    @classmethod
    def fit(
        cls, calculations: Calculations, predicted: np.ndarray, half_widths: np.ndarray
    ) -> "Conversion":
        """From the model's (N,) formation energies and half widths, with NaN where it has none."""
        offsets = {}
        for kind, rows in calculations.rows_by_kind().items():
            rows = rows[np.isfinite(predicted[rows])]
            if len(rows):
                offsets[kind] = fit_offsets(
                    calculations.compositions.take(rows),
                    calculations.energies[rows],
                    predicted[rows],
                    half_widths[rows],
                    are_totals=kind.startswith(TOTALS),
                )
        return cls(offsets)

    @property
    def notes(self) -> list[str]:
        """How good each fit is."""
        return [f"for the {kind}, {fit.quality}" for kind, fit in (self.offsets or {}).items()]

    @property
    def failure(self) -> str:
        """Why an energy could not be converted."""
        if self.offsets is None:
            return f"has an element whose energy the Materials Project lacks. {USE_FIT}."
        return "has elements whose offsets could not be fitted. Add more crystals of them."

    def __call__(self, calculations: Calculations) -> Calculations:
        """With formation energies, which are NaN for a `failure`. `kinds` stays as it was."""
        energies = calculations.energies.copy()
        half_widths = calculations.half_widths.copy()
        for kind, rows in calculations.rows_by_kind().items():
            own = calculations.take(rows)
            if self.offsets is None:
                if kind.startswith(TOTALS):
                    energies[rows] = self._from_totals(own)
            elif kind in self.offsets:
                shifts, of_fit = self.offsets[kind](own.compositions)
                energies[rows] += shifts
                half_widths[rows] = np.hypot(half_widths[rows], of_fit)
            else:
                energies[rows] = np.nan
        return replace(calculations, energies=energies, half_widths=half_widths)

    def warnings(self, calculations: Calculations) -> dict[int, str]:
        """By row, for a run that is taken to have the Materials Project's settings and has not."""
        if self.offsets is not None:
            return {}
        warnings = {}
        for row, crystal in calculations.structures.items():
            if crystal.calculation and calculations.kinds[row].startswith(TOTALS):
                symbols = [SYMBOLS[number] for number in crystal.composition()]
                if differences := "; ".join(differing_settings(crystal.calculation, symbols)):
                    warnings[row] = (
                        f"not the Materials Project's settings ({differences}), so the formation "
                        f"energy is off. {USE_FIT}"
                    )
        return warnings

    def _from_totals(self, totals: Calculations) -> np.ndarray:
        energies = np.zeros(len(totals))
        for row, composition in enumerate(totals.compositions):
            structure = totals.structures.get(row)
            total = totals.energies[row]
            energies[row] = formation_energy(composition, total, structure, self.corrected)
        if self.to_model:
            energies += self.to_model(totals.compositions) * (totals.compositions.sizes > 1)
        return energies
