from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, on_interrupt, progress, say


def command(
    inputs: options.Inputs,
    output: options.Output,
    labels: Annotated[
        Path | None,
        typer.Option(
            metavar="TABLE", help="CSV, TSV or xlsx: an id column and one for each label."
        ),
    ] = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Read crystals and their labels into a store, for training or as a hull."""
    with on_interrupt("Run the command again."), progress("building") as report:
        from ase_cgcnn.store.build import build

        summary = build(
            inputs, output, labels=labels, workers=workers, scheduler=scheduler, progress=report
        )
    say(f"Labels: {', '.join(f'{n} ({kind})' for n, kind in summary.labels.items()) or 'none'}")
    conclude(summary, f"stored in {output}", list_warnings=True)
