from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, progress, show
from ase_cgcnn_cli.tables import Table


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


def record_table(records: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        [f"{v:.3f}" if isinstance(v, float) else str(v) for v in record.values()]
        for record in records
    ]
    last_text = max(at for at, value in enumerate(records[0].values()) if isinstance(value, str))
    return Table(list(records[0]), rows, last_text + 1)
