"""`cgcnn build`."""

from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress, say

Labels = Annotated[
    Path | None,
    typer.Option(metavar="TABLE", help="CSV, TSV or xlsx: an id column and one for each label."),
]
PerAtom = Annotated[
    list[str] | None,
    typer.Option(
        metavar="LABEL", help="A total for the cell, to divide by its atoms; may be repeated."
    ),
]
Calculated = Annotated[
    bool,
    typer.Option("--calculated", help="Store formation energies, from the inputs' total energies."),
]


def command(
    inputs: options.Inputs,
    output: options.Output,
    labels: Labels = None,
    per_atom: PerAtom = None,
    calculated: Calculated = False,
    energy_scale: options.EnergyScale = None,
    final: options.Final = False,
    list_skipped: options.ListSkipped = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Read crystals and their labels into a store, for training or as a hull."""
    with on_interrupt("Run the command again."), progress("building") as report:
        from ase_cgcnn.training.build import build

        summary = build(
            inputs,
            output,
            labels=labels,
            per_atom=per_atom or (),
            calculated=calculated,
            energy_scale=energy_scale or "auto",
            final=final,
            workers=workers,
            scheduler=scheduler,
            progress=report,
        )
    described = [f"{name} ({kind})" for name, kind in summary.labels.items()]
    say(f"Labels: {', '.join(described) or 'none'}")
    conclude(summary, f"stored in {output}", list_warnings=True, list_skipped=list_skipped)
