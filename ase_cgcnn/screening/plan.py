"""What a screening is asked to do, checked and turned into a job before any work is done."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ase_cgcnn.crystal.labels import PREDICTED_BY, LabelKind
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import Paths, as_list
from ase_cgcnn.io.inputs import check_not_an_input
from ase_cgcnn.models.predict import Predictor, model_hull_sources
from ase_cgcnn.models.predictions import INPUT_PREFIX
from ase_cgcnn.models.registry import Model, ModelNames, resolve
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.screening.job import VOLUME, Job, Loadable, Predict, Prepare, predictor_of
from ase_cgcnn.screening.selection import Selection
from ase_cgcnn.screening.table import KIND_OF_LABEL, Kind, renamed
from ase_cgcnn.screening.where import columns_in
from ase_cgcnn.screening.writers.formats import format_of
from ase_cgcnn.screening.writers.tables import format_rows
from ase_cgcnn.stability.references import BUILTIN, HullChoice
from ase_cgcnn.stability.stability import DECOMPOSITION


@dataclass
class Options:
    """The keywords that `screen` and `search` share. `screen` describes them."""

    output: Paths = ()
    model: ModelNames = "all"
    where: str | None = None
    sort: str | None = None
    descending: bool = False
    top: int | None = None
    hull: HullChoice = None
    resume: bool = False
    device: str = "auto"
    workers: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None
    scale_volume: bool = False


@dataclass
class Source:
    """Where the crystals of a screening come from. Tasks, `predict` and `prepare` must pickle."""

    tasks: Iterable[Any]
    predict: Predict  # from a task, or from what `prepare` made of it
    stamp: Callable[[Any], int]  # a checksum that changes when a task's inputs do
    columns: dict[str, Kind] = field(default_factory=dict)  # those that `predict` adds
    # A column of numbers that `predict` adds and that is not written. It is the default `sort`.
    order: str | None = None
    total: int | None = None  # how many rows there will be, if that is known
    choices: dict[str, Any] = field(default_factory=dict)  # what chose the tasks
    paths: list[str] = field(default_factory=list)  # the files that they are read from
    prepare: Prepare | None = None  # the work that local workers can do even when torch is used
    # Looks ahead for the user's own columns, until it has seen the ones that are asked for.
    label_kinds: Callable[[Collection[str]], Mapping[str, LabelKind]] | None = None


@dataclass
class Plan:
    job: Job
    predictor: Predictor
    outputs: list[Path]
    choices: dict[str, Any]  # for the report
    identity: str  # differs between runs whose rows would


def plan_screening(source: Source, options: Options) -> Plan:
    """Raises `CGCNNError` for any mistake in the options."""
    outputs = list(dict.fromkeys(map(Path, as_list(options.output))))
    formats = [format_of(path).format for path in outputs] or [format_rows]
    if options.resume and not outputs:
        raise CGCNNError("--resume needs the -o of the run that was stopped.")
    model = resolve(options.model)
    if options.scale_volume and VOLUME not in model.targets:
        raise CGCNNError(
            f"--scale-volume needs {VOLUME}, which the model {model.name} does not give. "
            "Use --model all or --model volume."
        )
    hull = model_hull_sources(model, options.hull)
    files = [*model.specs, *(Path(source) for source in hull if source != BUILTIN)]
    for path in outputs:
        check_output(path, files)
        check_not_an_input(path, source.paths)

    stamp = str([(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in files])
    loadable = Loadable(model.choices, options.device, hull, stamp)
    predictor = predictor_of(loadable)  # forked workers inherit it
    kinds = _kinds(model, predictor.columns, source.columns)
    job = Job(
        predictor=loadable,
        graph=model.graph,
        prepare=source.prepare,
        predict=source.predict,
        kinds=kinds,
        predicted_by=model.signature,
        selection=_selection(source, options, kinds),
        scale_volume=options.scale_volume,
        formats=formats,
    )
    choices = {
        **source.choices,
        "where": options.where,
        "sort": options.sort,
        "descending": options.descending,
        "top": options.top,
        "hull": ", ".join(hull) or None,
        "scale_volume": options.scale_volume,
    }
    suffixes = [path.suffix for path in outputs]
    identity = f"{job.predicted_by} {stamp} {suffixes} {list(kinds)} {choices}"
    return Plan(job, predictor, outputs, choices, identity)


def _kinds(model: Model, predicted: list[str], added: Mapping[str, Kind]) -> dict[str, Kind]:
    """The columns that every row has, in order."""
    kinds: dict[str, Kind] = {"id": "text", "source": "text", "formula": "text", **added}
    for name in predicted:
        target = model.targets.get(name)
        if target and target.classes:
            kinds[name] = "truth" if target.is_truth else "text"
        else:
            kinds[name] = "text" if name == DECOMPOSITION else "number"
    return {**kinds, PREDICTED_BY: "text", "warnings": "text", "error": "text"}


def _selection(source: Source, options: Options, kinds: dict[str, Kind]) -> Selection:
    named = columns_in(options.where or "")
    if options.sort is not None:
        named.append(options.sort)
    known = dict(kinds)
    own = [name for name in named if name not in kinds]
    if own and source.label_kinds:
        labels = source.label_kinds([_as_read(name, kinds) for name in own])
        known |= {name: KIND_OF_LABEL[kind] for name, kind in renamed(labels, kinds).items()}

    selection = Selection(known, options.where, options.sort, options.descending, options.top)
    if options.sort is None and source.order:
        return Selection(
            {**known, source.order: "number"}, options.where, source.order, top=options.top
        )
    return selection


def _as_read(name: str, kinds: Mapping[str, Kind]) -> str:
    """The name that a column of the user's had in the input."""
    bare = name.removeprefix(INPUT_PREFIX)
    return bare if bare in kinds else name
