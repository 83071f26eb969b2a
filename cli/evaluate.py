import re
from pathlib import Path
from typing import Annotated

import typer

from ase_cgcnn_cli import options
from ase_cgcnn_cli.console import conclude, progress, show


def command(
    db: options.Db,
    model: options.Model = "all",
    split: options.Split = None,
    part: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="train, val, test or all.",
            show_default="test, if there is a split",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="JSON", help="Also write the scores here."),
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Draw plots into this folder.")
    ] = None,
    curve: Annotated[
        str | None,
        typer.Option(
            metavar="N,N,...", help="Train anew on this many crystals, for a learning curve."
        ),
    ] = None,
    device: options.Device = "auto",
) -> None:
    """Score a model against the labels in a store."""
    if curve and not re.fullmatch(r"[1-9]\d*(, ?[1-9]\d*)*", curve):
        raise typer.BadParameter("give sizes such as 500,2000,8000", param_hint="--curve")
    from ase_cgcnn.analysis.evaluate import evaluate
    from ase_cgcnn.runtime.tally import Tally
    from ase_cgcnn_cli.scores import LEGEND, curve_table, detail_tables

    sizes = list(map(int, curve.split(","))) if curve else []
    with progress("evaluating") as report:
        result = evaluate(
            db,
            model,
            split=split,
            part=part,
            output=output,
            plots=plots,
            curve=sizes,
            device=device,
            progress=report,
        )
    for table in detail_tables(result["scores"]):
        show(table)
    if any("mae" in scores for scores in result["scores"].values()):
        show(LEGEND)
    if sizes:
        show(curve_table(result["curve"]))
    tally = Tally(done=result["crystals"], notes=result["notes"])
    for error in result["errors"]:
        tally.fail(error)
    conclude(tally, f"scored ({result['part']})")
