"""`relax`: from a short list, through a potential, to a shorter one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.energies.calculations import Calculations
from ase_cgcnn.energies.sources import EnergyScale
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.chunks import fingerprint, read_chunk
from ase_cgcnn.io.files import Paths
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.models.predict import Predictor, model_hull_sources
from ase_cgcnn.models.registry import ModelNames, resolve
from ase_cgcnn.relaxing.potentials import Potential
from ase_cgcnn.relaxing.task import RANK, Relaxed, Relaxer, task_key
from ase_cgcnn.results.calculated import CalculatedEnergies, sample_of, scale_of
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.parallel import Progress, mapped
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.job import Prepared
from ase_cgcnn.screening.plan import Options, Source
from ase_cgcnn.screening.run import ScreenSummary, run_screening
from ase_cgcnn.screening.writers.jobs import WriteAs
from ase_cgcnn.stability.references import HullChoice
from ase_cgcnn.stability.scales import Scale

_FITTED = 100  # crystals that an energy scale is fitted to, and a few more for rare elements
_MOST_COUNTED = 10_000  # crystals that are read ahead, so that the progress bar knows its end


@checked_arguments
def relax(
    inputs: Inputs,
    output: Paths = (),
    *,
    potential: Any,
    fmax: Annotated[float, Within(1e-6)] = 0.05,
    steps: Annotated[int, Within(0)] = 200,
    model: ModelNames = "all",
    where: str | None = None,
    sort: str | None = None,
    descending: bool = False,
    top: Annotated[int, Within(1)] | None = None,
    unique: bool = False,
    per_formula: Annotated[int, Within(1)] | None = None,
    columns: str | Sequence[str] = (),
    write_as: WriteAs | None = None,
    hull: HullChoice = None,
    results: Inputs = None,
    energy_scale: EnergyScale = "auto",
    final: bool = False,
    resume: bool = False,
    device: str = "auto",
    workers: Annotated[int, Within(1)] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> ScreenSummary:
    """Relax crystals with an interatomic potential, and screen the relaxed ones.

    Each starts from its predicted volume, and keeps its symmetry. Its formation energy and volume
    are then the potential's, and its other properties are predicted for the relaxed structure. A
    cell that collapses or explodes gets an error, and one that does not converge a warning.

    Args:
        inputs: Ordered crystals, in any form that `screen` takes.
        output: Files or a folder to write, as in `screen`. They get the relaxed structures. With
            none, the rows are returned.
        potential: "nequix", "sevennet" or "chgnet", any of them with "=FILE" for its weights;
            "module:function" for a function that returns an ASE calculator; or a calculator,
            which runs in this process. Only a named one gives an interval and a probability.
        fmax: Stop when no force on an atom or on the cell is larger, in eV/Å.
        steps: The most steps for a crystal.
        model: A model's name, the path of a checkpoint, or a list of these.
        where: A condition that listed rows must meet, once relaxed.
        sort: The column to sort by, smallest first. With `top` or `per_formula` and a hull, the
            rows are ranked by `energy_above_hull`, less any gain from spare anions. Otherwise
            they keep their order.
        descending: Sort the largest first.
        top: List only this many rows. Every input is relaxed all the same.
        unique: Of crystals that relaxed to the same one, list only the first.
        per_formula: List only the first so many rows of each formula.
        columns: Columns that you want, which matters only for `space_group`.
        write_as: For an `output` that is a folder: "cif", "poscar" or "vasp".
        hull: The known compounds that stability is judged against, as in `screen`.
        results: Your finished calculations, which join the hull.
        energy_scale: What the potential's energies are on, and your own, as in `screen`. The
            three named potentials have the Materials Project's settings. For "fit", a sample of
            the inputs is relaxed first.
        final: Take only the final structure of each calculation or trajectory.
        resume: Go on from where the same call was stopped. It needs an `output`.
        device: The model's: "auto", "cpu", or a torch device. The potential chooses its own.
        workers: How many processes to use; by default, one for each core. There is only one if
            this process has imported torch or JAX, whose threads then share the cores.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        progress: Called with the number of inputs done, and their total if that is known.

    Returns:
        The counts of what became of the inputs, and the rows if there is no `output`.

    Raises:
        CGCNNError: If an option is wrong, the potential cannot be loaded, there is no structure
            among the inputs, or an output cannot be written.

    Examples:
        >>> from ase.build import bulk
        >>> from ase.calculators.emt import EMT
        >>> [row] = relax(bulk("Cu", a=3.8), potential=EMT()).rows
        >>> row["energy_source"], round(row["volume_per_atom"])
        ('EMT', 12)
    """
    options = Options.among(locals())
    chosen = Potential.of(potential)
    resolved = resolve(model)
    scale = scale_of(resolved, device, energy_scale, "relax")
    is_ranked = (top or per_formula) and model_hull_sources(resolved, hull)
    if not chosen.can_fork:
        options.workers = 1
    stream = InputStream(inputs, final)
    relaxer = _on_scale(Relaxer(chosen, fmax, steps), scale, stream, options)
    source = Source(
        tasks=_one_at_a_time(stream),
        prepare=_as_it_is,
        predict=relaxer,
        stamp=lambda prepared: fingerprint([prepared.task]),
        notes=relaxer.energies.conversion.notes,
        order=RANK if is_ranked else None,
        total=_count(stream),
        choices={
            "command": "relax",
            "potential": potential if isinstance(potential, str) else chosen.name,
            "fmax": fmax,
            "steps": steps,
            "final": final,
        },
        paths=stream.paths,
        label_kinds=stream.label_names,
    )
    return run_screening(source, options)


def _on_scale(relaxer: Relaxer, scale: Scale, stream: InputStream, options: Options) -> Relaxer:
    """With the way from the potential's totals to the model's formation energies."""
    done = {}
    if scale.choice == "fit":
        sample = sample_of(stream.look_ahead(), _FITTED)
        tasks = [sample.take(np.array([row])) for row in range(len(sample))]
        work = partial(_relaxed, relaxer, resolve(options.model).choices, options.device)
        with mapped(work, tasks, options.workers, options.scheduler) as results:
            done = dict(zip(map(task_key, tasks), results, strict=True))
    parts = [relaxer.calculations(relaxed)[0] for relaxed in done.values()]
    conversion = scale.conversion(Calculations.join(parts) if parts else None)
    conversion = replace(conversion, corrected=relaxer.potential.is_corrected)
    return replace(relaxer, energies=CalculatedEnergies(conversion, scale.choice), done=done)


def _relaxed(relaxer: Relaxer, model: ModelNames, device: str, crystals: Crystals) -> Relaxed:
    return relaxer.relaxed(Predictor(resolve(model), device), crystals)


def _count(stream: InputStream) -> int | None:
    """How many inputs there are, unless they are very many."""
    count = 0
    for crystals in stream.look_ahead():
        count += len(crystals)
        if count > _MOST_COUNTED:
            return None
    return count


def _one_at_a_time(stream: InputStream) -> Iterator[Prepared]:
    """A crystal takes seconds, so each is a task of its own, for a worker and for `--resume`."""
    for chunk in stream.chunks():
        read = read_chunk(chunk)
        singles = np.array_split(np.arange(len(read.crystals)), max(len(read.crystals), 1))
        for position, rows in enumerate(singles):
            yield Prepared(read.crystals.take(rows), Tally() if position else read.tally)


def _as_it_is(task: Prepared, _settings: GraphSettings) -> Prepared:
    return task
