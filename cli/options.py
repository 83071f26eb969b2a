"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...", help="Structure files, tables, archives, folders or patterns."
    ),
]
Model = Annotated[
    str,
    typer.Option(metavar="NAME|PATH", help="A named model (see `cgcnn info`) or a checkpoint."),
]
Models = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME|PATH",
        help="A named model (see `cgcnn info`) or a checkpoint; may be repeated. Where two give "
        "one property, the first keeps its name and makes the hull.",
        show_default="all",
    ),
]
Device = Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda, cuda:1, mps, ...")]
Db = Annotated[Path, typer.Option(metavar="STORE", help="A store made by `cgcnn build`.")]
Split = Annotated[
    Path | None,
    typer.Option(metavar="TABLE", help="Columns id and split; values train, val and test."),
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N", min=1, help="Processes that share the crystals.", show_default="all cores"
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler."),
]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="A label to learn; may be repeated.",
        show_default="every number, and is_metal",
    ),
]
Epochs = Annotated[
    int | None,
    typer.Option(metavar="N", min=1, help="Passes over the data.", show_default="by its size"),
]
Config = Annotated[
    str | None,
    typer.Option(metavar="TOML", help="A config file, or the preset paper-simple or paper-gated."),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", min=0, help="For weights, order and a drawn split.")
]
Resume = Annotated[
    bool, typer.Option("--resume", help="Go on from where this command was stopped.")
]
Final = Annotated[
    bool,
    typer.Option("--final", help="Take only the final structure of each run or trajectory."),
]
EnergyScale = Annotated[
    str | None,
    typer.Option(
        metavar="auto|mp|fit",
        help="What your own energies are on. mp: the Materials Project's settings. fit: another "
        "code or functional, so offsets are fitted. auto: as mp, but warn if that looks false.",
        show_default="auto",
    ),
]
ListSkipped = Annotated[
    bool, typer.Option("--list-skipped", help="Name the files that were not taken as structures.")
]
