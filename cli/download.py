from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress


def command(
    output: options.Output,
    system: Annotated[
        list[str] | None,
        typer.Option(
            metavar="Li-Fe-O", help="A chemical system, with its subsystems; may be repeated."
        ),
    ] = None,
    ids: Annotated[
        list[str] | None,
        typer.Option("--id", metavar="mp-149,...", help="Material ids; may be repeated."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every material.")] = False,
) -> None:
    """Fetch Materials Project crystals into a store, with the key in MP_API_KEY.

    An output that ends in .csv gets only the energies that --hull needs, which is much quicker.
    """
    with on_interrupt("Run the same command to go on."), progress("downloading") as report:
        from ase_cgcnn.store.download import download

        summary = download(
            output, system=system or (), id=ids or (), all=everything, progress=report
        )
    conclude(summary, f"stored in {output}", list_warnings=True)
