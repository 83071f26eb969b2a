from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli.console import show


def command(
    subject: Annotated[
        str | None,
        typer.Argument(metavar="[STORE|MODEL]", help="A store, a checkpoint or a named model."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="PICTURE", help="Draw a store's elements, sizes and labels."),
    ] = None,
) -> None:
    """Describe a store or a model, or list the named models."""
    from ase_cgcnn.analysis.info import info
    from ase_cgcnn_cli.pages import page

    for part in page(info(subject, plot=plot)):
        show(part)
