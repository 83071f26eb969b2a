from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import on_interrupt, progress, say, show

GroupBy = Annotated[
    str | None,
    typer.Option(
        metavar="KIND",
        help="composition, system or a label: crystals that share it stay in one part.",
    ),
]


def command(
    db: options.Db,
    target: options.Targets = None,
    split: options.Split = None,
    group_by: GroupBy = None,
    folds: Annotated[
        int | None,
        typer.Option(min=2, metavar="K", help="Cross-validate first, with this many folds."),
    ] = None,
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
        from ase_cgcnn.training.distributed import is_main_process
        from ase_cgcnn.training.train import train
        from ase_cgcnn_cli.scores import fold_table, score_table

        summary = train(
            db,
            output,
            target=target or (),
            split=split,
            group_by=group_by,
            folds=folds,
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
    if summary.cross_validation:
        show(fold_table(summary.cross_validation))
        say(f"Each crystal's held-out prediction is in {summary.held_out}")
    if is_main_process():
        say(f"The model is in {summary.path}")
    raise typer.Exit(1 if summary.diverged else 0)
