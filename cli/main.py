"""The entry point: gathers the commands and turns errors into exit statuses."""

import atexit
import gc
import signal

import typer

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn_cli import build, download, evaluate, explain, import_, info, screen, train, tune
from ase_cgcnn_cli.console import say

app = typer.Typer(
    help="Predict the properties of crystals with a crystal graph convolutional network.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module in (screen, explain, build, download, train, evaluate, tune, import_, info):
    app.command(_module.__name__.rpartition(".")[2].rstrip("_"))(_module.command)


def main() -> None:
    # A batch system's SIGTERM gets the same tidy ending as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Collecting numba's objects on the way out would be over a quarter of a short run.
    atexit.register(gc.freeze)
    try:
        app(prog_name="cgcnn")
    except (CGCNNError, OSError, MemoryError) as error:
        cause = (
            "out of memory. Use fewer --workers or smaller cells."
            if isinstance(error, MemoryError)
            else error
        )
        say(f"Error: {cause}", style="red")
        raise SystemExit(2) from None
