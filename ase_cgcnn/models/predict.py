"""Encoded crystals to predictions, for the calculator and for every command alike."""

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, Literal

import numpy as np

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import Encoded, try_encode
from ase_cgcnn.graph.graphs import Graphs, starts
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models.backend import load_runner
from ase_cgcnn.models.domain import measure, rare_elements
from ase_cgcnn.models.postprocess import Columns, Estimate, Estimator
from ase_cgcnn.models.predictions import SITE_ENERGIES, Prediction, row_of
from ase_cgcnn.models.registry import Model, ModelName, resolve
from ase_cgcnn.runtime.schema import unknown

_GROUP = 256


def predict(
    crystals: Iterable[Any],
    model: ModelName = "all",
    *,
    device: str = "auto",
    on_error: Literal["raise", "report"] = "raise",
) -> list[dict[str, Any]]:
    """A dict for each ASE `Atoms` or pymatgen `Structure`, in order.

    The keys are the columns of `screen`, with `warnings` as a list, and `site_energies` where the
    model has them. A crystal that cannot be used raises `CGCNNError`; with `on_error="report"` its
    dict has the message under `error`, and the rest go on.
    """
    if on_error not in ("raise", "report"):
        raise unknown("on_error", on_error, ("raise", "report"))
    if isinstance(crystals, str) or hasattr(crystals, "arrays") or hasattr(crystals, "lattice"):
        crystals = [crystals]
    predictor = Predictor(resolve(model), device)
    site_targets, rows = predictor.model.site_targets, []
    numbered = enumerate(crystals)
    while group := list(islice(numbered, _GROUP)):
        items = [encode_object(c, predictor.model.graph, f"crystal {at}") for at, c in group]
        for result in predictor(items):
            if isinstance(result, Failure) and on_error == "raise":
                raise CGCNNError(result.error)
            row = row_of(result, predictor.model.columns)
            del row["source"]
            if site_targets:
                row[SITE_ENERGIES] = (
                    None if isinstance(result, Failure) else result.sites[site_targets[0]]
                )
            rows.append(row)
    return rows


def encode_object(structure: Any, settings: GraphSettings, name: str) -> Encoded | Failure:
    """`name` is its id if it has none of its own."""
    try:
        crystal = from_object(structure)
    except CGCNNError as error:
        return Failure.of(name, "", error)
    crystal.id = crystal.id or name
    return try_encode(crystal, settings)


class Predictor:
    def __init__(self, model: Model, device: str = "auto") -> None:
        self.model = model
        self._site_targets = model.site_targets
        self._networks = []
        for path, spec in model.specs.items():
            wanted = [name for name, home in model.homes.items() if home == path]
            site_columns = {n: spec.slices()[n].start for n in wanted if n in self._site_targets}
            self._networks.append(
                (load_runner(path, device), Estimator(spec), wanted, site_columns)
            )
        self.uses_torch = any(runner.uses_torch for runner, *_ in self._networks)
        self._columns = Columns(model.targets.values())
        known = set.intersection(*(set(spec.elements) for spec in model.specs.values()))
        self._known = {NUMBERS[symbol] for symbol in known}
        self._rare: dict[int, tuple[int, str]] = {}
        for name, target in model.targets.items():
            for number, count in rare_elements(target.elements, known).items():
                self._rare[number] = min((count, name), self._rare.get(number, (count, name)))
        # That of the first checkpoint, which in the named models saw the most crystals.
        self._domain = next(iter(model.specs.values())).domain

    def __call__(self, items: Sequence[Encoded | Failure]) -> list[Prediction | Failure]:
        checked = [self.check(item) for item in items]
        usable = [item for item in checked if isinstance(item, Encoded)]
        predictions = iter(self._predict(usable) if usable else ())
        return [next(predictions) if isinstance(item, Encoded) else item for item in checked]

    def check(self, item: Encoded | Failure) -> Encoded | Failure:
        if isinstance(item, Failure):
            return item
        crystal = item.crystal
        numbers = crystal.composition() if crystal.occupancies else item.graphs.numbers.tolist()
        if self._known.issuperset(numbers):
            return item
        unseen = ", ".join(SYMBOLS[number] for number in sorted(set(numbers) - self._known))
        return Failure.of(
            crystal.id,
            crystal.source,
            f"has {unseen}, which the model {self.model.name} never saw in training. "
            "Fine-tune it on such crystals with `cgcnn train --from`.",
        )

    def estimates(
        self, items: list[Encoded]
    ) -> tuple[dict[str, Estimate], dict[str, np.ndarray], Graphs]:
        """Each target's estimate, and its value on each atom of the joined graphs."""
        graphs = Graphs.join([item.graphs for item in items])
        first = _first_graphs(items) if len(graphs) > len(items) else None
        found: dict[str, Estimate] = {}
        atoms = {}
        for runner, estimator, wanted, site_columns in self._networks:
            raw = runner(graphs)
            every = estimator(raw.values, raw.log_errors, first)
            found |= {name: every[name] for name in wanted}
            for name, column in site_columns.items():
                target = self.model.targets[name]
                atoms[name] = target.mean + target.scale * raw.sites[:, column]
        return found, atoms, graphs

    def _predict(self, items: list[Encoded]) -> list[Prediction | Failure]:
        found, atoms, graphs = self.estimates(items)
        columns = self._columns(found)
        finite = (
            np.isfinite(np.column_stack([r.value for r in found.values()])).all(axis=1).tolist()
        )
        first = _first_graphs(items)
        first_atom = starts(graphs.atom_count)[first].tolist()
        measures = measure(graphs)[first].tolist()

        results: list[Prediction | Failure] = []
        for at, item in enumerate(items):
            crystal, composition = item.crystal, item.crystal.composition()
            if not finite[at]:
                cause = f"the model {self.model.name} gave no finite number. Check both."
                results.append(Failure.of(crystal.id, crystal.source, cause))
                continue
            values = {name: column[at] for name, column in columns.items()}
            own = item.graph_atom + first_atom[at]
            sites = {n: _by_site(item, atoms[n][own], values[n]) for n in self._site_targets}
            warnings = item.warnings + [self._rarely(n) for n in composition if n in self._rare]
            if self._domain:
                warnings += self._domain.warnings(*measures[at])
            results.append(Prediction(crystal, write_formula(composition), values, sites, warnings))
        return results

    def _rarely(self, number: int) -> str:
        count, name = self._rare[number]
        return f"{SYMBOLS[number]} is rare in training: {count} crystals with a {name}"


def _first_graphs(items: list[Encoded]) -> np.ndarray:
    return starts(np.array([len(item.graphs) for item in items]))


def _by_site(item: Encoded, atoms: np.ndarray, value: float) -> np.ndarray:
    """Each site's part. The shift takes up rounding, and a supercell's inexact composition."""
    if item.site is None:
        return atoms + (value - atoms.sum() / len(atoms))
    filling = item.crystal.total_occupancy()
    times = np.bincount(item.site, minlength=len(filling))
    sums = np.bincount(item.site, atoms, minlength=len(filling))
    means = np.where(times > 0, sums / np.maximum(times, 1), value)
    return filling * (means + value - filling @ means / filling.sum())
