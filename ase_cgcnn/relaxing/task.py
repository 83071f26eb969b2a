"""The work of `relax` on one task: predict the volume, relax, and predict again."""

import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.energies.calculations import Calculations
from ase_cgcnn.energies.sources import UNCONVERGED
from ase_cgcnn.energies.stated import TOTALS, StatedEnergy
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import INPUT_PREFIX, Predictions
from ase_cgcnn.properties import VOLUME
from ase_cgcnn.relaxing.optimiser import relax_atoms
from ase_cgcnn.relaxing.potentials import Potential
from ase_cgcnn.results.calculated import CalculatedEnergies
from ase_cgcnn.stability.stability import ABOVE_HULL

RANK = "height without spare anions"  # a column that orders the rows, and is not written
# Labels that would pass for the relaxed crystal's, and that no column of the results replaces.
_OF_THE_START = {
    "energy",
    "free_energy",
    "energy_above_joint_hull",
    "space_group",
    "space_group_symbol",
}


class Relaxed(NamedTuple):
    """C crystals at their minima, or with their errors."""

    crystals: Crystals
    totals: np.ndarray  # (C,) eV for each cell; NaN with an error


@dataclass(frozen=True)
class Relaxer:
    """`relax` describes the fields."""

    potential: Potential
    fmax: float
    steps: int
    energies: CalculatedEnergies = field(default_factory=CalculatedEnergies)
    # By `task_key`, the tasks that were relaxed ahead of the run, to fit the energy scale.
    done: dict[bytes, Relaxed] = field(default_factory=dict)

    def __call__(self, predictor: Predictor, crystals: Crystals) -> Predictions:
        """The rows of these crystals once relaxed, with the potential's formation energies."""
        relaxed = self.done.get(task_key(crystals)) or self.relaxed(predictor, crystals)
        encoded = encode_crystals(relaxed.crystals, predictor.model.graph)
        predictions = self.energies.predict(predictor, encoded, *self.calculations(relaxed))
        if predictor.stability:
            heights = predictions.columns[ABOVE_HULL].copy()
            rows = np.flatnonzero(np.isfinite(heights))
            heights[rows] += predictor.stability.spare_anion_gains(predictions.crystals, rows)
            predictions.columns[RANK] = heights
        return _with_own_volumes(predictions)

    def calculations(self, relaxed: Relaxed) -> tuple[Calculations, np.ndarray]:
        """The crystals that were relaxed, with their total energies, and their rows."""
        rows = np.flatnonzero(np.isfinite(relaxed.totals))
        totals = relaxed.totals[rows] / relaxed.crystals.site_count[rows]
        potential = self.potential
        stated = [
            StatedEnergy(each, TOTALS, potential.name, potential.half_width) for each in totals
        ]
        crystals = [each for each in relaxed.crystals.take(rows) if isinstance(each, Crystal)]
        return Calculations.of_crystals(crystals, stated), rows

    def relaxed(self, predictor: Predictor, crystals: Crystals) -> Relaxed:
        """Each starts from its predicted volume, if the model gives one."""
        predictions = predictor.properties(encode_crystals(crystals, predictor.model.graph))
        volumes = predictions.columns.get(VOLUME, np.full(len(crystals), np.nan))
        results = []
        totals = np.full(len(crystals), np.nan)
        for row, crystal in enumerate(predictions.crystals):
            if isinstance(crystal, Crystal):
                crystal, totals[row] = self._relaxed_crystal(crystal, volumes[row])
            results.append(crystal)
        return Relaxed(Crystals.of(results), totals)

    def _relaxed_crystal(self, crystal: Crystal, volume: float) -> tuple[Crystal | Failure, float]:
        def failure(cause: object) -> tuple[Failure, float]:
            return Failure.of(crystal.id, crystal.source, cause), np.nan

        if crystal.occupancies:
            return failure("has partly occupied sites. Give the potential an ordered cell.")
        atoms = to_atoms(crystal)
        if np.isfinite(volume):
            factor = np.cbrt(volume * len(atoms) / atoms.get_volume())
            atoms.set_cell(atoms.cell * factor, scale_atoms=True, apply_constraint=False)
        atoms.calc = self.potential.calculator()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a potential's, once for every step
                relaxation = relax_atoms(atoms, self.fmax, self.steps)
        except CGCNNError as error:
            return failure(error)
        except Exception as error:  # another package's, of any type
            return failure(
                f"the potential {self.potential.name} failed ({type(error).__name__}: {error}). "
                "Check that it knows these elements, and gives forces and stress."
            )
        relaxed = replace(
            crystal,
            cell=atoms.cell.array,
            positions=atoms.positions,
            labels={_name_after(name): value for name, value in crystal.labels.items()},
            written={_name_after(name): text for name, text in crystal.written.items()},
            calculation=None,
        )
        if relaxation.force >= self.fmax:
            advice = "so its energy is too high: raise --steps"
            relaxed.warnings.append(f"{UNCONVERGED} {self.steps} steps, {advice}")
        return relaxed, relaxation.energy


def task_key(crystals: Crystals) -> bytes:
    """Equal for the same inputs."""
    arrays = (crystals.numbers, crystals.positions, crystals.cells)
    names = ascii((crystals.ids, crystals.sources, crystals.labels))
    return names.encode() + b"".join(array.tobytes() for array in arrays)


def _name_after(label: str) -> str:
    """What a label is called once its crystal is relaxed."""
    return INPUT_PREFIX + label if label in _OF_THE_START else label


def _with_own_volumes(predictions: Predictions) -> Predictions:
    """The relaxed cells' volumes in place of the predicted ones, and with no interval."""
    if VOLUME not in predictions.columns:
        return predictions
    crystals = predictions.crystals
    is_relaxed = np.isfinite(predictions.columns[VOLUME])
    atoms = np.where(is_relaxed, crystals.site_count, np.nan)
    own = {VOLUME: np.abs(np.linalg.det(crystals.cells)) / atoms}
    for end in {f"{VOLUME}_low", f"{VOLUME}_high"} & predictions.columns.keys():
        own[end] = np.full(len(crystals), np.nan)
    return replace(predictions, columns=predictions.columns | own)
