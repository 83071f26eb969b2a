"""`screen`: from a user's crystals to a short list."""

from collections.abc import Sequence
from typing import Annotated

from ase_cgcnn.energies.sources import EnergyScale
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.graph.encode import EncodedCrystals, encode_crystals
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.io.chunks import Chunk, fingerprint, read_chunk
from ase_cgcnn.io.files import OF_RUNS, Paths
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.models.predict import Predictor
from ase_cgcnn.models.predictions import Predictions
from ase_cgcnn.models.registry import ModelNames, resolve
from ase_cgcnn.results.calculated import CalculatedEnergies, scale_of, stated_conversion
from ase_cgcnn.runtime.arguments import checked_arguments
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.screening.job import Prepared
from ase_cgcnn.screening.plan import Options, Source
from ase_cgcnn.screening.run import ScreenSummary, run_screening
from ase_cgcnn.screening.writers.formats import outputs_of
from ase_cgcnn.screening.writers.jobs import WriteAs
from ase_cgcnn.stability.references import HullChoice


@checked_arguments
def screen(
    inputs: Inputs,
    output: Paths = (),
    *,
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
    calculated: bool = False,
    results: Inputs = None,
    energy_scale: EnergyScale = "auto",
    scale_volume: bool = False,
    final: bool = False,
    resume: bool = False,
    device: str = "auto",
    workers: Annotated[int, Within(1)] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> ScreenSummary:
    """Predict the properties and the stability of many crystals, and list the ones that you want.

    An input that cannot be used gets a row with `error`, and the rest go on. Your own columns, such
    as the `info` of an `Atoms`, come along; one that is named like a prediction gets `input_`
    before its name.

    Args:
        inputs: A file, folder or pattern, an ASE `Atoms`, a pymatgen `Structure`, a pandas
            `DataFrame` with a column of structures, or any iterable of these.
        output: One or several files to write, as `.csv`, `.jsonl`, `.extxyz`, `.db` or `.html`.
            With none, the rows are returned.
        model: A model's name, the path of a checkpoint, or a list of these. Where two give one
            property, the first keeps its name and makes the hull; the other's has its model's
            name in front, as in `mine_band_gap`.
        where: A condition that listed rows must meet, such as `"1 < band_gap < 2 and has(O)"`.
        sort: The column to sort by, smallest first. Rows with no value there come last.
        descending: Sort the largest first.
        top: List only this many rows.
        unique: Of crystals that are the same but for their cell, their volume and small
            displacements, list only the first. With `sort`, that is the best.
        per_formula: List only the first so many rows of each formula.
        columns: Columns that you want. It matters only for `space_group`, which takes time, so
            `screen` gives it only if it is named here, in `where` or in `sort`.
        write_as: For an `output` that is a folder: "cif" or "poscar" for a file for each row, or
            "vasp" for a job with the Materials Project's settings. Nothing there is replaced.
        hull: The known compounds that stability is judged against: "builtin", "none", a store, a
            table of formulas and energies in eV/atom, a file or folder of calculated crystals, or
            a list of these to join. The default is "builtin" for the model "all" and for a
            fine-tuned checkpoint of the formation energy, and "none" for others.
        calculated: Take each input's own total or formation energy in place of the predicted one.
            An input with none, or from a run that did not finish or converge, gets an error.
        results: Your finished calculations, in any form that `inputs` may have. They join the
            hull, replace the predictions of the same crystals, and correct those of similar ones.
        energy_scale: What your own energies are on. "mp": the Materials Project's settings.
            "fit": another code or functional, so an offset is fitted for each element. "auto":
            as "mp", with a warning where that looks false.
        scale_volume: Write each structure scaled to its predicted `volume_per_atom`.
        final: Take only the final structure of each calculation or trajectory.
        resume: Go on from where the same call was stopped. It needs an `output`.
        device: "auto", "cpu", or a torch device such as "cuda:1".
        workers: How many processes to use; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster instead.
        progress: Called now and then with the number of inputs done, and None for their total.

    Returns:
        The counts of what became of the inputs, and the rows if there is no `output`. Energies are
        in eV/atom, gaps in eV, moduli in GPa and volumes in Å³.

    Raises:
        CGCNNError: If an option is wrong, there is no structure among the inputs, or an output
            cannot be written. Any earlier file at an output's path is then unchanged.

    Examples:
        >>> from ase.build import bulk
        >>> crystals = [bulk("Cu"), bulk("NaCl", "rocksalt", a=5.69)]
        >>> [row["formula"] for row in screen(crystals, where="band_gap > 1").rows]
        ['NaCl']
    """
    options = Options.among(locals())
    outputs = outputs_of(output, write_as) if scale_volume else []
    if scale_volume and not any(each.format.holds_structures for each in outputs):
        raise CGCNNError("--scale-volume needs an output with structures. Add -o FILE.extxyz.")
    stream = InputStream(inputs, final or (calculated and OF_RUNS))
    source = Source(
        tasks=stream.chunks(),
        prepare=_read_and_encode,
        predict=_predicted,
        stamp=fingerprint,
        choices={"final": final, "calculated": calculated},
        paths=stream.paths,
        label_kinds=stream.label_names,
    )
    if calculated:
        scale = scale_of(resolve(model), device, energy_scale, "--calculated")
        conversion = stated_conversion(scale, stream.look_ahead())
        source.predict = CalculatedEnergies(conversion, energy_scale)
        source.notes = conversion.notes
    return run_screening(source, options)


def _predicted(predictor: Predictor, encoded: EncodedCrystals) -> Predictions:
    return predictor.predict_encoded(encoded)


def _read_and_encode(chunk: Chunk, settings: GraphSettings) -> Prepared:
    read = read_chunk(chunk)
    return Prepared(encode_crystals(read.crystals, settings), read.tally)
