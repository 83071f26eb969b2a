"""Messages and progress, on standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LOG_LINES = 10


def printable(text: str) -> str:
    """Users' text, with anything that a terminal would obey spelled out."""
    return _CONTROL.sub(lambda found: ascii(found.group())[1:-1], text)


def say(text: str, style: str | None = None) -> None:
    from rich.console import Console

    Console(stderr=True).print(
        printable(text), style=style, markup=False, highlight=False, emoji=False, soft_wrap=True
    )


@contextmanager
def progress(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yield `report(done, total)`: a live bar on a terminal, an occasional line in a log."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, total: int | None) -> None:
            nonlocal last
            if time.monotonic() - last > _SECONDS_BETWEEN_LOG_LINES:
                last = time.monotonic()
                say(f"{label}: {done:,}" + (f" of {total:,}" if total else ""))

        yield log
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (*bars.Progress.get_default_columns(), bars.MofNCompleteColumn())
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
