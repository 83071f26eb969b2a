"""`--calculated`: each input's own energy in place of the predicted one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals, with_warnings
from ase_cgcnn.energies.calculations import Calculations, Conversion, calculations_among
from ase_cgcnn.energies.offsets import MOST_FITTED, sample_rows
from ase_cgcnn.energies.sources import USE_FIT, EnergyScale
from ase_cgcnn.energies.stated import CONVERTED
from ase_cgcnn.graph.encode import EncodedCrystals
from ase_cgcnn.models.predict import Predictor, formation_interval, model_scale
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.models.registry import Model
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.results.replace import with_formation_energies
from ase_cgcnn.stability.scales import REFUTED, Scale

_FAR_OFF = f"the energy is far from the prediction, and may be on another scale. {USE_FIT}"


@dataclass(frozen=True)
class CalculatedEnergies:
    """Predicts for crystals that bring their own energy. It pickles, for a screening's workers."""

    conversion: Conversion = field(default_factory=Conversion)
    energy_scale: EnergyScale = "auto"

    def __call__(self, predictor: Predictor, encoded: EncodedCrystals) -> Predictions:
        """With the energies that the crystals state. One that states none gets an error."""
        given, rows, causes = calculations_among(encoded.crystals)
        return self.predict(predictor, encoded.refusing(causes), given, rows)

    def predict(
        self, predictor: Predictor, encoded: EncodedCrystals, given: Calculations, rows: np.ndarray
    ) -> Predictions:
        """Every column for C crystals, of which those at the (N,) `rows` have `given` energies."""
        own = self.conversion(given)
        failures = dict.fromkeys(rows[np.isnan(own.energies)].tolist(), self.conversion.failure)
        predictions = predictor.properties(encoded.refusing(failures))

        of_scale = self._far_off(own, predictions, rows) | self.conversion.warnings(given)
        by_row = {int(rows[i]): text for i, text in of_scale.items()}
        added = [(row, text) for row, text in by_row.items() if row not in predictions.errors]
        warnings = with_warnings(predictions.warnings, added)

        energies = np.full(len(predictions), np.nan)
        half_widths = np.zeros(len(predictions))
        sources = np.full(len(predictions), "", object)
        energies[rows] = own.energies
        half_widths[rows] = own.half_widths
        sources[rows] = own.sources
        predictions = with_formation_energies(predictions, energies, half_widths, sources.tolist())
        return predictor.with_stability(replace(predictions, warnings=warnings))

    def _far_off(
        self, own: Calculations, predictions: Predictions, rows: np.ndarray
    ) -> dict[int, str]:
        """Warnings by index, where no error of the model's would explain the difference."""
        if self.energy_scale != "auto":
            return {}
        predicted = formation_interval(predictions).take(rows)
        is_far = np.abs(own.energies - predicted.energy) > REFUTED + 2 * predicted.error
        far = np.flatnonzero(is_far & (own.kinds != CONVERTED))
        return dict.fromkeys(far.tolist(), _FAR_OFF)


def scale_of(model: Model, device: str, energy_scale: EnergyScale, option: str) -> Scale:
    """The model's energy scale. Raises `CGCNNError`, naming the `option`, if it has none."""
    model.require(FORMATION, option, given_by="formation")
    return model_scale(model.origins[FORMATION].checkpoint, device, energy_scale)


def stated_conversion(scale: Scale, chunks: Iterable[Crystals]) -> Conversion:
    """For the energies that these crystals state. They are read only for a fit."""
    if scale.choice != "fit":
        return scale.conversion(None)
    calculated = (chunk.take(calculations_among(chunk)[1]) for chunk in chunks)
    return scale.conversion(calculations_among(sample_of(calculated))[0])


def sample_of(chunks: Iterable[Crystals], size: int = MOST_FITTED) -> Crystals:
    """`size` usable crystals drawn at random, and a few more so that every element has some."""
    crystals = Crystals.join(list(chunks))
    rows = np.flatnonzero(crystals.site_count > 0)
    compositions = Compositions.of_sites(crystals.numbers, crystals.site_count[rows])
    return crystals.take(rows[sample_rows(compositions, size)])
