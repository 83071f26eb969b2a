"""`cgcnn search`."""

from typing import Annotated, Any

import typer

from ase_cgcnn_cli import screen
from ase_cgcnn_cli.console import progress, say

_WORTH_ANNOUNCING = 50_000  # candidates: more than a few seconds' work


@screen.with_shared_options
def command(
    systems: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SYSTEM...]",
            help="Elements, such as Li-Mn-O, or a formula, such as LiMn2O4. Commas give choices: "
            "Na,K-Ti,Zr-O is four systems.",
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
            metavar="A=B,C",
            help="What may stand for an element of the template: others, as in Sr=Ca,Ba, or a "
            "mixture, as in Sr=Sr0.75Ba0.25. May be repeated.",
        ),
    ] = None,
    budget: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=1,
            help="The most candidates for each system or formula; a subsystem gets a quarter as "
            "many. With --template, the most orderings of each composition.",
            show_default="400, or 100 orderings",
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
    **shared: Any,
) -> None:
    """Make candidates from elements, a formula or one crystal, and list the most promising."""
    with progress("searching") as show_progress:
        from ase_cgcnn.searching.search import search

        def report_progress(done: int, total: int | None) -> None:
            if not done and total and total >= _WORTH_ANNOUNCING:
                say(f"Searching up to {total:,} candidates.")
            show_progress(done, total)

        summary = search(
            systems or (),
            template=template,
            replace=replace or (),
            budget=budget,
            prototypes=prototypes or None,
            max_candidates=max_candidates,
            progress=report_progress,
            **shared,
        )
    screen.report(summary, shared)
