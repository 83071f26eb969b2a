"""`build`: from a user's crystals and labels to the store that training reads."""

import os
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Annotated

from ase_cgcnn.energies.sources import EnergyScale
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import OF_RUNS
from ase_cgcnn.io.inputs import Inputs, InputStream
from ase_cgcnn.io.labels import LabelTable, tables_beside
from ase_cgcnn.models.registry import resolve
from ase_cgcnn.results.calculated import scale_of, stated_conversion
from ase_cgcnn.runtime.arguments import checked_arguments, one_or_more
from ase_cgcnn.runtime.outputs import check_output
from ase_cgcnn.runtime.parallel import Progress
from ase_cgcnn.runtime.schema import Within
from ase_cgcnn.store.build import BuildSummary, write_store
from ase_cgcnn.store.calculated import with_table_labels


@checked_arguments
def build(
    inputs: Inputs,
    output: str | os.PathLike[str],
    *,
    labels: str | os.PathLike[str] | None = None,
    per_atom: str | Sequence[str] = (),
    calculated: bool = False,
    energy_scale: EnergyScale = "auto",
    final: bool = False,
    workers: Annotated[int, Within(1)] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> BuildSummary:
    """Read crystals and their labels into a store, the file that `train` learns from.

    Labels come from each crystal's own `info` or row, and from the table `labels`, which wins. A
    vector `v` gives the labels `v_0`, `v_1`, and so on. An input that cannot be used is listed in
    the summary, and the rest go on.

    Args:
        inputs: Files, folders, archives or patterns; ASE `Atoms` or pymatgen `Structure`s; a
            pandas `DataFrame` with a column of structures; or any iterable of those.
        output: The store to write, usually ending in `.h5`. It appears only once it is whole.
        labels: A CSV, TSV or xlsx table with a column of ids and one for each label. Without it,
            an `id_prop.csv` in an input folder or archive is used.
        per_atom: Labels that are totals for the cell. Each is divided by the number of atoms, and
            gets the ending `_per_atom` unless it has it already.
        calculated: Give each crystal the label `formation_energy_per_atom`, from its total energy.
            One with no energy, or from a run that did not finish or converge, gets an error.
        energy_scale: What those totals are on, as in `screen`. With "fit", the offsets are fitted
            to the shipped model's predictions.
        final: Take only the final structure of each calculation or trajectory.
        workers: The number of processes that read crystals. By default, one for each core.
        scheduler: The address of a Dask scheduler whose workers do that instead.
        progress: Called now and then with the number of inputs done, and None for the total.

    Returns:
        The numbers of crystals that were stored, failed and skipped, with their messages, and the
        kind of each label.

    Raises:
        CGCNNError: If no crystal could be used, the table cannot be read or matches no crystal,
            or the output cannot be written. An earlier file at `output` is then unchanged.

    Examples:
        >>> from ase.build import bulk
        >>> silicon = bulk("Si")
        >>> silicon.info["energy"] = -10.8
        >>> build([silicon], "silicon.h5", per_atom="energy").labels
        {'energy_per_atom': 'number'}
    """
    if energy_scale != "auto" and not calculated:
        raise CGCNNError("--energy-scale is for the energies of --calculated. Add that.")
    stream = InputStream(inputs, final or (calculated and OF_RUNS))
    path = Path(output)
    totals = list(dict.fromkeys(one_or_more(per_atom)))
    tables = [LabelTable(Path(labels))] if labels else tables_beside(stream.paths)
    check_output(path, [table.path for table in tables])
    stream.check_not_an_input(path)

    conversion = None
    if calculated:
        scale = scale_of(resolve("formation"), "cpu", energy_scale, "--calculated")
        copies = deepcopy(tables)  # a table counts its matches
        chunks = (with_table_labels(crystals, copies) for crystals in stream.look_ahead())
        conversion = stated_conversion(scale, chunks)
    summary = write_store(
        stream,
        path,
        tables=tables,
        totals=totals,
        conversion=conversion,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    summary.notes += conversion.notes if conversion else []
    return summary
