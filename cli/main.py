"""The entry point: gathers the commands and turns errors into exit statuses."""

from importlib import import_module
from importlib.util import find_spec

import typer

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn_cli.console import say

COMMANDS = ("screen", "explain", "build", "download", "train", "evaluate", "tune", "import_", "info")

app = typer.Typer(
    help="Predict the properties of crystals with a crystal graph convolutional network.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _name in COMMANDS:
    if find_spec(f"ase_cgcnn_cli.{_name}"):
        app.command(_name.rstrip("_"))(import_module(f"ase_cgcnn_cli.{_name}").command)


def main() -> None:
    try:
        app()
    except CGCNNError as error:
        say(f"Error: {error}", style="red")
        raise SystemExit(2) from None
