"""`search`: from elements, a formula or one structure type, to a short list."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Annotated

from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.labels import LabelKind
from ase_cgcnn.energies.sources import EnergyScale
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import Paths
from ase_cgcnn.io.inputs import Inputs
from ase_cgcnn.models.registry import Model, ModelNames, resolve
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.runtime.arguments import checked_arguments, one_or_more
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.screening.plan import Options, Source
from ase_cgcnn.screening.run import ScreenSummary, run_screening
from ase_cgcnn.screening.writers.jobs import WriteAs
from ase_cgcnn.searching.joint_hull import JOINT_HULL, PRIORITY, CandidatePredictor, tasks_of
from ase_cgcnn.searching.notation import Replacements
from ase_cgcnn.searching.request import by_elements, by_template
from ase_cgcnn.stability.references import HullChoice

MAX_CANDIDATES = 1_000_000  # some minutes on a laptop


@checked_arguments
def search(
    systems: str | Iterable[str] = (),
    output: Paths = (),
    *,
    template: Inputs = None,
    replace: Replacements = (),
    budget: Annotated[int, Within(1)] | None = None,
    prototypes: Inputs = None,
    max_candidates: Annotated[int, Within(1)] = MAX_CANDIDATES,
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
    resume: bool = False,
    device: str = "auto",
    workers: Annotated[int, Within(1)] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> ScreenSummary:
    """Make candidate crystals from elements, a formula or a template, and list the most promising.

    The rows have the columns of `screen`, and `prototype`, `structure_type` (its common name, if
    it has one), `space_group` and `energy_above_joint_hull` (eV/atom above the hull of the
    references and all the candidates; it needs a model of the formation energy). If the model
    gives a volume, each structure is scaled to it first, and then predicted and written.

    Args:
        systems: One or several chemical systems, such as `"Li-Mn-O"`, or formulas, such as
            `"LiMn2O4"`. Commas give choices, so `"Na,K-Ti,Zr-O"` is four systems. The subsystems
            of a system are searched too, and are listed after it.
        output: One or several files to write, as `.csv`, `.jsonl`, `.extxyz`, `.db` or `.html`.
            With none, the rows are returned.
        template: In place of `systems`, one ordered crystal: a file, an ASE `Atoms` or a pymatgen
            `Structure`.
        replace: What may stand for each element of the template, as `{"Sr": ["Ca", "Ba"]}` or as
            `["Sr=Ca,Ba"]`. Every combination is tried, and other elements stay. A mixture, such
            as `"Sr0.75Ba0.25"`, is tried in its distinct orderings in the smallest cells. Shares
            that add up to less than 1 leave vacancies.
        budget: The most candidates for each of `systems`, 400 by default. Each subsystem gets a
            quarter as many. With `template`, the most orderings of a composition, 100 by default.
        prototypes: Crystals whose structure types are tried besides the shipped ones, with a
            budget of their own: a store, or anything that `screen` takes.
        max_candidates: A larger search is refused before it starts.
        model: A model's name, the path of a checkpoint, or a list of these, as in `screen`.
        where: A condition that listed rows must meet, such as `"not known and band_gap > 1"`.
        sort: The column to sort by, smallest first. By default the best polymorph of each formula
            comes first, the likelier and the nearer to the joint hull the sooner.
        descending: Sort the largest first.
        top: List only this many rows.
        unique: Of crystals that are the same but for their cell, their volume and small
            displacements, list only the first. With `sort`, that is the best.
        per_formula: List only the first so many rows of each formula.
        columns: Columns that you want. It matters only for `space_group`, which takes time, so
            `screen` gives it only if it is named here, in `where` or in `sort`.
        write_as: For an `output` that is a folder: "cif" or "poscar" for a file for each row, or
            "vasp" for a job with the Materials Project's settings. Nothing there is replaced.
        hull: The known compounds: "builtin", "none", a store, a table of formulas and formation
            energies in eV/atom, or a list of these to join. The default is "builtin" for the model
            "all" and for a fine-tuned formation energy, and "none" for others.
        results: Your finished calculations, as in `screen`. A candidate that you calculated gets
            your energy, on the joint hull too, and the others learn from the model's errors.
        energy_scale: What your own energies are on, as in `screen`.
        resume: Go on from where the same call was stopped. It needs an `output`.
        device: "auto", "cpu", or a torch device such as "cuda:1".
        workers: How many processes to use; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        progress: Called at the start and then now and then, with the number of candidates done
            and the most that there can be.

    Returns:
        The counts of what became of the candidates, and the rows if there is no `output`. Energies
        are in eV/atom, gaps in eV, moduli in GPa and volumes in Å³.

    Raises:
        CGCNNError: If an option is wrong, the model never saw one of the elements, the search is
            too large, or an output cannot be written.

    Examples:
        >>> [salt] = search("MgO", top=1).rows
        >>> salt["structure_type"], salt["space_group"], salt["known"]
        ('rock salt', 225, True)
    """
    options = Options.among(locals())
    names = one_or_more(systems)
    if template is None:
        if replace:
            raise CGCNNError("--replace needs --template FILE, whose elements it replaces.")
        request = by_elements(names, budget, prototypes, max_candidates)
    elif names or prototypes is not None:
        raise CGCNNError(
            "--template tries every combination on that one crystal. Give no SYSTEM or "
            "--prototypes with it."
        )
    else:
        request = by_template(template, replace, budget, max_candidates)

    space = request.space
    resolved = resolve(model)
    _check_elements(space.elements, resolved)
    source = Source(
        tasks=tasks_of(space),
        predict=CandidatePredictor(space),
        stamp=lambda task: zlib.crc32(repr(task).encode(), request.checksum),
        columns=_columns(resolved),
        order=PRIORITY,
        total=space.total,
        choices={"command": "search", **request.choices},
        paths=request.paths,
    )
    if progress:
        progress(0, space.total)
    summary = run_screening(source, options)
    summary.notes += request.notes
    return summary


def _columns(model: Model) -> dict[str, LabelKind]:
    columns: dict[str, LabelKind] = {
        "prototype": "text",
        "structure_type": "text",
        "space_group": "number",
    }
    if FORMATION in model.targets:
        columns[JOINT_HULL] = "number"
    return columns


def _check_elements(elements: set[int], model: Model) -> None:
    """One error, in place of one for each of a thousand candidates."""
    seen = model.elements
    unseen = [SYMBOLS[number] for number in sorted(elements) if SYMBOLS[number] not in seen]
    if unseen:
        raise CGCNNError(
            f"the model {model.name} never saw {', '.join(unseen)} in training. Leave that out, "
            "or fine-tune on such crystals with `cgcnn train --from`."
        )
