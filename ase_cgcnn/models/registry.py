"""A model's name or path, resolved to checkpoints and the properties wanted from each."""

import os
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from pathlib import Path

from ase_cgcnn import __version__
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.checkpoint import read_spec
from ase_cgcnn.models.spec import Spec, Target
from ase_cgcnn.properties import ENERGIES
from ase_cgcnn.runtime.schema import unknown

ModelName = str | os.PathLike[str]


def _general(*names: str) -> dict[str, str]:
    """One checkpoint gives all of these, so a property has one value under any of their names."""
    return dict.fromkeys(names, "general")


# For each model's name, the checkpoint of each of its properties.
NAMED = {
    "all": _general(
        "formation_energy_per_atom",
        "energy_per_atom",
        "band_gap",
        "efermi",
        "bulk_modulus",
        "shear_modulus",
        "poisson_ratio",
        "is_metal",
        "band_gap_hse",
        "band_gap_experiment",
        "volume_per_atom",
    ),
    "formation": _general("formation_energy_per_atom"),
    "energy": _general("energy_per_atom"),
    "volume": _general("volume_per_atom"),
    "bandgap": _general("band_gap", "band_gap_hse", "band_gap_experiment"),
    "fermi": _general("efermi"),
    "moduli": _general("bulk_modulus", "shear_modulus", "poisson_ratio"),
    "metal": _general("is_metal"),
    "perovskite": {"heat_of_formation": "perovskite"},
    "legacy": {
        "formation_energy_per_atom": "legacy-general",
        "energy_per_atom": "legacy-general",
        "band_gap": "legacy-general",
        "efermi": "legacy-general",
        "bulk_modulus": "legacy-elastic",
        "shear_modulus": "legacy-elastic",
        "poisson_ratio": "legacy-elastic",
        "is_metal": "legacy-general",
    },
}


@dataclass
class Model:
    """What a name or a path stands for: some properties, and the checkpoints that give them."""

    name: str
    specs: dict[Path, Spec]  # all on one kind of graph
    homes: dict[str, Path]  # each wanted property's checkpoint

    @property
    def graph(self) -> GraphSettings:
        return next(iter(self.specs.values())).graph

    @cached_property
    def targets(self) -> dict[str, Target]:
        return {
            name: target
            for name, path in self.homes.items()
            for target in self.specs[path].targets
            if target.name == name
        }

    @property
    def columns(self) -> list[str]:
        return [column for target in self.targets.values() for column in target.columns]

    @property
    def signature(self) -> str:
        """What written predictions say that they were made by."""
        return f"ase-cgcnn {__version__}, model {Path(self.name).name}"

    @property
    def energy(self) -> str | None:
        """The property that stands for ASE's `energy`."""
        return next((name for name in ENERGIES if name in self.homes), None)

    @property
    def site_targets(self) -> list[str]:
        """Those that are a mean of site values, the energy first."""
        names = [name for name, target in self.targets.items() if target.has_site_values]
        return sorted(names, key=lambda name: name != self.energy)


def shipped(file: str) -> Path:
    return Path(str(resources.files("ase_cgcnn_pretrained"))) / f"{file}.safetensors"


def resolve(model: ModelName) -> Model:
    name = os.fspath(model)
    if isinstance(model, str) and name in NAMED:
        homes = {target: shipped(file) for target, file in NAMED[name].items()}
        specs = {path: read_spec(path) for path in dict.fromkeys(homes.values())}
        return Model(name, specs, homes)
    path = Path(name).expanduser().absolute()
    if not path.is_file():
        raise CGCNNError(f"{unknown('model', name, NAMED)} Or give the path of a checkpoint.")
    spec = read_spec(path)
    return Model(name, {path: spec}, {target.name: path for target in spec.targets})
