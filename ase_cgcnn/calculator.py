"""The ASE calculator. It hands one crystal at a time to the `Predictor`."""

import copy
import os
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.cell import Cell
from ase.outputs import Properties, all_outputs

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.labels import PREDICTED_BY
from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.graph.encode import encode_crystals
from ase_cgcnn.models.predict import Predictor, raise_first
from ase_cgcnn.models.predictions import (
    INPUT_PREFIX,
    SITE_ENERGIES,
    Prediction,
    Predictions,
    ase_results,
)
from ase_cgcnn.models.registry import ModelNames, resolve
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.stability.references import HullChoice

_PARAMETERS = ("model", "device", "hull")
_DERIVATIVES = ("forces", "stress", "stresses")
_OCCUPANCY_ARRAYS = ("spacegroup_kinds", "tags", "occupancy", "occupancies")
_UNNAMED = "these atoms"


class CGCNNCalculator(Calculator):
    """An ASE calculator for the properties of the crystal that some atoms relax to.

    Its `energy` is the cell's formation energy in eV, or with the model "energy" its total DFT
    energy, and `energies` are the parts of that, site by site. Every other result has the name and
    the unit of a column of `screen`. There are no forces and no stress. A reason to distrust a
    result is given as a `CGCNNWarning`.

    Args:
        model: A model's name, the path of a checkpoint, or a list of these, as in `predict`.
        device: "auto", "cpu", or a torch device such as "cuda:1".
        atoms: Atoms whose calculator this becomes.
        hull: The known compounds that `energy_above_hull`, `stable_probability` and
            `decomposition` are measured against: "builtin", "none", the path of a store or a
            table, or a list of these. The default is "builtin" for the model "all" and for a
            fine-tuned formation energy, else "none".

    Raises:
        CGCNNError: If the model, the device or the hull cannot be used.

    Examples:
        >>> from ase.build import bulk
        >>> atoms = bulk("MgO", "rocksalt", a=4.25)
        >>> atoms.calc = CGCNNCalculator()
        >>> round(atoms.get_potential_energy())
        -6
        >>> atoms.calc.get_property("is_metal", atoms)
        False
    """

    _without_hull: Predictions | None  # the last predictions, until their hull is worked out

    @checked_arguments
    def __init__(
        self,
        model: ModelNames = "all",
        device: str = "auto",
        *,
        atoms: Atoms | None = None,
        hull: HullChoice = None,
    ) -> None:
        optional = {} if hull is None else {"hull": hull}
        super().__init__(atoms=atoms, model=model, device=device, **optional)

    def set(self, **parameters: Any) -> dict[str, Any]:
        """Change the `model`, the `device` or the `hull`, and forget any results."""
        for name in parameters.keys() - _PARAMETERS:
            raise unknown("parameter", name, _PARAMETERS)
        wanted = {**self.parameters, **parameters}
        model = resolve(wanted["model"])
        predictor = Predictor(model, str(wanted["device"]), wanted.get("hull"))
        for note in predictor.notes:
            warnings.warn(note, CGCNNWarning, stacklevel=2)
        self._predictor: Predictor | None = predictor
        self._model = model
        self._hull_sources = predictor.hull_sources
        self._columns = [name for name in predictor.columns if name not in all_outputs]
        self.implemented_properties = list(self._columns)
        if model.energy:
            self.implemented_properties += ["energy", "free_energy"]
        if model.energy in model.site_targets:
            self.implemented_properties.append("energies")
        self.reset()

        # As plain text, since ASE writes parameters as JSON.
        given = wanted["model"]
        is_one = isinstance(given, str | os.PathLike)
        plain: dict[str, Any] = {"model": os.fspath(given) if is_one else [*map(os.fspath, given)]}
        plain["device"] = str(wanted["device"])
        if "hull" in wanted:
            plain["hull"] = wanted["hull"] and (list(predictor.hull_sources) or "none")
        return super().set(**plain)

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Unlike ASE's, this looks at occupancies, and not at initial charges and moments."""
        if self.atoms is None:
            return list(all_changes)
        before = _state(self.atoms)
        now = _state(atoms)
        return [name for name in now if now[name] != before[name]]

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        """One result.

        Args:
            name: One of `implemented_properties`.
            atoms: The crystal; by default that of the last calculation.
            allow_calculation: If false, give None for what has not been calculated yet.

        Raises:
            PropertyNotImplementedError: If the model has no such result for this crystal.
        """
        if name in _DERIVATIVES:
            raise PropertyNotImplementedError(
                f"CGCNN gives no {name}: its models describe relaxed crystals only, so the slope "
                "of their energy means nothing. Relax with an interatomic potential or DFT."
            )
        if name not in self.implemented_properties:
            raise PropertyNotImplementedError(
                f"the model {self._model.name} gives no {name}. "
                f"It gives: {', '.join(self.implemented_properties)}."
            )
        if atoms is not None and self.check_state(atoms):
            self.reset()
        if not self._results:
            if not allow_calculation:
                return None
            self.calculate(atoms)
        results = self._results if name in self._results else self.results
        if name in results:
            return copy.copy(results[name])
        if not allow_calculation:
            return None
        target = name.removesuffix("_low").removesuffix("_high")
        notes = [text for text in self._notes.values() if target in text]
        raise PropertyNotImplementedError(
            f"the model {self._model.name} gives no {name} for {self._prediction.formula}: "
            f"{'; '.join(self._prediction.warnings + notes)}."
        )

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Predict every property that has a value for the crystal, and keep them in `results`.

        Args:
            atoms: The crystal; by default that of the last calculation.
            properties: Not used, since one pass of the network gives them all.
            system_changes: Not used.
        """
        atoms = self.atoms if atoms is None else atoms
        self.reset()
        try:
            crystal = from_object(atoms)
        except CGCNNError as error:
            raise CGCNNError(f"{_UNNAMED}: {error}") from None
        crystal.id = crystal.id or _UNNAMED
        encoded = encode_crystals(Crystals.of([crystal]), self._model.graph)
        predictions = self._loaded().properties(encoded)
        raise_first(predictions.errors)
        self.atoms = _copy_of(atoms)
        values = _first_row(predictions.columns.items())
        sites = {
            name: parts for name, parts in predictions.sites.items() if values[name] is not None
        }
        formula = predictions.formulas[0] or ""
        self._prediction = Prediction(
            crystal, formula, values, sites, predictions.warnings.get(0, [])
        )
        self._notes = predictions.notes
        self._results = {n: values[n] for n in self._columns if values.get(n) is not None}
        self._results |= ase_results(self._prediction, self._model.energy)
        if self._hull_sources:
            self._without_hull = predictions
        self._warn(self._prediction.warnings)

    @property
    def results(self) -> dict[str, Any]:
        """By name. Those of the hull are worked out only now, since many loops never look."""
        if self._without_hull is not None:
            self._add_hull(self._without_hull)
        return self._results

    @results.setter
    def results(self, results: dict[str, Any]) -> None:
        self._results = results
        self._without_hull = None

    def _loaded(self) -> Predictor:
        if self._predictor is None:
            self._predictor = Predictor(self._model, self.parameters["device"], self._hull_sources)
        return self._predictor

    def _add_hull(self, without_hull: Predictions) -> None:
        predictions = self._loaded().with_stability(without_hull)
        self._without_hull = None
        added = _first_row(list(predictions.columns.items())[len(without_hull.columns) :])
        self._results |= {name: value for name, value in added.items() if value is not None}
        earlier = self._prediction.warnings
        self._prediction.warnings = predictions.warnings.get(0, [])
        self._warn(self._prediction.warnings[len(earlier) :])

    def _warn(self, texts: list[str]) -> None:
        for text in texts:
            warnings.warn(f"{self._prediction.formula}: {text}", CGCNNWarning, stacklevel=5)

    def attach(self, atoms: Atoms) -> Atoms:
        """Put the results into `atoms.info` and `atoms.arrays`, where ASE's writers keep them.

        `info["predicted_by"]` names the model. What was there under the name of a result, such as
        a `band_gap` from DFT, is kept as `input_band_gap`. Only what this same model attached
        earlier is replaced.

        Args:
            atoms: They are changed in place.

        Returns:
            The same atoms.
        """
        if not self._results or self.check_state(atoms):
            self.calculate(atoms)
        signature = self._model.signature
        is_ours = str(atoms.info.get(PREDICTED_BY)) == signature
        info = {name: self.results.get(name) for name in self._columns}
        info["warnings"] = "; ".join(self._prediction.warnings) or None
        info[PREDICTED_BY] = signature
        _put(info, atoms.info, keep_earlier=not is_ours)
        for name in self._model.site_targets[:1]:
            sites = copy.copy(self._prediction.sites.get(name))
            _put({SITE_ENERGIES: sites}, atoms.arrays, keep_earlier=not is_ours)
        if atoms.calc is self:
            # A calculator shared by many frames would write its last energy on all of them.
            atoms.calc = copy.copy(self)
        return atoms

    def export_properties(self) -> Properties:
        """ASE's `Properties` refuses names that it does not know."""
        return Properties({name: v for name, v in self._results.items() if name in all_outputs})

    def __copy__(self) -> "CGCNNCalculator":
        """It shares the loaded model, and has its own parameters and results."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin.parameters = copy.deepcopy(self.parameters)
        twin._results = {name: copy.copy(value) for name, value in self._results.items()}
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_predictor": None}  # loaded again on first use

    def _get_name(self) -> str:
        return "cgcnn"


def _first_row(columns: Iterable[tuple[str, np.ndarray]]) -> dict[str, Any]:
    """Plain values, with None in place of NaN, which alone is not equal to itself."""
    return {name: value if (value := column.item(0)) == value else None for name, column in columns}


def _put(values: dict[str, Any], into: dict[str, Any], keep_earlier: bool) -> None:
    """A value of None leaves its name empty."""
    for name, value in values.items():
        if name in into:
            earlier = into.pop(name)
            if keep_earlier:
                free_name = INPUT_PREFIX + name
                while free_name in into or free_name in values:
                    free_name = INPUT_PREFIX + free_name
                into[free_name] = earlier
        if value is not None:
            into[name] = value


def _copy_of(atoms: Atoms) -> Atoms:
    """As `Atoms.copy`, whose way through the constructor would be a twentieth of a call."""
    twin = object.__new__(type(atoms))
    for name, value in vars(atoms).items():
        vars(twin)[name] = value.copy() if isinstance(value, np.ndarray | Cell | dict) else value
    twin.calc = None
    twin.arrays = {name: array.copy() for name, array in atoms.arrays.items()}
    twin.constraints = [copy.deepcopy(constraint) for constraint in atoms.constraints]
    if "occupancy" in atoms.info:
        twin.info["occupancy"] = copy.deepcopy(atoms.info["occupancy"])
    return twin


def _state(atoms: Atoms) -> dict[str, Any]:
    """All that a prediction depends on, in a form that is quick to compare."""
    occupancies = [atoms.arrays[key].tobytes() for key in _OCCUPANCY_ARRAYS if key in atoms.arrays]
    return {
        "numbers": atoms.numbers.tobytes(),
        "positions": atoms.positions.tobytes(),
        "cell": atoms.cell.array.tobytes(),
        "pbc": atoms.pbc.tobytes(),
        "occupancy": (repr(atoms.info.get("occupancy")), occupancies),
    }
