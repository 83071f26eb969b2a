"""Models' names or paths, resolved to checkpoints and the properties wanted from each."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from pathlib import Path
from typing import NamedTuple

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.checkpoint import read_spec
from ase_cgcnn.models.predictions import INPUT_PREFIX
from ase_cgcnn.models.spec import Spec, Target, check_names
from ase_cgcnn.properties import ENERGIES
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.version import __version__

ModelName = str | os.PathLike[str]
ModelNames = ModelName | Sequence[ModelName]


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
    "functional": {
        "refractive_index": "functional",
        "dielectric_constant": "functional",
        "electron_mass": "functional",
        "hole_mass": "functional",
        "magnetization_per_atom": "functional",
        "is_metal": "general",  # a metal has none of the first four
    },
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


class Origin(NamedTuple):
    """Where a property of the results comes from."""

    model: str  # the name, or the file's name, of the model that was asked for
    checkpoint: Path
    target: str  # the property's name in that checkpoint


@dataclass
class Model:
    """What one or several names or paths stand for: properties, and the checkpoints behind them.

    Attributes:
        name: For messages. Several are joined by " + ".
        choices: Each named model, or a checkpoint's absolute path, for `resolve` in any process.
        specs: The metadata of each checkpoint.
        origins: By each property's name in the results, in the order of their columns.
    """

    name: str
    choices: tuple[str | Path, ...]
    specs: dict[Path, Spec]
    origins: dict[str, Origin]

    @property
    def graph(self) -> GraphSettings:
        """That of the first checkpoint. `Predictor` makes any other kind itself."""
        return next(iter(self.specs.values())).graph

    @property
    def elements(self) -> set[str]:
        """The symbols of those that some checkpoint was trained on."""
        return {symbol for spec in self.specs.values() for symbol in spec.elements}

    @cached_property
    def targets(self) -> dict[str, Target]:
        """Each under its name in the results."""
        return {
            name: replace(target, name=name)
            for name, origin in self.origins.items()
            for target in self.specs[origin.checkpoint].targets
            if target.name == origin.target
        }

    @property
    def columns(self) -> list[str]:
        return [column for target in self.targets.values() for column in target.columns]

    @property
    def signature(self) -> str:
        """What written predictions say that they were made by."""
        names = " + ".join(Path(choice).name for choice in self.choices)
        return f"ase-cgcnn {__version__}, model {names}"

    @property
    def energy(self) -> str | None:
        """The property that stands for ASE's `energy`."""
        return next((name for name in ENERGIES if name in self.origins), None)

    @property
    def site_targets(self) -> list[str]:
        """Those that are a mean of site values, the energy first."""
        names = [name for name, target in self.targets.items() if target.has_site_values]
        return sorted(names, key=lambda name: name != self.energy)

    @property
    def notes(self) -> list[str]:
        """For each model that gives a property which an earlier one gave, whose column is whose."""
        renamed: dict[tuple[str, str], dict[str, str]] = {}
        for name, origin in self.origins.items():
            if name != origin.target:
                models = (self.origins[origin.target].model, origin.model)
                renamed.setdefault(models, {})[origin.target] = name
        return [
            f"two models give {', '.join(names)}: the plain columns are those of {earlier}, "
            f"and {later} gives {', '.join(names.values())}"
            for (earlier, later), names in renamed.items()
        ]

    def require(self, name: str, option: str, given_by: str) -> None:
        """Refuse an `option` if the property that it needs is missing. `given_by` has it."""
        if name not in self.origins:
            raise CGCNNError(
                f"{option} needs {name}, which the model {self.name} does not give. "
                f"Use --model all or --model {given_by}."
            )


def shipped(file: str) -> Path:
    return Path(str(resources.files("ase_cgcnn_pretrained"))) / f"{file}.safetensors"


def installed() -> list[str]:
    """The named models whose checkpoints are there, as all are unless one is being trained."""
    return [n for n, files in NAMED.items() if all(shipped(f).is_file() for f in files.values())]


def model_that_gives(name: str) -> str | None:
    """The first named model with this property."""
    return next((model for model, properties in NAMED.items() if name in properties), None)


def resolve(models: ModelNames) -> Model:
    """Find the checkpoints of one or several models, and read their metadata.

    Where two checkpoints give one property, the earlier keeps its name, and the later has its
    model's name in front: `mine.safetensors` after "all" gives `mine_band_gap`.

    Args:
        models: A model's name, the path of a checkpoint, or a list of these.

    Raises:
        CGCNNError: If one is neither, or a checkpoint is damaged.
    """
    given = [models] if isinstance(models, str | os.PathLike) else list(models)
    if not given:
        raise CGCNNError('the list of models is empty. Name at least one, such as "all".')
    choices = tuple(dict.fromkeys(map(_name_or_path, given)))
    specs: dict[Path, Spec] = {}
    origins: dict[str, Origin] = {}
    prefixes = {INPUT_PREFIX}
    for position, choice in enumerate(choices, start=1):
        offered = _origins_of(choice, specs)
        prefix = re.sub(r"\W+", "_", Path(choice).stem, flags=re.ASCII) + "_"
        prefixed = {prefix + origin.target for origin in offered}
        if prefix in prefixes or not prefix.isidentifier() or prefixed & origins.keys():
            prefix = f"model{position}_"
        prefixes.add(prefix)
        earlier = {(origin.checkpoint, origin.target) for origin in origins.values()}
        for origin in offered:
            if (origin.checkpoint, origin.target) not in earlier:
                name = prefix + origin.target if origin.target in origins else origin.target
                origins[name] = origin
    names = dict.fromkeys(os.fspath(each) for each in given)
    model = Model(" + ".join(names), choices, specs, origins)
    if len(choices) > 1:
        check_names(list(model.targets.values()))
    return model


def _name_or_path(model: ModelName) -> str | Path:
    if isinstance(model, str) and model in NAMED:
        return model
    path = Path(model).expanduser().absolute()
    if not path.is_file():
        cause = unknown("model", os.fspath(model), NAMED)
        raise CGCNNError(f"{cause} Or give the path of a checkpoint.")
    return path


def _origins_of(choice: str | Path, specs: dict[Path, Spec]) -> list[Origin]:
    """The properties of one model. Its checkpoints are added to `specs`."""
    if isinstance(choice, Path):
        specs[choice] = read_spec(choice)
        return [Origin(choice.name, choice, target.name) for target in specs[choice].targets]
    origins = [Origin(choice, shipped(file), target) for target, file in NAMED[choice].items()]
    for origin in origins:
        if origin.checkpoint not in specs:
            specs[origin.checkpoint] = read_spec(origin.checkpoint)
    return origins
