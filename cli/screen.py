"""`cgcnn screen`, with the options and the ending that `search` and `relax` share."""

import functools
import inspect
import shutil
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress, say, show
from ase_cgcnn_cli.rows import Rows, chosen_table, fitted_table, value_columns

if TYPE_CHECKING:
    from ase_cgcnn.screening.run import ScreenSummary

_PAGE_WIDTH = 80  # where the output is no terminal

Outputs = Annotated[
    list[str] | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FILE",
        help=".csv, .jsonl, .extxyz, .db or .html, or a FOLDER/ with --write-as; may be repeated.",
    ),
]
WriteAs = Annotated[
    str | None,
    typer.Option(
        metavar="cif|poscar|vasp",
        help="Into -o FOLDER/, a file for each row, or a job with the Materials Project's inputs.",
    ),
]
Where = Annotated[
    str | None,
    typer.Option(metavar="EXPR", help='Such as "1 < band_gap < 2 and has(O) and not has(Pb)".'),
]
Sort = Annotated[str | None, typer.Option(metavar="COLUMN", help="Smallest first.")]
Descending = Annotated[bool, typer.Option("--descending", help="Largest first.")]
Top = Annotated[int | None, typer.Option(metavar="N", min=1, help="List only the first N.")]
Unique = Annotated[
    bool, typer.Option("--unique", help="List only the first of crystals that are the same.")
]
PerFormula = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="List only the first N of each formula; see --sort."),
]
Hull = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SOURCE",
        help="The known compounds that stability is judged against: builtin, none, a store, a "
        "table or calculated crystals. Repeat it to join them.",
        show_default="builtin for the model all",
    ),
]
Results = Annotated[
    list[str] | None,
    typer.Option(
        metavar="SOURCE",
        help="Your finished calculations. They join the hull, replace their own predictions and "
        "correct those of similar crystals. May be repeated.",
    ),
]
Calculated = Annotated[
    bool,
    typer.Option("--calculated", help="Use each input's own energy, and predict only the rest."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--columns",
        metavar="NAME,...",
        help="The columns to print, or all. Files get every column, but space_group only "
        "if it is asked for.",
        show_default="as many as fit",
    ),
]
ScaleVolume = Annotated[
    bool,
    typer.Option("--scale-volume", help="Write structures scaled to their predicted volume."),
]


def _shared_options(
    model: options.Models = None,
    output: Outputs = None,
    write_as: WriteAs = None,
    where: Where = None,
    sort: Sort = None,
    descending: Descending = False,
    top: Top = None,
    unique: Unique = False,
    per_formula: PerFormula = None,
    hull: Hull = None,
    results: Results = None,
    energy_scale: options.EnergyScale = None,
    columns: Columns = None,
    resume: options.Resume = False,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """The flags of every command that makes a short list. Each is a keyword of its function."""


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the shared flags. Those that have a value arrive in its `**shared`."""
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_shared_options).parameters

    @functools.wraps(command)
    def run(**given: Any) -> None:
        names = ",".join(given["columns"] or ()).split(",")
        given["columns"] = [name.strip() for name in names if name.strip()]
        with on_interrupt(_way_on(given["output"])):
            command(**{k: v for k, v in given.items() if v is not None or k not in shared})

    run.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    return run


@with_shared_options
def command(
    inputs: options.Inputs,
    calculated: Calculated = False,
    scale_volume: ScaleVolume = False,
    final: options.Final = False,
    list_skipped: options.ListSkipped = False,
    **shared: Any,
) -> None:
    """Predict the properties and stability of crystals, and make a short list of them."""
    with progress("screening") as report_progress:
        from ase_cgcnn.screening.screen import screen

        summary = screen(
            inputs,
            calculated=calculated,
            scale_volume=scale_volume,
            final=final,
            progress=report_progress,
            **shared,
        )
    report(summary, shared, list_skipped)


def _way_on(output: list[str] | None) -> str:
    """What to tell a user who stops the run."""
    if output:
        return "Add --resume to the same command to go on."
    return "With -o FILE a run can be resumed."


def report(summary: "ScreenSummary", shared: dict[str, Any], list_skipped: bool = False) -> None:
    """Print the rows that went to no file, say what became of the inputs, and exit."""
    columns = shared["columns"]
    if summary.rows:
        _show_rows(summary.rows, columns, shared.get("where"), shared.get("sort"))
    elif summary.listed and not all(name.startswith("space_group") for name in columns):
        say("--columns is for the table in the terminal. A file has every column.", style="yellow")
    outcome = "screened"
    if "where" in shared:
        outcome += f", {summary.matched:,} matched"
    if shared["unique"] or "top" in shared or "per_formula" in shared:
        outcome += f", {summary.listed:,} listed"
    conclude(summary, outcome, list_warnings=True, list_skipped=list_skipped)


def _show_rows(rows: Rows, names: list[str], where: str | None, sort: str | None) -> None:
    from ase_cgcnn.runtime.schema import unknown
    from ase_cgcnn.screening.where import columns_in

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else _PAGE_WIDTH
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
