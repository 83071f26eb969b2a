"""`cgcnn search`."""

from typing import Annotated

import typer

from ase_cgcnn_cli import options, screen
from ase_cgcnn_cli.console import on_interrupt, progress, say

_WORTH_ANNOUNCING = 50_000  # candidates: more than a few seconds' work


def command(
    systems: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="SYSTEM...",
            help="Elements, such as Li-Mn-O. Commas give choices: Na,K-Ti,Zr-O is four systems.",
            show_default=False,
        ),
    ] = None,
    template: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="In place of SYSTEM, one crystal to put elements on."),
    ] = None,
    replace: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A=B,C", help="What may stand for an element of the template; may be repeated."
        ),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The most candidates for each system. A subsystem gets a quarter as many.",
            show_default="400",
        ),
    ] = None,
    prototypes: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT",
            help="Also try the structure types in this store, folder or file; may be repeated.",
        ),
    ] = None,
    max_candidates: Annotated[
        int, typer.Option(metavar="N", min=1, help="Refuse a larger search.")
    ] = 1_000_000,
    model: options.Models = None,
    output: screen.Outputs = None,
    where: screen.Where = None,
    sort: screen.Sort = None,
    descending: screen.Descending = False,
    top: screen.Top = None,
    hull: screen.Hull = None,
    columns: screen.Columns = None,
    resume: options.Resume = False,
    device: options.Device = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Make candidates from elements or from one structure type, and list the most promising."""
    with on_interrupt(screen.way_on(output)), progress("searching") as show_progress:
        from ase_cgcnn.searching.search import search

        def report_progress(done: int, total: int | None) -> None:
            if not done and total and total >= _WORTH_ANNOUNCING:
                say(f"Searching up to {total:,} candidates.")
            show_progress(done, total)

        summary = search(
            systems or (),
            output or (),
            template=template,
            replace=replace or (),
            budget=budget,
            prototypes=prototypes or None,
            max_candidates=max_candidates,
            model=model or "all",
            where=where,
            sort=sort,
            descending=descending,
            top=top,
            hull=hull,
            resume=resume,
            device=device,
            workers=workers,
            scheduler=scheduler,
            progress=report_progress,
        )
    screen.report(summary, where, top, columns, sort=sort)
