"""The ASE calculator: a face on the predictor."""

import copy
import os
import warnings
from collections.abc import Sequence
from typing import Any

from ase import Atoms
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.outputs import Properties, all_outputs

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import SITE_ENERGIES, ase_results
from ase_cgcnn.models.registry import ModelName, resolve
from ase_cgcnn.runtime.schema import unknown

_DERIVATIVES = ("forces", "stress", "stresses")
_OCCUPANCY_ARRAYS = ("spacegroup_kinds", "tags", "occupancy", "occupancies")


class CGCNNCalculator(Calculator):
    """Predicts the properties of a relaxed crystal.

    `model` is a named model or a checkpoint's path. `energy` is the cell's formation energy, or
    with the model "energy" its total DFT energy; `energies` are its parts, site by site.
    """

    def __init__(
        self, model: ModelName = "all", device: str = "auto", *, atoms: Atoms | None = None
    ) -> None:
        super().__init__(atoms=atoms, model=model, device=device)

    def set(self, **parameters: Any) -> dict[str, Any]:
        for name in parameters.keys() - {"model", "device"}:
            raise unknown("parameter", name, ("model", "device"))
        wanted = {**self.parameters, **parameters}
        model = resolve(wanted["model"])
        self._predictor: Predictor | None = Predictor(model, str(wanted["device"]))
        self._model = model
        self._columns = [name for name in model.columns if name not in all_outputs]
        self.implemented_properties = list(self._columns)
        if model.energy:
            self.implemented_properties += ["energy", "free_energy"]
            self.implemented_properties += ["energies"] * (model.energy in model.site_targets)
        self.reset()
        return super().set(model=os.fspath(wanted["model"]), device=str(wanted["device"]))

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Unlike ASE's, this looks at occupancies, and not at initial charges and moments."""
        if self.atoms is None:
            return list(all_changes)
        before, now = _state(self.atoms), _state(atoms)
        return [name for name in now if now[name] != before[name]]

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        if name in _DERIVATIVES:
            raise PropertyNotImplementedError(
                f"CGCNN gives no {name}: its models saw relaxed crystals only, so the slope of "
                "their energy means nothing. Relax with an interatomic potential or DFT first."
            )
        if name not in self.implemented_properties:
            raise PropertyNotImplementedError(
                f"the model {self._model.name} gives no {name}. "
                f"It gives: {', '.join(self.implemented_properties)}."
            )
        return super().get_property(name, atoms, allow_calculation)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        atoms = self.atoms if atoms is None else atoms
        self.reset()
        self._predictor = self._predictor or Predictor(self._model, self.parameters["device"])
        try:
            crystal = from_object(atoms)
        except CGCNNError as error:
            raise CGCNNError(f"these atoms: {error}") from None
        crystal.id = crystal.id or "these atoms"
        result = self._predictor.predict(Crystals.of([crystal]))[0]
        if isinstance(result, Failure):
            raise CGCNNError(result.error)
        self.atoms = atoms.copy()
        if "occupancy" in atoms.info:
            self.atoms.info["occupancy"] = copy.deepcopy(atoms.info["occupancy"])
        self._prediction = result
        self.results = {name: result.values[name] for name in self._columns}
        self.results |= ase_results(result, self._model.energy)
        for warning in result.warnings:
            warnings.warn(f"{result.formula}: {warning}", CGCNNWarning, stacklevel=4)

    def attach(self, atoms: Atoms) -> Atoms:
        """Put the results into `atoms.info` and `atoms.arrays`, where ASE's writers keep them."""
        if not self.results or self.check_state(atoms):
            self.calculate(atoms)
        atoms.info.update({name: self.results[name] for name in self._columns})
        atoms.info.pop("warnings", None)
        if self._prediction.warnings:
            atoms.info["warnings"] = "; ".join(self._prediction.warnings)
        for name in self._model.site_targets[:1]:
            atoms.arrays[SITE_ENERGIES] = self._prediction.sites[name].copy()
        if atoms.calc is self:
            # A calculator shared by many frames would write its last energy on all of them.
            atoms.calc = copy.copy(self)
            atoms.calc.parameters = copy.copy(self.parameters)
            atoms.calc._predictor = self._predictor
        return atoms

    def export_properties(self) -> Properties:
        """ASE's `Properties` refuses names that it does not know."""
        return Properties({name: v for name, v in self.results.items() if name in all_outputs})

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_predictor": None}  # loaded again on first use

    def _get_name(self) -> str:
        return "cgcnn"


def _state(atoms: Atoms) -> dict[str, Any]:
    arrays = {
        "numbers": atoms.numbers,
        "positions": atoms.positions,
        "cell": atoms.cell.array,
        "pbc": atoms.pbc,
    }
    shares = [atoms.arrays[name].tobytes() for name in _OCCUPANCY_ARRAYS if name in atoms.arrays]
    state = {name: array.tobytes() for name, array in arrays.items()}
    return {**state, "occupancy": (repr(atoms.info.get("occupancy")), shares)}
