from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import on_interrupt, progress, say, show


def command(
    db: options.Db,
    target: options.Targets = None,
    split: options.Split = None,
    epochs: options.Epochs = None,
    config: options.Config = None,
    start_from: Annotated[
        str | None, typer.Option("--from", metavar="MODEL", help="Fine-tune this model.")
    ] = None,
    resume: options.Resume = False,
    output: options.Output = Path("model.safetensors"),
    seed: options.Seed = None,
    device: options.Device = "auto",
) -> None:
    """Train a model, with intervals, on the labels in a store."""
    with (
        on_interrupt("Add --resume to the same command to go on."),
        progress("training", log=False) as report,
    ):
        from ase_cgcnn.training.train import train
        from ase_cgcnn_cli.scores import score_table

        summary = train(
            db,
            output,
            targets=target or (),
            split=split,
            epochs=epochs,
            seed=seed,
            config=config,
            start_from=start_from,
            resume=resume,
            device=device,
            log=say,
            progress=report,
        )
    if summary.scores:
        show(score_table(summary.scores))
    say(f"The model is in {summary.path}")
    raise typer.Exit(int(summary.diverged))
