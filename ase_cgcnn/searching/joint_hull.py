"""The work on one task of a search: predict its systems, and set them against the joint hull.

The joint hull is that of the references and all the candidates together.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.properties import FORMATION, VOLUME
from ase_cgcnn.screening.job import at_predicted_volume
from ase_cgcnn.searching.candidates import Candidate, Space, System, better_polymorphs
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.stability import Stability

JOINT_HULL = "energy_above_joint_hull"
PRIORITY = "priority"  # the default order, smallest first; it is not written
# The height above the joint hull if no candidate gained from spare anions. The order goes by it.
_FAIR_HEIGHT = "fair height"

# In eV/atom, added to the priority for each better polymorph of the same formula.
_POLYMORPH_PENALTY = 0.1
# In eV/atom, added for each factor e by which a candidate is less likely than its system's first.
_UNLIKELY_PENALTY = 0.015
_SUBSYSTEM_PENALTY = 1000.0  # eV/atom: what the user asked for comes before all the rest
_RESCALINGS = 2  # of a cell to its predicted volume, which itself depends a little on the cell
_ON_HULL = 1e-9  # eV/atom; rounding
_TASK_SIZE = 1000  # candidates: a fraction of a second's work
_MOST_SYSTEMS_KEPT = 50_000  # whose phases on the hull a process remembers; this bounds its memory


class Phase(NamedTuple):
    """A candidate on the joint hull."""

    composition: dict[int, float]
    energy: float  # of formation, in eV/atom
    gain: float  # from spare anions, in eV/atom


def tasks_of(space: Space) -> Iterator[list[System]]:
    """Whole systems, in lists that are worth sending to a worker."""
    task = []
    size = 0
    for system in space.systems():
        task.append(system)
        size += space.count(system)
        if size >= _TASK_SIZE:
            yield task
            task = []
            size = 0
    if task:
        yield task


@dataclass
class CandidatePredictor:
    """Predicts the candidates of a task, and adds the columns of a search.

    A system's joint hull rests on its subsystems, which may belong to another task. They are then
    predicted here again, so no task waits for another and a search can resume at any of them.
    """

    space: Space
    # The candidates on the joint hull, for the systems that this process has seen.
    _on_hull: dict[System, list[Phase]] = field(default_factory=dict)

    def __call__(self, predictor: Predictor, systems: list[System]) -> Predictions:
        competes = FORMATION in predictor.columns
        if len(self._on_hull) > _MOST_SYSTEMS_KEPT:
            self._on_hull.clear()
        by_system = {system: self.space.candidates(system) for system in systems}
        listed = [candidate for candidates in by_system.values() for candidate in candidates]
        rivals: list[Phase] = []
        if competes:
            parts = dict.fromkeys(part for s in systems for part in self.space.subsystems(s))
            for part in parts:
                if part in self._on_hull:
                    rivals += self._on_hull[part]
                elif part not in by_system:
                    by_system[part] = self.space.candidates(part)

        crystals = [each.crystal for candidates in by_system.values() for each in candidates]
        predictions = predictor.predict(_at_own_volume(predictor, Crystals.of(crystals)))
        if competes:
            self._add_joint_hull(predictions, rivals, predictor.stability, by_system)
        if len(listed) < len(predictions):
            predictions = predictions.take(np.arange(len(listed)))
        _describe(predictions, listed)
        return predictions

    def _add_joint_hull(
        self,
        predictions: Predictions,
        rivals: list[Phase],
        stability: Stability | None,
        systems: Iterable[System],
    ) -> None:
        """Add the height above the joint hull, and remember who is on it."""
        compositions = Compositions.of_table(predictions.compositions)
        energies = predictions.columns[FORMATION]
        gains = np.zeros(len(energies))
        known = []
        if stability:
            rows = np.flatnonzero(np.isfinite(energies))
            gains[rows] = stability.spare_anion_gains(predictions.crystals, rows)
            known.append(stability.hull.within(set(compositions.numbers.tolist())))
        of_rivals = Compositions.of_dicts(rival.composition for rival in rivals)
        rival_energies = np.array([rival.energy for rival in rivals])
        rival_gains = np.array([rival.gain for rival in rivals])

        heights = _heights(compositions, energies, [*known, References(of_rivals, rival_energies)])
        fair = heights
        if gains.any() or rival_gains.any():
            others = [*known, References(of_rivals, rival_energies + rival_gains)]
            fair = _heights(compositions, energies + gains, others)
        predictions.columns[JOINT_HULL] = heights
        predictions.columns[_FAIR_HEIGHT] = fair

        on_hull: dict[System, list[Phase]] = {system: [] for system in systems}
        for row in np.flatnonzero((heights == 0) | (fair == 0)).tolist():
            composition = compositions[row]
            on_hull[tuple(composition)].append(Phase(composition, energies[row], gains[row]))
        self._on_hull |= on_hull


def _heights(
    compositions: Compositions, energies: np.ndarray, others: list[References]
) -> np.ndarray:
    """(C,) above the hull of these candidates and some other compounds, in eV/atom."""
    hull = Hull(References.join([References(compositions, energies), *others]))
    # A hull holds the elements at 0, so only the second term lets an element's forms compete.
    floor = np.fmin(hull.energies(compositions), _lowest_of_formula(compositions, energies))
    heights = energies - floor
    heights[heights < _ON_HULL] = 0
    return heights


def _at_own_volume(predictor: Predictor, crystals: Crystals) -> Crystals:
    """Scaled before the prediction that is listed, so that the written cell gives that again."""
    if VOLUME in predictor.columns:
        for _ in range(_RESCALINGS):
            properties = predictor.properties(encode_crystals(crystals, predictor.model.graph))
            crystals = at_predicted_volume(properties).crystals
    return crystals


def _lowest_of_formula(compositions: Compositions, energies: np.ndarray) -> np.ndarray:
    _, formulas = np.unique(compositions.keys(), return_inverse=True)
    lowest = np.full(len(energies), np.inf)
    np.fmin.at(lowest, formulas, energies)
    return lowest[formulas]


def _describe(predictions: Predictions, candidates: list[Candidate]) -> None:
    """Add where each row came from, and its priority."""
    columns = predictions.columns
    columns["prototype"] = np.array([each.prototype for each in candidates], object)
    columns["structure_type"] = np.array([c.structure_type or None for c in candidates], object)
    columns["space_group"] = np.array([each.space_group for each in candidates], object)
    priority = -_UNLIKELY_PENALTY * np.array([each.log_likelihood for each in candidates])
    if f"{FORMATION}_high" in columns:
        # The upper end of the interval counts, as the lowest of many uncertain energies is too low.
        priority += columns[f"{FORMATION}_high"] - columns[FORMATION]
    if JOINT_HULL in columns:
        priority += columns.pop(_FAIR_HEIGHT)
        formulas = Compositions.of_table(predictions.compositions).keys()
        priority += _POLYMORPH_PENALTY * better_polymorphs(formulas, priority)
    is_named = [each.is_named for each in candidates]
    columns[PRIORITY] = priority + np.where(is_named, 0, _SUBSYSTEM_PENALTY)
