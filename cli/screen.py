"""`cgcnn screen`, with the options and the ending that `cgcnn search` shares."""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress, say, show
from ase_cgcnn_cli.rows import Rows, chosen_table, fitted_table, value_columns

if TYPE_CHECKING:
    from ase_cgcnn.screening.run import ScreenSummary

_PAGE_WIDTH = 80  # where the output is no terminal

Outputs = Annotated[
    list[Path] | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help=".csv, .jsonl, .extxyz, .db or .html; may be repeated.",
    ),
]
Where = Annotated[
    str | None,
    typer.Option(metavar="EXPR", help='Such as "1 < band_gap < 2 and has(O) and not has(Pb)".'),
]
Sort = Annotated[str | None, typer.Option(metavar="COLUMN", help="Smallest first.")]
Descending = Annotated[bool, typer.Option("--descending", help="Largest first.")]
Top = Annotated[int | None, typer.Option(metavar="N", min=1, help="List only the first N.")]
Hull = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SOURCE",
        help="The known compounds that stability is judged against: builtin, none, a store or a "
        "table. Repeat it to join them.",
        show_default="builtin for the model all",
    ),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--columns",
        metavar="NAME,...",
        help="The columns to print, or all. Files always get every column.",
        show_default="as many as fit",
    ),
]
ScaleVolume = Annotated[
    bool,
    typer.Option("--scale-volume", help="Write structures scaled to their predicted volume."),
]


def command(
    inputs: options.Inputs,
    model: options.Models = None,
    output: Outputs = None,
    where: Where = None,
    sort: Sort = None,
    descending: Descending = False,
    top: Top = None,
    hull: Hull = None,
    columns: Columns = None,
    scale_volume: ScaleVolume = False,
    final: options.Final = False,
    list_skipped: options.ListSkipped = False,
    resume: options.Resume = False,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Predict the properties and stability of crystals, and make a short list of them."""
    with on_interrupt(way_on(output)), progress("screening") as report_progress:
        from ase_cgcnn.screening.screen import screen

        summary = screen(
            inputs,
            output or (),
            model=model or "all",
            where=where,
            sort=sort,
            descending=descending,
            top=top,
            hull=hull,
            scale_volume=scale_volume,
            final=final,
            resume=resume,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=report_progress,
        )
    report(summary, where, top, columns, sort=sort, list_skipped=list_skipped)


def way_on(output: list[Path] | None) -> str:
    """What to tell a user who stops the run."""
    if output:
        return "Add --resume to the same command to go on."
    return "With -o FILE a run can be resumed."


def report(
    summary: "ScreenSummary",
    where: str | None,
    top: int | None,
    columns: list[str] | None,
    sort: str | None = None,
    list_skipped: bool = False,
) -> None:
    """Print the rows that went to no file, say what became of the inputs, and exit."""
    if summary.rows:
        _show_rows(summary.rows, columns, where, sort)
    elif columns and summary.listed:
        say("--columns is for the table in the terminal. A file has every column.", style="yellow")
    for row in summary.rows:
        if row["warnings"]:
            say(f"Warning: {row['id']}: {'; '.join(row['warnings'])}", style="yellow")
    outcome = "screened"
    if where is not None:
        outcome += f", {summary.matched:,} matched"
    if top:
        outcome += f", {summary.listed:,} listed"
    conclude(summary, outcome, list_skipped=list_skipped)


def _show_rows(rows: Rows, columns: list[str] | None, where: str | None, sort: str | None) -> None:
    from ase_cgcnn.runtime.schema import unknown
    from ase_cgcnn.screening.where import columns_in

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _PAGE_WIDTH
    names = [name.strip() for given in columns or () for name in given.split(",") if name.strip()]
    if names == ["all"]:
        names = value_columns(rows)
    mistyped = [name for name in names if name not in rows[0]]
    if names and not mistyped:
        show(chosen_table(rows, names, width))
        return
    # The user's own columns are known only now, and a typo must not cost the rows.
    first = columns_in(where or "")
    fitted = fitted_table(rows, [sort, *first] if sort else first, width)
    show(fitted.table)
    if mistyped:
        raise unknown("column", mistyped[0], rows[0])
    if fitted.left_out:
        say(f"{len(fitted.left_out)} more columns: choose with --columns NAME,... or all.")
