from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, progress, show
from ase_cgcnn_cli.tables import Table, figure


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
    final: options.Final = False,
    list_skipped: options.ListSkipped = False,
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
            final=final,
            device=device,
            progress=report,
        )
    show(result.title)
    show(_table(result.distinct_sites or result.rows))
    conclude(result, "explained", list_warnings=True, list_skipped=list_skipped)


def _table(rows: Sequence[Mapping[str, Any]]) -> Table:
    cells = [[_cell(name, value) for name, value in row.items()] for row in rows]
    last_text = max(i for i, value in enumerate(rows[0].values()) if isinstance(value, str))
    return Table(list(rows[0]), cells, text_columns=last_text + 1)


def _cell(column: str, value: str | float | None) -> str:
    if isinstance(value, str | int):
        return str(value)
    return figure(value, "+z.3f" if column == "above_usual" else "z.3f")
