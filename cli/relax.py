"""`cgcnn relax`."""

from typing import Annotated, Any

import typer

from ase_cgcnn_cli import options, screen
from ase_cgcnn_cli.console import progress


@screen.with_shared_options
def command(
    inputs: options.Inputs,
    potential: Annotated[
        str,
        typer.Option(
            metavar="NAME[=WEIGHTS]",
            help="nequix, sevennet, chgnet, or MODULE:FUNCTION that returns an ASE calculator.",
        ),
    ],
    fmax: Annotated[
        float, typer.Option(metavar="F", help="Stop when no force is larger, in eV/Å.")
    ] = 0.05,
    steps: Annotated[
        int, typer.Option(metavar="N", min=0, help="The most steps for a crystal.")
    ] = 200,
    final: options.Final = False,
    list_skipped: options.ListSkipped = False,
    **shared: Any,
) -> None:
    """Relax crystals with an interatomic potential, and make a short list of the relaxed ones."""
    with progress("relaxing") as report_progress:
        from ase_cgcnn.relaxing.relax import relax

        summary = relax(
            inputs,
            potential=potential,
            fmax=fmax,
            steps=steps,
            final=final,
            progress=report_progress,
            **shared,
        )
    screen.report(summary, shared, list_skipped)
