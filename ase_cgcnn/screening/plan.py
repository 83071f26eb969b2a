"""What a screening is asked to do, checked and turned into a job before any work is done."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.labels import PREDICTED_BY, LabelKind
from ase_cgcnn.energies.sources import ENERGY_SOURCE, EnergyScale, check_energy_scale
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import Paths
from ase_cgcnn.io.inputs import Inputs, check_not_an_input
from ase_cgcnn.models.predict import Predictor, model_hull_sources
from ase_cgcnn.models.predictions import INPUT_PREFIX
from ase_cgcnn.models.registry import Model, ModelNames, model_that_gives, resolve
from ase_cgcnn.properties import FORMATION, VOLUME
from ase_cgcnn.results.results import read_results, result_sources
from ase_cgcnn.runtime.arguments import one_or_more
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.screening.job import Job, Loadable, Predict, Prepare, predictor_of
from ase_cgcnn.screening.selection import Selection
from ase_cgcnn.screening.space_groups import SPACE_GROUP, SPACE_GROUP_COLUMNS
from ase_cgcnn.screening.table import renamed
from ase_cgcnn.screening.where import columns_in
from ase_cgcnn.screening.writers.formats import Destination, outputs_of
from ase_cgcnn.screening.writers.jobs import WriteAs
from ase_cgcnn.screening.writers.tables import format_rows
from ase_cgcnn.stability.references import BUILTIN, HullChoice, contents_stamp
from ase_cgcnn.stability.stability import DECOMPOSITION, KNOWN

_NOT_NUMBERS: dict[str, LabelKind] = {DECOMPOSITION: "text", KNOWN: "boolean"}
# The options that decide which rows are listed, and what they hold.
_CHOICES = ("where", "sort", "descending", "top", "unique", "per_formula", "scale_volume")


@dataclass
class Options:
    """The keywords that `screen`, `search` and `relax` share. `screen` describes them."""

    output: Paths = ()
    model: ModelNames = "all"
    where: str | None = None
    sort: str | None = None
    descending: bool = False
    top: int | None = None
    unique: bool = False
    per_formula: int | None = None
    columns: str | Sequence[str] = ()
    write_as: WriteAs | None = None
    hull: HullChoice = None
    results: Inputs = None
    energy_scale: EnergyScale = "auto"
    resume: bool = False
    device: str = "auto"
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None
    scale_volume: bool = False

    def __post_init__(self) -> None:
        check_energy_scale(self.energy_scale)
        result_sources(self.results)  # its type is checked before any work

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **others: Any) -> "Options":
        """Those of a function's `locals()` that are options, and some others."""
        names = [option.name for option in fields(cls) if option.name in arguments]
        return cls(**{name: arguments[name] for name in names} | others)


@dataclass
class Source:
    """Where the crystals of a screening come from. Tasks, `predict` and `prepare` must pickle."""

    tasks: Iterable[Any]
    predict: Predict  # from a task, or from what `prepare` made of it
    stamp: Callable[[Any], int]  # a checksum that changes when a task's inputs do
    columns: dict[str, LabelKind] = field(default_factory=dict)  # those that `predict` adds
    # A column of numbers that `predict` adds and that is not written. It is the default `sort`.
    order: str | None = None
    total: int | None = None  # how many rows there will be, if that is known
    choices: dict[str, Any] = field(default_factory=dict)  # what chose the tasks
    paths: list[str] = field(default_factory=list)  # the files that they are read from
    notes: list[str] = field(default_factory=list)  # for the user; if they change, so do the rows
    prepare: Prepare | None = None  # the work that local workers can do even when torch is used
    # Looks ahead for the user's own columns, until it has seen the ones that are asked for.
    label_kinds: Callable[[Collection[str]], Mapping[str, LabelKind]] | None = None


@dataclass
class Screening:
    """A run that is ready to start."""

    job: Job
    predictor: Predictor
    outputs: list[Destination]
    choices: dict[str, Any]  # for the report
    identity: str  # differs between runs whose rows would


def plan_screening(source: Source, options: Options) -> Screening:
    """Check the options, and load the model and the hull.

    Raises:
        CGCNNError: For any mistake in the options.
    """
    outputs = outputs_of(options.output, options.write_as)
    if options.resume and not outputs:
        raise CGCNNError("--resume needs the -o of the run that was stopped.")
    model = resolve(options.model)
    if options.scale_volume:
        model.require(VOLUME, "--scale-volume", given_by="volume")
    hull = model_hull_sources(model, options.hull)
    files = [*model.specs, *(Path(source) for source in hull if source != BUILTIN)]
    sources = result_sources(options.results)
    result_paths = [os.fspath(each) for each in sources if isinstance(each, str | os.PathLike)]
    for output in outputs:
        if not output.is_folder:
            check_output(output.path, files)
            check_not_an_input(output.path, [*source.paths, *result_paths])

    stamps = list(map(contents_stamp, files))
    results = None
    if sources:
        results = read_results(sources, model, options.device, options.energy_scale)
        stamps.append(results.checksum)
    stamp = str(stamps)
    loadable = Loadable(model.choices, options.device, hull, options.energy_scale, stamp, results)
    predictor = predictor_of(loadable)  # forked workers inherit it
    asked = [*_selected_by(options), *one_or_more(options.columns)]
    kinds = _kinds(model, predictor.columns, _added_columns(source, asked))
    if KNOWN in asked and KNOWN not in kinds and KNOWN not in _own_kinds(source, [KNOWN], kinds):
        raise CGCNNError(
            f"the column {KNOWN} needs a hull, and this run has none. Add --hull {BUILTIN}, or "
            "your own references, with a model of the formation energy."
        )
    job = Job(
        predictor=loadable,
        graph=model.graph,
        prepare=source.prepare,
        predict=source.predict,
        kinds=kinds,
        predicted_by=model.signature,
        selection=_selection(source, options, kinds),
        scale_volume=options.scale_volume,
        selects_by_space_group=not SPACE_GROUP_COLUMNS.keys().isdisjoint(_selected_by(options)),
        formats=[output.format.format for output in outputs] or [format_rows],
    )
    choices = {
        **source.choices,
        **{name: getattr(options, name) for name in _CHOICES},
        "hull": ", ".join(hull) or None,
        "results": ", ".join(result_paths) or None,
        "energy_scale": None if options.energy_scale == "auto" else options.energy_scale,
    }
    suffixes = [output.is_folder or output.path.suffix for output in outputs]
    identity = f"{job.predicted_by} {stamp} {suffixes} {list(kinds)} {choices} {source.notes}"
    return Screening(job, predictor, outputs, choices, identity)


def _added_columns(source: Source, asked: Collection[str]) -> dict[str, LabelKind]:
    """The source's columns, and those of the space group if it has one or they are `asked` for."""
    added: dict[str, LabelKind] = {}
    for name, kind in source.columns.items():
        added |= SPACE_GROUP_COLUMNS if name == SPACE_GROUP else {name: kind}
    if not SPACE_GROUP_COLUMNS.keys().isdisjoint(asked):
        added |= SPACE_GROUP_COLUMNS
    return added


def _kinds(
    model: Model, predicted: list[str], added: Mapping[str, LabelKind]
) -> dict[str, LabelKind]:
    """The columns that every row has, in order."""
    kinds: dict[str, LabelKind] = {"id": "text", "source": "text", "formula": "text", **added}
    for name in predicted:
        target = model.targets.get(name)
        if target and target.classes:
            kinds[name] = "boolean" if target.is_truth else "text"
        else:
            kinds[name] = _NOT_NUMBERS.get(name, "number")
    if FORMATION in predicted:
        kinds[ENERGY_SOURCE] = "text"
    return {**kinds, PREDICTED_BY: "text", "warnings": "text", "error": "text"}


def _selected_by(options: Options) -> list[str]:
    """The columns that `where` and `sort` name."""
    named = columns_in(options.where or "")
    return named if options.sort is None else [*named, options.sort]


def _selection(source: Source, options: Options, kinds: dict[str, LabelKind]) -> Selection:
    named = _selected_by(options)
    kinds = kinds | _own_kinds(source, named, kinds)
    for name in named:
        if name not in kinds and (model := model_that_gives(name)):
            raise CGCNNError(f"unknown column {name!r}. It comes with --model {model}.")
    selection = Selection(
        kinds=kinds,
        where=options.where,
        sort=options.sort,
        descending=options.descending,
        top=options.top,
        unique=options.unique,
        per_formula=options.per_formula,
    )
    if options.sort is None and source.order:
        with_order: dict[str, LabelKind] = {**selection.kinds, source.order: "number"}
        return replace(selection, kinds=with_order, sort=source.order)
    return selection


def _own_kinds(
    source: Source, named: list[str], kinds: Mapping[str, LabelKind]
) -> dict[str, LabelKind]:
    """The user's own columns, which are looked for only if some that are `named` must be such."""
    own = [_as_read(name, kinds) for name in named if name not in kinds]
    if not own or source.label_kinds is None:
        return {}
    return renamed(source.label_kinds(own), kinds)


def _as_read(name: str, kinds: Mapping[str, LabelKind]) -> str:
    """The name that a column of the user's had in the input."""
    bare = name.removeprefix(INPUT_PREFIX)
    return bare if bare in kinds else name
