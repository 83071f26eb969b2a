"""`--results`: finished calculations join the hull, replace predictions, and correct the rest."""

import os
import zlib
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.energies.calculations import Calculations
from ase_cgcnn.energies.offsets import sample_rows
from ase_cgcnn.energies.sources import CALCULATED, PREDICTED, EnergyScale
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import EncodedCrystals, encode_crystals
from ase_cgcnn.io.inputs import Inputs
from ase_cgcnn.models.predict import Predictor, formation_interval
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.models.registry import Model
from ase_cgcnn.results.calculated import scale_of
from ase_cgcnn.results.learning import KernelInputs, LearnedErrors
from ase_cgcnn.results.lookup import ResultIndex, starting_crystal
from ase_cgcnn.results.replace import with_formation_energies
from ase_cgcnn.stability.files import read_calculations
from ase_cgcnn.stability.references import HullChoice, References
from ase_cgcnn.stability.scales import Use

_MOST_LEARNED = 1500  # results; the time grows with the cube of their number
_ABSURD_ERROR = 1.0  # eV/atom; such a result is on another scale, or failed, and teaches nothing


@dataclass(frozen=True)
class Results:
    """R calculations on the model's scale. They are read once, and pickled for the workers."""

    references: References
    sources: np.ndarray  # (R,) for the column `energy_source`
    index: ResultIndex
    learned: LearnedErrors | None
    notes: list[str]
    checksum: int  # changes when the results do


def result_sources(results: Inputs) -> list[Inputs]:
    """What a user gave as `results`: each path by itself, and all the objects together."""
    if results is None:
        return []
    if isinstance(results, int | float):
        raise CGCNNError(f"results is {results!r}. Give paths, or calculated crystals.")
    if not isinstance(results, list | tuple):
        return [results]
    paths = [given for given in results if isinstance(given, str | os.PathLike)]
    objects = [given for given in results if not isinstance(given, str | os.PathLike)]
    return [*paths, objects] if objects else paths


def read_results(
    sources: list[Inputs], model: Model, device: str, energy_scale: EnergyScale
) -> Results:
    """Read the calculations, and learn from how the model did on them.

    Args:
        sources: At least one, as `result_sources` gives them.
        model: It must give the formation energy.
        device: Where it runs.
        energy_scale: What the calculations are on.

    Raises:
        CGCNNError: If a source cannot be read, or holds no finished calculation.
    """
    scale = scale_of(model, device, energy_scale, "--results")
    read = [read_calculations(source, as_results=True) for source in sources]
    given = Calculations.join([calculations for calculations, _ in read])
    calculations, scale_notes = scale.converted("--results", given, Use.RESULTS)
    notes = [note for _, own_notes in read for note in own_notes] + scale_notes

    starts = {row: starting_crystal(final) for row, final in calculations.structures.items()}
    index, superseded = _indexed(calculations, starts)
    learned = None
    if rows := [row for row in starts if row not in superseded]:
        crystals = Crystals.of([starts[row] for row in rows])
        own = calculations.take(np.array(rows))
        learned, note = _learn(Predictor(model, device), crystals, own)
        notes.append(f"{note}, after the fit to them" if energy_scale == "fit" else note)
    if formulas := len(calculations) - len(starts):
        notes.append(
            f"--results: {formulas:,} have no structure, so they only join the hull. Give "
            "structures, and they will replace and correct predictions too"
        )

    energies = calculations.energies.copy()
    energies[list(superseded)] = np.nan  # which no hull takes
    checksum = zlib.crc32(np.round(energies, 6).tobytes())
    for row, start in starts.items():
        checksum = zlib.crc32(start.positions.tobytes() + ascii((row, start.id)).encode(), checksum)
    checksum = zlib.crc32(calculations.compositions.keys().tobytes(), checksum)
    references = References(calculations.compositions, energies, calculations.half_widths)
    return Results(references, calculations.sources, index, learned, notes, checksum)


def _indexed(
    calculations: Calculations, starts: dict[int, Crystal]
) -> tuple[ResultIndex, set[int]]:
    """The index, and the rows left out of it: a potential's, where DFT has the same crystal."""
    index = ResultIndex()
    finals = calculations.structures
    lowest_first = sorted(starts, key=calculations.energies.__getitem__)
    of_potentials = [row for row in lowest_first if calculations.sources[row] != CALCULATED]
    for row in lowest_first:
        if calculations.sources[row] == CALCULATED:
            index.add(row, finals[row], starts[row])
    superseded = {row for row in of_potentials if index.find(finals[row]) is not None}
    for row in of_potentials:
        if row not in superseded:
            index.add(row, finals[row], starts[row])
    return index, superseded


def _learn(
    predictor: Predictor, starts: Crystals, calculations: Calculations
) -> tuple[LearnedErrors | None, str]:
    """From the N crystals that the calculations started as. The note says how far off we were."""
    sample = sample_rows(calculations.compositions, _MOST_LEARNED)
    calculations = calculations.take(sample)
    encoded = encode_crystals(starts.take(sample), predictor.model.graph)
    predictions = predictor.properties(encoded)
    predicted = formation_interval(predictions)
    shifts = calculations.energies - predicted.energy
    note = _accuracy(len(starts), shifts, predicted.error)
    rows = np.flatnonzero(np.abs(shifts) < _ABSURD_ERROR)
    if not len(rows):
        return None, note
    described = _described(predictor, encoded, predictions, rows)
    own_half_widths = calculations.half_widths[rows]
    return LearnedErrors.fit(described, shifts[rows], predicted.error[rows], own_half_widths), note


def _accuracy(count: int, shifts: np.ndarray, half_widths: np.ndarray) -> str:
    is_predicted = np.isfinite(shifts)
    shifts = shifts[is_predicted]
    half_widths = half_widths[is_predicted]
    text = f"--results: {count:,} calculated crystals were used"
    if len(shifts):
        text += (
            f". The predictions for them were off by {np.abs(shifts).mean():.3f} eV/atom on "
            f"average, and too {'low' if shifts.mean() > 0 else 'high'} by {abs(shifts.mean()):.3f}"
        )
    if half_widths.any():
        text += f"; the 90% interval held for {np.mean(np.abs(shifts) <= half_widths):.0%}"
    return text


def _described(
    predictor: Predictor, encoded: EncodedCrystals, predictions: Predictions, rows: np.ndarray
) -> KernelInputs:
    encoded = predictor.check(encoded)
    embeddings = encoded.crystal_means(predictor.atom_features(encoded.graphs))
    return KernelInputs.of(predictions.compositions[rows], embeddings[rows])


class PredictorWithResults(Predictor):
    """A `Predictor` whose formation energies and hull follow a user's results."""

    def __init__(
        self,
        model: Model,
        device: str,
        hull: HullChoice,
        energy_scale: EnergyScale,
        results: Results,
    ) -> None:
        super().__init__(model, device, hull, energy_scale)
        self._results = results
        self._formulas = results.references.compositions.keys()
        if self.stability:
            self.stability = self.stability.with_results(results.references)

    @property
    def notes(self) -> list[str]:
        return super().notes + self._results.notes

    def predict_encoded(self, encoded: EncodedCrystals) -> Predictions:
        return self.with_stability(self._with_results(encoded, self.properties(encoded)))

    def _with_results(self, encoded: EncodedCrystals, predictions: Predictions) -> Predictions:
        results = self._results
        predicted = formation_interval(predictions)
        energies = np.full(len(predictions), np.nan)
        half_widths = predicted.error.copy()
        sources = np.full(len(predictions), PREDICTED, object)

        rows = np.flatnonzero(np.isfinite(predicted.energy))
        compositions = Compositions.of_table(predictions.compositions[rows])
        compounds = rows[compositions.sizes > 1]  # an element's ground state stays at 0
        if results.learned and len(compounds):
            shifts = results.learned(_described(self, encoded, predictions, compounds))
            energies[compounds] = np.where(shifts, predicted.energy[compounds] + shifts, np.nan)

        for row in rows[np.isin(compositions.keys(), self._formulas)].tolist():
            crystal = predictions.crystals[row]
            result = results.index.find(crystal) if isinstance(crystal, Crystal) else None
            if result is not None:
                energies[row] = results.references.energies[result]
                half_widths[row] = results.references.errors[result]
                sources[row] = results.sources[result]
        return with_formation_energies(predictions, energies, half_widths, sources.tolist())
