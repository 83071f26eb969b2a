"""A checkpoint's metadata: all that a model is, apart from its weights."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.domain import Domain
from ase_cgcnn.models.predictions import SITE_ENERGIES, all_columns
from ase_cgcnn.models.usual_sites import UsualSite
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.properties import Property, lookup
from ase_cgcnn.runtime.schema import Within

TRUTH = ["false", "true"]
COVERAGE = 0.9


@dataclass
class Target:
    """A number is `mean + scale × output`, or ten to that power. Classes have an output each."""

    name: str
    unit: str = ""
    classes: list[str] = field(default_factory=list)
    log10: bool = False
    by_site: bool = False
    mean: float = 0.0
    scale: float = 1.0
    # Calibration. An interval reaches `interval_factor × scale × error ** interval_power` each way.
    interval_factor: Annotated[float, Within(0)] | None = None
    interval_power: float = 1.0
    temperature: Annotated[float, Within(1e-3)] | None = None
    elements: dict[str, int] = field(default_factory=dict)  # labelled training crystals with each
    usual_sites: dict[str, UsualSite] = field(default_factory=dict)  # by element, if `by_site`
    relative_to_volume: bool = False  # the network learns its ratio to the input's volume per atom
    bounded: bool = True  # held within the physical range of the known property of this name
    zero_for_elements: bool = False  # an element's ground state defines 0, so none is below it
    absurd_half_width: float | None = None  # an interval that reaches farther gets a warning

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    @property
    def physics(self) -> Property:
        """What is known of this property: its range above all."""
        return lookup(self.name) if self.bounded else Property(self.name)

    @property
    def is_truth(self) -> bool:
        return self.classes == TRUTH

    @property
    def probability_column(self) -> str:
        return "metal_probability" if self.name == "is_metal" else f"{self.name}_probability"

    @property
    def columns(self) -> list[str]:
        if self.classes:
            return [self.probability_column] * (self.temperature is not None) + [self.name]
        ends = ["_low", "_high"] * (self.interval_factor is not None)
        return [self.name + end for end in ["", *ends]]

    def learned(self, labels: np.ndarray) -> np.ndarray:
        """Labels on the scale that is learned and scored. NaN where there is no logarithm."""
        return np.log10(np.where(labels > 0, labels, np.nan)) if self.log10 else labels


@dataclass
class Spec:
    graph: GraphSettings
    architecture: Architecture
    targets: list[Target]  # in the order of the network's outputs: those by site first
    elements: dict[str, int]  # training crystals with each; 0 where that is not known
    domain: Domain | None = None
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)  # by split, then by target

    def target(self, name: str) -> Target | None:
        return next((target for target in self.targets if target.name == name), None)

    def slices(self) -> dict[str, slice]:
        """Each target's columns among the network's outputs."""
        columns, first = {}, 0
        for target in self.targets:
            columns[target.name] = slice(first, first + target.outputs)
            first += target.outputs
        return columns


def check_names(targets: list[Target]) -> None:
    taken = set(all_columns([SITE_ENERGIES]))
    for target in targets:
        extra = (
            [target.probability_column]
            if target.classes
            else [target.name + "_low", target.name + "_high"]
        )
        if clash := taken & {target.name, *extra}:
            raise CGCNNError(
                f"two columns of the results would be named {clash.pop()}. Rename that label, or "
                "choose the targets with --target."
            )
        taken |= {target.name, *extra}
