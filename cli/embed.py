from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, progress


def command(
    inputs: options.Inputs,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help=".npz, .npy or .csv.")
    ],
    model: options.Model = "all",
    per_atom: Annotated[
        bool, typer.Option("--per-atom", help="A row for each atom, not for each crystal.")
    ] = False,
    final: options.Final = False,
    device: options.Device = "auto",
) -> None:
    """Describe each crystal by a vector, for maps, similarity and models of your own."""
    from ase_cgcnn.analysis.embed import embeddings_of

    with progress("embedding") as report:
        result = embeddings_of(inputs, model, per_atom, output, final, device, progress=report)
    conclude(result.tally, "embedded", list_warnings=True)
