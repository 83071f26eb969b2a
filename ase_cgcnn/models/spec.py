"""A checkpoint's metadata: all that a model is, apart from its weights."""

import math
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.domain import Domain
from ase_cgcnn.models.predictions import SITE_ENERGIES, all_columns
from ase_cgcnn.models.usual_sites import UsualSite
from ase_cgcnn.nn.architecture import Architecture
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.stability.calibrator import Calibrator

TRUTH = ["false", "true"]  # the classes of a yes-or-no target, in this order
COVERAGE = 0.9  # the fraction of labels that an interval is meant to hold


@dataclass
class Target:
    """One thing that a network predicts.

    A number is `mean + scale × output`, or ten to that power. Classes have an output each.
    """

    name: str
    unit: str = ""
    classes: list[str] = field(default_factory=list)
    log10: bool = False
    by_site: bool = False  # it is the mean of a value for each site
    mean: float = 0.0
    scale: float = 1.0
    # An interval's half width is `interval_factor × scale × expected error ** interval_power`.
    interval_factor: Annotated[float, Within(0)] | None = None
    interval_power: float = 1.0
    unrelaxed_slope: float = 0.0  # this and the next are for `widening` alone
    novelty_slope: float = 0.0
    temperature: Annotated[float, Within(1e-3)] | None = None  # divides the logits of classes
    elements: dict[str, int] = field(default_factory=dict)  # labelled training crystals with each
    usual_sites: dict[str, UsualSite] = field(default_factory=dict)  # by element, if `by_site`
    relative_to_volume: bool = False  # the network learns its ratio to the input's volume per atom
    low: float | None = None  # values and intervals are held within these, in the target's unit
    high: float | None = None
    at_least: str | None = None  # another target, under whose value this one's never lies
    nonmetals_only: bool = False  # it is left empty where `is_metal` is predicted to be true
    zero_for_elements: bool = False  # an element's best structure is 0, so none is below it
    absurd_half_width: float | None = None  # a wider interval gets a warning

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    @property
    def learned_range(self) -> tuple[float, float]:
        """`low` and `high` on the learned scale, and infinite where there is no bound."""
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        if not self.log10:
            return low, high
        return math.log10(low) if low > 0 else -math.inf, math.log10(high)

    @property
    def has_site_values(self) -> bool:
        """Whether it is the mean of its sites' values in its own unit."""
        return self.by_site and not self.classes and not self.log10

    @property
    def is_truth(self) -> bool:
        return self.classes == TRUTH

    @property
    def probability_column(self) -> str:
        return "metal_probability" if self.name == "is_metal" else f"{self.name}_probability"

    @property
    def interval_columns(self) -> list[str]:
        return [f"{self.name}_low", f"{self.name}_high"]

    @property
    def columns(self) -> list[str]:
        """Its columns in the results. Probabilities and intervals are there only if calibrated."""
        if self.classes and self.temperature is not None:
            return [self.probability_column, self.name]
        if not self.classes and self.interval_factor is not None:
            return [self.name, *self.interval_columns]
        return [self.name]

    def learned(self, labels: np.ndarray) -> np.ndarray:
        """Labels on the scale that is learned and scored. NaN where there is no logarithm."""
        return np.log10(np.where(labels > 0, labels, np.nan)) if self.log10 else labels

    def is_above_floor(self, labels: np.ndarray) -> np.ndarray:
        """False for the gap of a metal, and where a label is missing."""
        is_gap = self.name.startswith("band_gap") and self.low == 0 and not self.log10
        return labels > (0 if is_gap else -np.inf)


@dataclass
class Spec:
    """How a checkpoint's graphs and network are built, what it predicts, and how it was trained."""

    graph: GraphSettings
    architecture: Architecture
    targets: list[Target]  # in the order of the network's outputs: those by site first
    elements: dict[str, int]  # training crystals with each; 0 where that is not known
    domain: Domain | None = None
    # What the starting model of a fine-tuning knew, and the crystals of that fine-tuning lacked.
    untuned_elements: list[str] = field(default_factory=list)
    untuned_anions: list[str] = field(default_factory=list)  # as in `leading_anions`
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, Any] = field(default_factory=dict)  # by split, then by target
    calibrator: Calibrator | None = None  # from a height above the hull to a probability
    widens: bool = False  # whether `widening` applies, with the targets' slopes and these counts
    stoichiometries: dict[str, int] = field(default_factory=dict)  # training crystals with each

    def target(self, name: str) -> Target | None:
        return next((target for target in self.targets if target.name == name), None)

    def slices(self) -> dict[str, slice]:
        """Each target's columns among the network's outputs."""
        columns = {}
        first = 0
        for target in self.targets:
            columns[target.name] = slice(first, first + target.outputs)
            first += target.outputs
        return columns


def check_names(targets: list[Target]) -> None:
    """Refuse targets whose columns would clash with each other's, or with the fixed ones."""
    taken = set(all_columns([SITE_ENERGIES]))
    for target in targets:
        others = [target.probability_column] if target.classes else target.interval_columns
        columns = {target.name, *others}
        if clash := taken & columns:
            raise CGCNNError(
                f"two columns of the results would be named {clash.pop()}. Rename that label, or "
                "choose the targets with --target."
            )
        taken |= columns
