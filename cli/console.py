"""Results on standard output; messages and progress on standard error."""

import codecs
import re
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from io import TextIOWrapper
from itertools import zip_longest
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from ase_cgcnn.runtime.tally import Tally
    from ase_cgcnn_cli.tables import Table

Report = Callable[[int, int | None], None]  # done so far, and the total if it is known

GAP = "  "  # between the columns of a table

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LOG_LINES = 10
_SECONDS_BETWEEN_DRAWINGS = 0.1
_WARNINGS_SHOWN = 20  # kinds of them
_INTERRUPTED = 130  # the shell's exit status for Ctrl-C
_SPELL_OUT = "ase-cgcnn"  # the name of our handler of encoding errors
_IN_ASCII = {"Å": "A", "±": "+/-", "×": "x", "²": "^2", "³": "^3", "µ": "u", "─": "-", "…": "..."}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    characters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(one) or ascii(one)[1:-1] for one in characters), error.end


codecs.register_error(_SPELL_OUT, _spell_out)


def tolerate_any_console() -> None:
    """Where the console's encoding lacks a character, such as Å, spell it out and go on."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors=_SPELL_OUT)


def printable(text: str) -> str:
    """Users' text, with anything that a terminal would obey, or cannot show, spelled out."""
    text = _CONTROL.sub(lambda control: ascii(control.group())[1:-1], text)
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL_OUT).decode(encoding)


def width_of(cell: str) -> int:
    """The columns that a cell takes on the terminal. Chinese characters, for one, take two."""
    lines = printable(cell).split("\n")
    return max(len(line) if line.isascii() else sum(map(_columns, line)) for line in lines)


def _columns(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


@cache
def _console(stderr: bool) -> "Console":
    from rich.console import Console

    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def say(text: str, style: str | None = None) -> None:
    """A message, which `style` colours on a terminal."""
    if sys.stderr.isatty():
        _console(stderr=True).print(printable(text), style=style, soft_wrap=True)
    else:
        print(printable(text), file=sys.stderr, flush=True)


def show(part: "Table | str") -> None:
    """A table is never cut to fit: a number with digits missing is a wrong number."""
    if not isinstance(part, str):
        print("\n".join(_lines(part)), end="\n\n", flush=True)
    elif sys.stdout.isatty():
        _console(stderr=False).print(printable(part))
    else:
        print(printable(part), flush=True)


def _lines(table: "Table") -> Iterator[str]:
    """A cell may have several lines. Those of the header rest on the rule beneath it."""
    widths = [max(map(width_of, column)) for column in zip(table.header, *table.rows, strict=True)]

    def line(cells: tuple[str, ...]) -> str:
        aligned = []
        for i, (cell, width) in enumerate(zip(cells, widths, strict=True)):
            padding = " " * (width - width_of(cell))
            aligned.append(cell + padding if i < table.text_columns else padding + cell)
        return GAP.join(aligned).rstrip()

    upwards = [printable(cell).split("\n")[::-1] for cell in table.header]
    yield from map(line, reversed(list(zip_longest(*upwards, fillvalue=""))))
    yield printable("─" * (sum(widths) + len(GAP) * (len(widths) - 1)))
    for row in table.rows:
        downwards = [printable(cell).split("\n") for cell in row]
        yield from map(line, zip_longest(*downwards, fillvalue=""))


@contextmanager
def progress(label: str, log: bool = True) -> Iterator[Report]:
    """Yield `report(done, total)`: a live bar on a terminal, else an occasional line if `log`."""
    if not sys.stderr.isatty():

        def write_line(done: int, total: int | None) -> None:
            if log:
                say(f"{label}: {done:,} of {total:,}" if total else f"{label}: {done:,}")

        yield _at_most_every(_SECONDS_BETWEEN_LOG_LINES, write_line)
        return

    from rich.progress import Progress, TextColumn

    columns = (*Progress.get_default_columns(), TextColumn("{task.completed:,.0f}"))
    # Drawn from here, not from a thread, which could hold a lock while workers are forked.
    with Progress(*columns, console=_console(True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task(label, total=None)

        def draw(done: int, total: int | None) -> None:
            bar.update(task, completed=done, total=total, refresh=True)

        yield _at_most_every(_SECONDS_BETWEEN_DRAWINGS, draw)


def _at_most_every(seconds: float, report: Report) -> Report:
    last = time.monotonic()

    def sometimes(done: int, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last > seconds:
            last = time.monotonic()
            report(done, total)

    return sometimes


@contextmanager
def on_interrupt(way_on: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        say(f"Interrupted. Earlier files are unchanged. {way_on}", style="yellow")
        raise typer.Exit(_INTERRUPTED) from None


def conclude(
    tally: "Tally", outcome: str, list_warnings: bool = False, list_skipped: bool = False
) -> NoReturn:
    """Say what became of the inputs, and exit with the status for that."""
    if list_skipped:
        _say_some("Skipped", tally.skipped_files, tally.skipped, style=None)
    if list_warnings:
        groups = sorted(tally.warning_groups.values(), key=lambda group: -group.count)
        _say_some("Warning", list(map(str, groups[:_WARNINGS_SHOWN])), len(groups), "yellow")
    _say_some("Error", tally.errors, tally.failed, style="red")
    for note in tally.notes:
        say(f"Warning: {note}", style="yellow")

    crystals = "crystal" if tally.done == 1 else "crystals"
    parts = [f"{tally.done:,} {crystals} {outcome}"]
    if tally.warned:
        parts.append(f"{tally.warned:,} with warnings")
    if tally.failed:
        parts.append(f"{tally.failed:,} failed")
    if tally.skipped:
        parts.append(f"{tally.skipped:,} skipped as not structure files")
    say(", ".join(parts))

    if not tally.done:
        raise typer.Exit(2)
    raise typer.Exit(1 if tally.failed else 0)


def _say_some(kind: str, messages: list[str], count: int, style: str | None) -> None:
    for message in messages:
        say(f"{kind}: {message}", style=style)
    if count > len(messages):
        say(f"... and {count - len(messages):,} more", style=style)
