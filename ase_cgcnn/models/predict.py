"""Crystals to predictions: the one path of `predict`, the calculator and every command."""

import filecmp
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions, write_formulas
from ase_cgcnn.crystal.crystals import Crystals, starts, with_warnings
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.energies.sources import EnergyScale
from ase_cgcnn.errors import CGCNNError, CGCNNWarning
from ase_cgcnn.graph.encode import EncodedCrystals, encode_crystals
from ase_cgcnn.graph.graphs import Graphs
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.models.backend import Runner, load_runner
from ase_cgcnn.models.checkpoint import read_spec
from ase_cgcnn.models.domain import measure
from ase_cgcnn.models.plausibility import absurd_intervals, lift_elements, ytterbium_warnings
from ase_cgcnn.models.postprocess import Columns, Estimate, Estimator
from ase_cgcnn.models.predictions import SITE_ENERGIES, Predictions
from ase_cgcnn.models.registry import Model, ModelNames, resolve, shipped
from ase_cgcnn.models.seen_elements import SeenElements
from ase_cgcnn.models.spec import Spec
from ase_cgcnn.models.widening import widened
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.schema import unknown
from ase_cgcnn.stability.calibrator import Calibrator
from ase_cgcnn.stability.hull import EnergyInterval
from ase_cgcnn.stability.references import BUILTIN, NONE, HullChoice, contents_stamp, hull_sources
from ase_cgcnn.stability.scales import Scale
from ase_cgcnn.stability.stability import PROBABILITY, Stability, open_stability, stability_columns


@checked_arguments
def predict(
    crystals: Inputs,
    model: ModelNames = "all",
    *,
    hull: HullChoice = None,
    energy_scale: EnergyScale = "auto",
    device: str = "auto",
    on_error: Literal["raise", "report"] = "raise",
) -> list[dict[str, Any]]:
    """Predict the properties of some crystals. For very many, `screen` uses every core.

    Args:
        crystals: An ASE `Atoms`, a pymatgen `Structure`, the path of a file or folder, a pattern,
            or any iterable of these.
        model: A model's name, the path of a checkpoint, or a list of these. Where two give one
            property, the first keeps its name and makes the hull; the other's has its model's
            name in front, as in `mine_band_gap`.
        hull: The known compounds that `energy_above_hull`, `stable_probability` and
            `decomposition` are measured against: "builtin", "none", the path of a store, a
            table or calculated crystals, or a list of these. The default is "builtin" for the
            model "all" and for a fine-tuned checkpoint of the formation energy, else "none".
        energy_scale: What the energies of your own `hull` are on, as in `screen`.
        device: "auto", "cpu", or a torch device such as "cuda:1".
        on_error: What an input that cannot be used does. "raise" stops with an error. With
            "report", its dict has the message under `error`, and the rest go on.

    Returns:
        A dict for each crystal, in order. The keys are the columns of `screen`, without
        `predicted_by` and the input's own labels. The units are eV/atom for energies, eV for gaps,
        GPa for moduli and Å³ for volumes. `warnings` is a list, and `source` is there only for
        crystals from files. Where the model has them, `site_energies` is an array in eV with an
        entry for each site. A property is None if no training crystal with that label had one of
        the crystal's elements, or if the crystal is a metal and metals have no such property.

    Raises:
        CGCNNError: If an input cannot be used and `on_error` is "raise".

    Examples:
        >>> from ase.build import bulk
        >>> (salt,) = predict(bulk("NaCl", "rocksalt", a=5.69))
        >>> salt["formula"], salt["is_metal"]
        ('NaCl', False)
    """
    if on_error not in ("raise", "report"):
        raise unknown("on_error", on_error, ("raise", "report"))
    predictor = Predictor(resolve(model), device, hull, energy_scale)
    notes = list(predictor.notes)
    rows = []
    for chunk in read_crystals(crystals):
        predictions = predictor.predict(chunk)
        notes += predictions.notes.values()
        if on_error == "raise":
            raise_first(predictions.errors)
        for i, row in enumerate(predictions.rows()):
            if not row["source"]:
                del row["source"]
            for name in predictor.site_targets[:1]:
                values = predictions.sites[name][chunk.sites_of(i)]
                row[SITE_ENERGIES] = None if row[name] is None else values.copy()
            rows.append(row)
    for note in dict.fromkeys(notes):
        warnings.warn(note, CGCNNWarning, stacklevel=3)
    return rows


def read_crystals(inputs: Inputs) -> Iterator[Crystals]:
    """The inputs, a chunk at a time, in this process. Paths must hold some structure."""
    stream = InputStream(inputs)
    count = 0
    for crystals in stream.crystals():
        count += len(crystals)
        yield crystals
    if stream.paths and not count:
        raise CGCNNError(f"{stream.paths[0]}: holds no structure file. Check the path.")


def raise_first(errors: dict[int, str]) -> None:
    if errors:
        raise CGCNNError(errors[min(errors)])


@dataclass
class _Network:
    """One of a model's checkpoints, and what is wanted from it."""

    spec: Spec
    run: Runner
    estimator: Estimator
    model: str  # the one that it belongs to, for messages
    targets: dict[str, str]  # by name in the results, the name in the checkpoint
    site_outputs: dict[str, int]  # for each of those with site values, which output they are


@dataclass
class Estimates:
    """A model's results for C crystals with N sites, before they are put into columns.

    Attributes:
        encoded: The crystals, with an error for each that was refused. R rows are left.
        compositions: (C, ELEMENTS) atoms in each cell, by atomic number.
        of_rows: By property, for the R rows, on the learned scale.
        of_sites: (N,) by site target, in the target's unit; NaN for a site of another row.
        empty: By property, those of the C rows that must show no value.
        warnings: Each with its row.
        notes: As in `Predictions`.
    """

    encoded: EncodedCrystals
    compositions: np.ndarray
    of_rows: dict[str, Estimate] = field(default_factory=dict)
    of_sites: dict[str, np.ndarray] = field(default_factory=dict)
    empty: dict[str, list[int]] = field(default_factory=dict)
    warnings: list[tuple[int, str]] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)


class Predictor:
    """A model, loaded and ready for any number of chunks of crystals.

    Attributes:
        model: What is predicted, and by which checkpoints.
        columns: The names of the columns of its `Predictions`.
        hull_sources: Where the references of its hull come from; empty if it has none.
        stability: That hull, on the model's energy scale, or None.
        site_targets: The targets that have a value for each site, the energy first.
        uses_torch: Whether a network runs in torch, which does not survive a fork.
    """

    def __init__(
        self,
        model: Model,
        device: str = "auto",
        hull: HullChoice = NONE,
        energy_scale: EnergyScale = "auto",
    ) -> None:
        """The arguments are as in `predict`. `hull` may also be the result of `hull_sources`."""
        self.model = model
        self.hull_sources = model_hull_sources(model, hull)
        self._own_columns = self.columns = model.columns
        if self.hull_sources:
            # The hull's columns replace any of the model's own that have their names.
            replaced = stability_columns(has_interval=True)
            self._own_columns = [name for name in model.columns if name not in replaced]
            has_interval = f"{FORMATION}_low" in self._own_columns
            self.columns = self._own_columns + stability_columns(has_interval)
        self.site_targets = [name for name in model.site_targets if name in self._own_columns]
        self._networks = [self._network(path, device) for path in model.specs]
        self.uses_torch = any(network.run.uses_torch for network in self._networks)
        self._column_types = {
            name: object if target.classes and name == target.name else np.float64
            for target in model.targets.values()
            for name in target.columns
        }
        self._to_columns = Columns(model.targets.values())
        self._seen = SeenElements(model)
        self._nonmetals_only = [name for name, t in model.targets.items() if t.nonmetals_only]
        self._warns_of_ytterbium = _is_ours_or_fine_tuned(model)
        self.stability: Stability | None = None
        if self.hull_sources:
            checkpoint = model.origins[FORMATION].checkpoint
            files = [checkpoint, *(Path(name) for name in self.hull_sources if name != BUILTIN)]
            stamps = tuple(map(contents_stamp, files))
            self.stability = _open_stability(
                checkpoint, device, self.hull_sources, energy_scale, stamps
            )

    @property
    def notes(self) -> list[str]:
        """What the user should know about every prediction, such as how the hull was aligned."""
        notes = self.model.notes
        if self.stability is None:
            return notes
        if sum(origin.target == FORMATION for origin in self.model.origins.values()) > 1:
            first = self.model.origins[FORMATION].model
            notes.append(f"the hull's columns follow from the energy of {first}, which came first")
        return notes + self.stability.notes

    def _network(self, path: Path, device: str) -> _Network:
        spec = self.model.specs[path]
        origins = {name: o for name, o in self.model.origins.items() if o.checkpoint == path}
        targets = {name: origin.target for name, origin in origins.items()}
        outputs = spec.slices()
        by_site = {n: outputs[own].start for n, own in targets.items() if n in self.site_targets}
        model = next(iter(origins.values())).model
        return _Network(spec, load_runner(path, device), Estimator(spec), model, targets, by_site)

    def predict(self, crystals: Crystals) -> Predictions:
        """A crystal that cannot be predicted gets an error, and the rest go on."""
        return self.predict_encoded(encode_crystals(crystals, self.model.graph))

    def predict_encoded(self, encoded: EncodedCrystals) -> Predictions:
        """`predict`, for crystals whose graphs were made elsewhere."""
        return self.with_stability(self.properties(encoded))

    def with_stability(self, properties: Predictions) -> Predictions:
        """The second half of `predict_encoded`: the columns and warnings of the hull, if any."""
        if self.stability is None:
            return properties
        columns = properties.columns
        assessment = self.stability.assess(
            properties.compositions,
            columns[FORMATION],
            columns.get(f"{FORMATION}_low"),
            columns.get(f"{FORMATION}_high"),
        )
        spare = self.stability.spare_anion_warnings(properties.crystals, assessment)
        warned = with_warnings(properties.warnings, (*assessment.warnings.items(), *spare.items()))
        added = {name: assessment.columns[name] for name in self.columns[len(self._own_columns) :]}
        return replace(properties, columns=columns | added, warnings=warned)

    def properties(self, encoded: EncodedCrystals) -> Predictions:
        """The first half of `predict_encoded`: the model's own columns."""
        estimates = self.estimates(encoded)
        crystals = estimates.encoded.crystals
        columns = self._columns(estimates)
        warned = {row: list(dict.fromkeys(texts)) for row, texts in crystals.warnings.items()}
        for row, text in estimates.warnings:
            warned.setdefault(row, []).append(text)
        formulas: list[str | None] = list(write_formulas(estimates.compositions))
        for row in crystals.errors:
            warned.pop(row, None)
            formulas[row] = None
        return Predictions(
            crystals=crystals,
            compositions=estimates.compositions,
            formulas=formulas,
            columns={name: columns[name] for name in self._own_columns},
            sites=_site_parts(crystals, estimates.of_sites, columns),
            warnings=warned,
            errors=crystals.errors,
            notes=estimates.notes,
        )

    def estimates(self, encoded: EncodedCrystals) -> Estimates:
        """The values of `properties` on their learned scales, which is how they are scored."""
        compositions = encoded.crystals.compositions()
        encoded = encoded.refusing(self._seen.refusals(compositions))
        estimates = self._run_networks(encoded, compositions)
        if not_finite := self._not_finite(estimates):
            estimates = self._run_networks(estimates.encoded.refusing(not_finite), compositions)

        shortfalls = self._seen.shortfalls(compositions)
        estimates.empty = shortfalls.empty
        estimates.notes = shortfalls.notes
        estimates.warnings[:0] = shortfalls.warnings
        if self._nonmetals_only:
            self._leave_metals_empty(estimates)
        estimates.warnings += _implausible(estimates)
        if self._warns_of_ytterbium:
            estimates.warnings += ytterbium_warnings(compositions)
        return estimates

    def check(self, encoded: EncodedCrystals) -> EncodedCrystals:
        """With an error for each crystal that has an element which the model never saw."""
        return encoded.refusing(self._seen.refusals(encoded.crystals.compositions()))

    @property
    def embedding_width(self) -> int:
        return next(iter(self.model.specs.values())).architecture.width

    def atom_features(self, graphs: Graphs) -> np.ndarray:
        """(A, embedding_width) what the first network holds after its last convolution."""
        return self._networks[0].run.atom_features(graphs)

    def _on_every_graph(self, encoded: EncodedCrystals) -> dict[GraphSettings, EncodedCrystals]:
        """The crystals on each kind of graph that a network needs. All have the same rows."""
        by_graph = {self.model.graph: encoded}
        crystals = encoded.crystals
        for network in self._networks:
            if network.spec.graph not in by_graph:
                by_graph[network.spec.graph] = encode_crystals(crystals, network.spec.graph)
                crystals = by_graph[network.spec.graph].crystals
        if len(by_graph) == 1:
            return by_graph
        return {
            graph: replace(own, crystals=crystals).refusing(crystals.errors)
            for graph, own in by_graph.items()
        }

    def _run_networks(self, encoded: EncodedCrystals, compositions: np.ndarray) -> Estimates:
        by_graph = self._on_every_graph(encoded)
        encoded = by_graph[self.model.graph]
        estimates = Estimates(encoded, compositions)
        rows = encoded.rows
        if not len(rows):
            no_values = np.full(len(encoded.crystals.numbers), np.nan)
            estimates.of_sites = dict.fromkeys(self.site_targets, no_values)
            return estimates
        # The earlier checkpoint runs last, so that its change of volume stands.
        for network in reversed(self._networks):
            self._run_network(network, by_graph[network.spec.graph], estimates)
        estimates.warnings += self._domain_warnings(by_graph)
        return estimates

    def _run_network(self, network: _Network, encoded: EncodedCrystals, into: Estimates) -> None:
        rows = encoded.rows
        has_orderings = len(encoded.graphs) > len(rows)
        first_graph = starts(encoded.graph_count)[rows] if has_orderings else None
        outputs = widened(network.spec, network.run(encoded.graphs), [encoded.graphs])
        every = network.estimator(outputs.values, outputs.log_errors, first_graph)
        for name, own_name in network.targets.items():
            into.of_rows[name] = every[own_name]
        if network.site_outputs:
            of_sites = encoded.site_means(outputs.sites)
            for name, column in network.site_outputs.items():
                target = self.model.targets[name]
                into.of_sites[name] = target.mean + target.scale * of_sites[:, column]

    def _not_finite(self, estimates: Estimates) -> dict[int, str]:
        values = [estimate.value for estimate in estimates.of_rows.values()]
        if not values or np.isfinite(np.concatenate(values, axis=None)).all():
            return {}
        rows = estimates.encoded.rows[~np.isfinite(np.column_stack(values)).all(axis=1)]
        cause = f"the model {self.model.name} gave no finite number. Check both."
        return dict.fromkeys(rows.tolist(), cause)

    def _leave_metals_empty(self, estimates: Estimates) -> None:
        metal = estimates.of_rows.get("is_metal")
        if metal is None or not metal.target.is_truth:
            return
        metals = estimates.encoded.rows[metal.value.argmax(axis=1) == 1].tolist()
        if metals:
            for name in self._nonmetals_only:
                estimates.empty.setdefault(name, []).extend(metals)
            estimates.notes["is_metal"] = (
                f"where is_metal is true there is no {', '.join(self._nonmetals_only)}: "
                "a metal has none"
            )

    def _columns(self, estimates: Estimates) -> dict[str, np.ndarray]:
        """(C,) each, with no value in the rows that have no graph, or are to be empty."""
        of_rows = self._to_columns(estimates.of_rows) if estimates.of_rows else {}
        rows = estimates.encoded.rows
        size = len(estimates.compositions)
        types = self._column_types
        if len(rows) == size > 0:
            columns = of_rows
        else:
            columns = {name: np.full(size, None, dtype=types[name]) for name in types}
            for name, values in of_rows.items():
                columns[name][rows] = values
        for name, empty in estimates.empty.items():
            for column in self.model.targets[name].columns:
                columns[column][empty] = None  # which a column of numbers takes as NaN
        return columns

    def _domain_warnings(
        self, by_graph: dict[GraphSettings, EncodedCrystals]
    ) -> list[tuple[int, str]]:
        """A warning that only a later model has names it. A disordered crystal is judged by its
        first ordering."""
        measures = {}
        for graph, encoded in by_graph.items():
            measures[graph] = measure(encoded.graphs)
            if encoded.ordered_atoms:
                measures[graph] = measures[graph][starts(encoded.graph_count)[encoded.rows]]
        rows = by_graph[self.model.graph].rows.tolist()
        found: dict[tuple[int, str], str] = {}
        for network in self._networks:
            if network.spec.domain is None:
                continue
            whose = "" if network.model == self._networks[0].model else f" ({network.model})"
            for row, own in zip(rows, measures[network.spec.graph].tolist(), strict=True):
                for text in network.spec.domain.warnings(*own):
                    found.setdefault((row, text), whose)
        return [(row, text + whose) for (row, text), whose in found.items()]


def _implausible(estimates: Estimates) -> Iterator[tuple[int, str]]:
    """Warnings by row. An element's energy below zero is also corrected, in place."""
    rows = estimates.encoded.rows
    for name, empty in estimates.empty.items():
        estimate = estimates.of_rows.get(name)
        if estimate and estimate.half_width is not None:
            is_empty = np.zeros(len(estimates.compositions), dtype=bool)
            is_empty[empty] = True
            estimate.half_width[is_empty[rows]] = np.nan  # nobody is warned of an empty cell
    elements = (np.add.reduce(estimates.compositions > 0, axis=1)[rows] == 1).nonzero()[0]
    for i, text in (
        *absurd_intervals(estimates.of_rows),
        *lift_elements(estimates.of_rows, elements),
    ):
        yield int(rows[i]), text


def model_hull_sources(model: Model, hull: HullChoice) -> tuple[str, ...]:
    """The references that a user's `hull` means for this model. An empty tuple means none."""
    if hull == ():
        return ()
    has_checkpoint = any(isinstance(choice, Path) for choice in model.choices)
    has_default = "all" in model.choices or (has_checkpoint and _is_ours_or_fine_tuned(model))
    sources = hull_sources(hull, default=BUILTIN if has_default else NONE)
    if sources:
        model.require(FORMATION, "--hull", given_by="formation")
    return sources


def _is_shipped(checkpoint: Path) -> bool:
    """Whether it is the network that predicted the built-in references, under any name."""
    ours = shipped("general")
    return checkpoint == ours or filecmp.cmp(checkpoint, ours, shallow=False)


def _is_ours_or_fine_tuned(model: Model) -> bool:
    """Whether its formation energy is likely to rest on the data of the shipped network."""
    if FORMATION not in model.origins:
        return False
    checkpoint = model.origins[FORMATION].checkpoint
    return bool(model.specs[checkpoint].training.get("from")) or _is_shipped(checkpoint)


def model_scale(checkpoint: Path, device: str, choice: EnergyScale) -> Scale:
    """The energy scale of a checkpoint of the formation energy, for energies on `choice`."""

    def predict_energies(crystals: Crystals) -> EnergyInterval:
        return formation_interval(Predictor(resolve(checkpoint), device).predict(crystals))

    return Scale(predict_energies, _is_shipped(checkpoint), choice)


def formation_interval(predictions: Predictions) -> EnergyInterval:
    """Each formation energy with half the width of its interval, which is 0 if it has none."""
    energies = predictions.columns[FORMATION]
    high = predictions.columns.get(f"{FORMATION}_high", energies)
    return EnergyInterval(energies, high - energies)


@lru_cache(maxsize=4)
def _open_stability(
    checkpoint: Path, device: str, sources: tuple[str, ...], choice: EnergyScale, _stamps: Hashable
) -> Stability:
    """Aligning a store takes seconds, so each process does it once."""
    spec = read_spec(checkpoint)
    scale = model_scale(checkpoint, device, choice)
    stability = open_stability(sources, scale, spec.calibrator or Calibrator())
    has_interval = any(t.name == FORMATION and t.interval_factor for t in spec.targets)
    if has_interval and spec.calibrator is None:
        stability.notes.append(
            f"{PROBABILITY} is not calibrated for {checkpoint.name}: it takes the interval at its "
            "word, which is too hopeful for most candidates"
        )
    # Forked workers inherit the compiled code that this loads.
    stability.hull.energies(Compositions.of_dicts([{NUMBERS["Na"]: 1, NUMBERS["Cl"]: 1}]))
    return stability


def _site_parts(
    crystals: Crystals, of_sites: dict[str, np.ndarray], columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each site's part of each site target, so that a crystal's parts sum to its whole.

    All its sites are shifted alike to take up rounding, and a supercell's inexact composition.
    """
    if not of_sites:
        return {}
    row_of_site = np.arange(len(crystals)).repeat(crystals.site_count)
    occupancy = crystals.site_occupancies()
    share = occupancy / np.bincount(row_of_site, occupancy)[row_of_site]

    parts = {}
    for name, means in of_sites.items():
        whole = columns[name][row_of_site]
        if crystals.occupancies:
            means = np.where(np.isnan(means), whole, means)  # a site that no ordering filled
        shift = whole - np.bincount(row_of_site, share * means)[row_of_site]
        parts[name] = occupancy * (means + shift)
    return parts
