from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress, say, show


def command(
    inputs: options.Inputs,
    model: options.Model = "all",
    output: Annotated[
        list[Path] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".csv, .jsonl, .extxyz, .db or .html; may be repeated.",
        ),
    ] = None,
    where: Annotated[
        str | None,
        typer.Option(metavar="EXPR", help='Such as "1 < band_gap < 2 and has(O) and not has(Pb)".'),
    ] = None,
    sort: Annotated[str | None, typer.Option(metavar="COLUMN", help="Smallest first.")] = None,
    descending: Annotated[bool, typer.Option("--descending", help="Largest first.")] = False,
    top: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="List only the first N.")
    ] = None,
    hull: Annotated[
        Path | None,
        typer.Option(
            metavar="STORE", help="Add energy_above_hull, against this store's compounds."
        ),
    ] = None,
    resume: options.Resume = False,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Predict the properties of crystals, and make a short list of them."""
    way_on = (
        "Add --resume to the same command to go on."
        if output
        else "With -o FILE a run can be resumed."
    )
    with on_interrupt(way_on), progress("screening") as report:
        from ase_cgcnn.screening.screen import screen
        from ase_cgcnn_cli.rows import row_table

        summary = screen(
            inputs,
            output or (),
            model=model,
            where=where,
            sort=sort,
            descending=descending,
            top=top,
            hull=hull,
            resume=resume,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    if summary.rows:
        show(row_table(summary.rows))
        for row in summary.rows:
            if row["warnings"]:
                say(f"Warning: {row['id']}: {'; '.join(row['warnings'])}", style="yellow")
    listed = f", {summary.matched:,} matched" * (
        where is not None
    ) + f", {summary.listed:,} listed" * bool(top)
    conclude(summary, f"screened{listed}")
