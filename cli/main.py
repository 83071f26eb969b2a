"""The entry point: gathers the commands and turns errors into exit statuses."""

import atexit
import gc
import logging
import signal
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from ase_cgcnn import __version__
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn_cli import (
    build,
    download,
    embed,
    evaluate,
    explain,
    import_,
    info,
    relax,
    screen,
    search,
    train,
    tune,
)
from ase_cgcnn_cli.console import say, tolerate_any_console

# Every command, in the order of `cgcnn --help`, with the example that ends its own help.
_EXAMPLES = {
    search: 'cgcnn search Li-Mn-O --where "not known" --top 20 -o report.html',
    screen: 'cgcnn screen cifs/ --where "1 < band_gap < 2 and has(O)" -o short.csv',
    relax: "cgcnn relax short.extxyz --potential nequix --top 10 -o best.extxyz",
    explain: "cgcnn explain SrTiO3.cif -o sites.png",
    embed: "cgcnn embed cifs/ -o vectors.npz",
    build: "cgcnn build cifs/ --labels gaps.csv -o mine.h5",
    download: "cgcnn download --system Li-Fe-P-O -o mp.h5",
    train: "cgcnn train --db mine.h5 --from bandgap -o mine.safetensors",
    evaluate: "cgcnn evaluate --db mine.h5 --model mine.safetensors --plots plots/",
    tune: "cgcnn tune --db mine.h5 --minutes 60 -o best.toml",
    import_: "cgcnn import model_best.pth.tar --atom-init atom_init.json \\\n"
    "    --target band_gap -o gap.safetensors",
    info: "cgcnn info formation",
}


class _Command(TyperCommand):
    """The types of typer's context and formatter are private, and differ between its versions."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Some commands take several models, so the others must not quietly use the last."""
        if any(each.name == "model" and not each.multiple for each in self.params):
            _, _, given = self.make_parser(ctx).parse_args(list(args))
            if [each.name for each in given].count("model") > 1:
                ctx.fail(f"{self.name} takes one --model. Run it once for each.")
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(each.metavar for each in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """As typer's, but with no Python type beside an argument."""
        arguments = self._arguments()
        options = [each for each in self.get_params(ctx) if each not in arguments]
        if arguments:
            with formatter.section("Arguments"):
                formatter.write_dl([(each.metavar, each.help) for each in arguments])
        with formatter.section("Options"):
            formatter.write_dl([each.get_help_record(ctx) for each in options])

    def _arguments(self) -> list[Any]:
        return [each for each in self.params if each.param_type_name == "argument"]


app = typer.Typer(
    help="Predict the properties of crystals with a crystal graph convolutional network.",
    epilog=f"\b\nExample:\n  {_EXAMPLES[search]}",  # \b keeps the lines as they are
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _module, _example in _EXAMPLES.items():
    app.command(
        _module.__name__.rpartition(".")[2].rstrip("_"),
        cls=_Command,
        short_help=(_module.command.__doc__ or "").partition("\n")[0],
        epilog=f"\b\nExample:\n  {_example}",
    )(_module.command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ase-cgcnn {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


class _Announcer(logging.Handler):
    """Passes on what the library says of its own accord, such as that it is compiling."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def main() -> None:
    tolerate_any_console()
    library_log = logging.getLogger("ase_cgcnn")
    library_log.addHandler(_Announcer())
    library_log.setLevel(logging.INFO)
    library_log.propagate = False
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
