"""Results on standard output; messages and progress on standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from ase_cgcnn.runtime.tally import Tally
    from ase_cgcnn_cli.tables import Table

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LOG_LINES = 10
_WARNINGS_SHOWN = 50
_MOST_RICH_ROWS = 300  # rich lays out a row more slowly than we predict it


def printable(text: str) -> str:
    """Users' text, with anything that a terminal would obey spelled out."""
    return _CONTROL.sub(lambda found: ascii(found.group())[1:-1], text)


@cache
def _console(stderr: bool) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, style: str | None = None) -> None:
    _console(True).print(printable(text), style=style, soft_wrap=True)


def show(part: "Table | str") -> None:
    """A table is never cut to fit: a number with digits missing is a wrong number."""
    console = _console(False)
    if isinstance(part, str):
        console.print(printable(part), soft_wrap=not console.is_terminal)
        return
    if len(part.rows) > _MOST_RICH_ROWS:
        print(printable(part.plain()))
        return
    from rich import box, table
    from rich.text import Text

    drawn = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for at, header in enumerate(part.header):
        drawn.add_column(
            Text(printable(header)),
            justify="left" if at < part.text_columns else "right",
            no_wrap=True,
        )
    for row in part.rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    drawn.width = console.measure(drawn, options=console.options.update_width(10_000)).maximum
    console.print(drawn, crop=False)
    console.print()


@contextmanager
def progress(label: str, log: bool = True) -> Iterator[Callable[[int, int | None], None]]:
    """Yield `report(done, total)`: a live bar on a terminal, else an occasional line if `log`."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def line(done: int, total: int | None) -> None:
            nonlocal last
            if log and time.monotonic() - last > _SECONDS_BETWEEN_LOG_LINES:
                last = time.monotonic()
                say(f"{label}: {done:,}" + (f" of {total:,}" if total else ""))

        yield line
        return

    from rich import progress as bars

    columns = (*bars.Progress.get_default_columns(), bars.TextColumn("{task.completed:,.0f}"))
    # Drawn from here, not from a thread, which could hold a lock while workers are forked.
    with bars.Progress(*columns, console=_console(True), transient=True, auto_refresh=False) as bar:
        task, drawn = bar.add_task(label, total=None), 0.0

        def draw(done: int, total: int | None) -> None:
            nonlocal drawn
            if time.monotonic() - drawn > 0.1:
                drawn = time.monotonic()
                bar.update(task, completed=done, total=total, refresh=True)

        yield draw


@contextmanager
def on_interrupt(way_on: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"Interrupted. Earlier files are unchanged. {way_on}", style="yellow")
        raise typer.Exit(130) from None


def conclude(tally: "Tally", outcome: str, list_warnings: bool = False) -> NoReturn:
    """Say what became of the inputs, and exit with the status for that."""
    listed = [("Warning", tally.warnings[:_WARNINGS_SHOWN], tally.warned, "yellow")] * list_warnings
    for kind, messages, count, style in (*listed, ("Error", tally.errors, tally.failed, "red")):
        for message in messages:
            say(f"{kind}: {message}", style=style)
        if count > len(messages):
            say(f"... and {count - len(messages):,} more", style=style)
    for note in tally.notes:
        say(f"Warning: {note}", style="yellow")
    counts = (
        (tally.warned, "with warnings"),
        (tally.failed, "failed"),
        (tally.skipped, "skipped as not structure files"),
    )
    extra = "".join(f", {count:,} {what}" for count, what in counts if count)
    say(f"{tally.done:,} crystal{'s' * (tally.done != 1)} {outcome}{extra}")
    raise typer.Exit(2 if not tally.done else int(tally.failed > 0))
