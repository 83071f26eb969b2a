from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import on_interrupt, say
from ase_cgcnn_cli.train import GroupBy


def command(
    db: options.Db,
    output: options.Output = Path("best.toml"),
    space: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="default: around our model. paper: random search over the paper's space.",
        ),
    ] = "default",
    trials: Annotated[
        int, typer.Option(metavar="N", min=1, help="In all, earlier runs included.")
    ] = 30,
    minutes: Annotated[
        float | None, typer.Option(metavar="N", min=0, help="Stop after this long.")
    ] = None,
    target: options.Targets = None,
    split: options.Split = None,
    group_by: GroupBy = None,
    epochs: options.Epochs = None,
    config: options.Config = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="PICTURE", help="Each setting against the error.", show_default="beside -o"
        ),
    ] = None,
    resume: options.Resume = False,
    seed: options.Seed = None,
    device: options.Device = "auto",
) -> None:
    """Search for the config with the lowest validation error."""
    with on_interrupt("Add --resume to the same command to go on."):
        from ase_cgcnn.training.tune import tune

        summary = tune(
            db,
            output,
            space=space,
            trials=trials,
            minutes=minutes,
            target=target or (),
            split=split,
            group_by=group_by,
            epochs=epochs,
            seed=seed,
            config=config,
            plot=plot,
            resume=resume,
            device=device,
            log=say,
        )
    say(f"Best validation error in {summary.trials} trials: {summary.error:.4g} ({summary.plot})")
    with_split = f" --split {split}" if split else ""
    say(f"Train it with: cgcnn train --db {db} --config {output}{with_split}")
