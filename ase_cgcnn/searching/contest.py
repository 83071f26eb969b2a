"""The work on one task of a search: predict its systems, and let their candidates compete."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.searching.candidates import Candidate, Space, System
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References

JOINT_HULL = "energy_above_joint_hull"
PRIORITY = "priority"  # the default order, smallest first; it is not written

# In eV/atom, added to the priority for each lower polymorph of the same formula.
_POLYMORPH_PENALTY = 0.1
# In eV/atom, added for each factor e by which a candidate is less likely than its system's first.
_UNLIKELY_PENALTY = 0.01
# Times the half width of the energy's interval: the lowest of many doubtful energies is too low.
_DOUBT_PENALTY = 0.5
_SUBSYSTEM_PENALTY = 0.05  # eV/atom, added where the user did not ask for the system itself
_ON_HULL = 1e-9  # eV/atom; rounding
_TASK_SIZE = 1000  # candidates: a fraction of a second's work
_MOST_SYSTEMS_KEPT = 50_000  # whose winners a process remembers; this bounds its memory

Winner = tuple[dict[int, float], float]  # a composition and its formation energy


def tasks_of(space: Space, systems: Iterable[System]) -> Iterator[list[System]]:
    """Whole systems, in lists that are worth sending to a worker."""
    task = []
    size = 0
    for system in systems:
        task.append(system)
        size += space.count(system)
        if size >= _TASK_SIZE:
            yield task
            task = []
            size = 0
    if task:
        yield task


@dataclass
class Contest:
    """Gives the rows of a task.

    A system's joint hull rests on its subsystems, which may belong to another task. They are then
    predicted here again, so no task waits for another and a search can resume at any of them.
    """

    space: Space
    # The candidates on the joint hull, for the systems that this process has seen.
    _winners: dict[System, list[Winner]] = field(default_factory=dict)

    def __call__(self, predictor: Predictor, systems: list[System]) -> Predictions:
        competes = FORMATION in predictor.columns
        if len(self._winners) > _MOST_SYSTEMS_KEPT:
            self._winners.clear()
        by_system = {system: self.space.candidates(system) for system in systems}
        listed = [candidate for candidates in by_system.values() for candidate in candidates]
        rivals: list[Winner] = []
        if competes:
            parts = dict.fromkeys(part for s in systems for part in self.space.subsystems(s))
            for part in parts:
                if part in self._winners:
                    rivals += self._winners[part]
                elif part not in by_system:
                    by_system[part] = self.space.candidates(part)

        crystals = [each.crystal for candidates in by_system.values() for each in candidates]
        predictions = predictor.predict(Crystals.of(crystals))
        if competes:
            references = predictor.stability.hull if predictor.stability else None
            self._compete(predictions, rivals, references, by_system)
        if len(listed) < len(predictions):
            predictions = predictions.take(np.arange(len(listed)))
        is_named = [self.space.is_named(s) for s in systems for _ in by_system[s]]
        _describe(predictions, listed, np.array(is_named))
        return predictions

    def _compete(
        self,
        predictions: Predictions,
        rivals: list[Winner],
        hull: Hull | None,
        systems: Iterable[System],
    ) -> None:
        """Add `known` and the height above the joint hull, and remember who is on it."""
        compositions = Compositions.of_table(predictions.compositions)
        energies = predictions.columns[FORMATION]
        phases = [
            References(compositions, energies),
            References(
                Compositions.of_dicts(composition for composition, _ in rivals),
                np.array([energy for _, energy in rivals]),
            ),
        ]
        if hull:
            phases.append(hull.within(set(compositions.numbers.tolist())))
        # A hull holds the elements at 0, so only the second term lets an element's forms compete.
        floor = np.fmin(
            Hull(References.join(phases)).energies(compositions),
            _lowest_of_formula(compositions, energies),
        )
        heights = energies - floor
        heights[heights < _ON_HULL] = 0
        predictions.columns[JOINT_HULL] = heights
        known = hull.known(compositions) if hull else compositions.sizes == 1
        predictions.columns["known"] = known.astype(object)

        winners: dict[System, list[Winner]] = {system: [] for system in systems}
        for row in np.flatnonzero(heights == 0).tolist():
            composition = compositions[row]
            winners[tuple(composition)].append((composition, energies[row]))
        self._winners |= winners


def _lowest_of_formula(compositions: Compositions, energies: np.ndarray) -> np.ndarray:
    _, formulas = np.unique(compositions.keys(), return_inverse=True)
    lowest = np.full(len(energies), np.inf)
    np.fmin.at(lowest, formulas, energies)
    return lowest[formulas]


def _describe(predictions: Predictions, candidates: list[Candidate], is_named: np.ndarray) -> None:
    """Add where each row came from, and its priority."""
    columns = predictions.columns
    columns["prototype"] = np.array([each.prototype for each in candidates], dtype=object)
    columns["space_group"] = np.array([each.space_group for each in candidates], dtype=object)
    log_likelihoods = np.array([each.log_likelihood for each in candidates])
    columns[PRIORITY] = np.where(is_named, 0, _SUBSYSTEM_PENALTY)
    columns[PRIORITY] -= _UNLIKELY_PENALTY * log_likelihoods
    if JOINT_HULL in columns:
        heights = columns[JOINT_HULL]
        formulas = Compositions.of_table(predictions.compositions).keys()
        columns[PRIORITY] += heights + _POLYMORPH_PENALTY * _lower_polymorphs(formulas, heights)
    if f"{FORMATION}_high" in columns:
        columns[PRIORITY] += _DOUBT_PENALTY * (columns[f"{FORMATION}_high"] - columns[FORMATION])


def _lower_polymorphs(formulas: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """For each row, how many rows of its formula lie below it."""
    order = np.lexsort((heights, formulas))
    in_order = formulas[order]
    counts = np.empty(len(order), np.int64)
    counts[order] = np.arange(len(order)) - np.searchsorted(in_order, in_order)
    return counts
