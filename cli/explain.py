from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, progress, show


def command(
    inputs: options.Inputs,
    model: options.Model = "formation",
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".png, .svg, .pdf, .csv or .extxyz; may be repeated.",
        ),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="The property.", show_default="the energy")
    ] = None,
    site: Annotated[
        list[int] | None,
        typer.Option(
            metavar="INDEX", min=0, help="Average this atom of each crystal apart; may be repeated."
        ),
    ] = None,
    device: options.Device = "auto",
) -> None:
    """Show each site's contribution in one crystal, or each element's in many."""
    from ase_cgcnn.analysis.explain import explain
    from ase_cgcnn.analysis.tables import record_table

    with progress("explaining") as report:
        result = explain(
            inputs,
            output or (),
            model=model,
            target=target,
            sites=site or (),
            device=device,
            progress=report,
        )
    show(result.title)
    show(record_table(result.rows))
    conclude(result, "explained", list_warnings=True)
