"""Stability against the compounds in a store."""

import os
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import LinearConstraint, milp

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import encode_all
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Prediction
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.store.reader import Store

_SAMPLE = 800
# In eV/atom: more than a model is off by, and less than correction schemes differ by.
_SHIFT = 0.04


@dataclass
class Decomposition:
    energy: float  # eV/atom, of the hull at this composition
    phases: str
    warning: str | None


class Hull:
    """A linear programme for each composition; it needs no diagram of the whole system."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = path
        with Store(path) as store:
            if store.kinds.get(FORMATION) != "number":
                raise CGCNNError(
                    f"{path}: has no {FORMATION} labels. Build it with them for --hull."
                )
            energies = store.label(FORMATION)
            self._labelled = np.flatnonzero(~np.isnan(energies))
            lowest: dict[tuple[tuple[int, float], ...], float] = {}
            for run in store.runs(self._labelled):
                for amounts, energy in zip(
                    store.compositions(run), energies[run].tolist(), strict=True
                ):
                    if len(amounts) > 1:  # elements are 0 by definition
                        shares = _shares(amounts)
                        lowest[shares] = min(energy, lowest.get(shares, energy))
        self._systems: dict[frozenset[int], list[tuple[dict[int, float], float]]] = {}
        for shares, energy in lowest.items():
            self._systems.setdefault(frozenset(dict(shares)), []).append((dict(shares), energy))
        self._decompose = lru_cache(maxsize=4096)(self._solve)

    def decompose(self, amounts: dict[int, float]) -> Decomposition:
        return self._decompose(_shares(amounts))

    def _subsystems(self, elements: list[int]) -> list[frozenset[int]]:
        if len(elements) > 12:
            return [system for system in self._systems if system.issubset(elements)]
        subsets = [frozenset[int]()]
        for element in elements:
            subsets += [subset | {element} for subset in subsets]
        return [subset for subset in subsets if subset in self._systems]

    def _solve(self, shares: tuple[tuple[int, float], ...]) -> Decomposition:
        elements, wanted = (list(column) for column in zip(*shares, strict=True))
        systems = self._subsystems(elements)
        phases = [({number: 1.0}, 0.0) for number in elements]
        phases += [phase for system in systems for phase in self._systems[system] if phase[1] < 0]
        matrix = np.array([[phase.get(n, 0.0) for phase, _ in phases] for n in elements])
        energies = np.array([energy for _, energy in phases])
        mix = milp(
            energies,
            constraints=LinearConstraint(matrix, wanted, wanted),
            options={"presolve": False},
        ).x
        used = sorted(np.flatnonzero(mix > 1e-6), key=lambda at: -mix[at])
        text = " + ".join(f"{mix[at]:.3g} {_formula(phases[at][0])}" for at in used)

        name, warning = "-".join(sorted(SYMBOLS[number] for number in elements)), None
        if len(elements) > 1 and not systems:
            warning = f"no known compound in {name}: the hull is that of the elements alone"
        elif len(elements) > 1 and (lone := set(elements).difference(*systems)):
            warning = (
                f"no known compound of {', '.join(SYMBOLS[n] for n in sorted(lone))} in {name}"
            )
        return Decomposition(float(energies @ mix), text, warning)

    def add_to(self, prediction: Prediction) -> None:
        found, values = self.decompose(prediction.crystal.composition()), prediction.values
        for end in ("", "_low", "_high"):
            if FORMATION + end in values:
                values["energy_above_hull" + end] = float(values[FORMATION + end]) - found.energy
        values["decomposition"] = found.phases
        if found.warning:
            prediction.warnings.append(found.warning)

    def scale_warning(self, predictor: Predictor) -> str | None:
        """Predict some of the references: a steady difference means another energy scale."""
        count = min(len(self._labelled), _SAMPLE)
        sample = np.sort(np.random.default_rng(0).choice(self._labelled, count, replace=False))
        with Store(self._path) as store:
            labels = store.label(FORMATION)[sample]
            crystals = [crystal for run in store.runs(sample) for crystal in store.crystals(run)]
        results = predictor(encode_all(crystals, predictor.model.graph))
        groups: dict[str, list[float]] = {}
        for result, label in zip(results, labels, strict=True):
            if isinstance(result, Prediction):
                names = (f"those with {SYMBOLS[n]}" for n in result.crystal.composition())
                for group in ("its crystals", *names):
                    groups.setdefault(group, []).append(label - float(result.values[FORMATION]))
        for group, differences in groups.items():
            everything = group == "its crystals"
            shift, noise = np.median(differences), 0.15 / np.sqrt(len(differences))
            size = max(abs(shift), np.median(np.abs(differences)) / 2)
            if (everything or len(differences) >= 10) and size > _SHIFT + noise:
                return (
                    f"{self._path} and the model seem to be on different energy scales: {group} "
                    f"differ from the predictions by {shift:+.2f} eV/atom (median). Hull energies "
                    "may be off by as much. Fine-tune on this store with `cgcnn train --from`"
                )
        return None


def _shares(amounts: dict[int, float]) -> tuple[tuple[int, float], ...]:
    total = sum(amounts.values())
    return tuple((number, amounts[number] / total) for number in sorted(amounts))


@lru_cache(maxsize=4096)
def _whole_numbers(shares: tuple[float, ...]) -> list[float]:
    scaled = np.outer(np.arange(1, 1001), shares)
    return scaled[(np.abs(scaled - np.rint(scaled)) < 1e-6).all(axis=1).argmax()].tolist()


def _formula(shares: dict[int, float]) -> str:
    return write_formula(dict(zip(shares, _whole_numbers(tuple(shares.values())), strict=True)))
