"""Writing files so that a failure never costs the user one, and their text stays text."""

import glob
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from ase_cgcnn.errors import CGCNNError

_SPREADSHEET_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def check_output(path: Path, inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of `inputs`."""
    if path.is_dir():
        raise CGCNNError(f"{path}: is a folder. Give the output a file name.")
    if path.exists():
        if any(source and Path(source).exists() and path.samefile(source) for source in inputs):
            raise CGCNNError(f"{path}: is also an input. Give the output another name.")
        if not path.is_file() or not os.access(path, os.W_OK):
            raise CGCNNError(f"{path}: cannot be replaced. Give the output another name.")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise CGCNNError(
            f"{path}: cannot be written ({error.strerror}). "
            "Choose a folder that exists and that you may write to."
        ) from error


@contextmanager
def replacing(path: Path, way_on: str = "run the command again") -> Iterator[Path]:
    """Yield a hidden path beside `path`, which takes its place once the block succeeds."""
    target = path.resolve()
    draft = target.with_name(f".{target.stem}.{os.getpid()}.partial{target.suffix}")
    _remove_abandoned_drafts(target)
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise CGCNNError(
            f"{path}: writing failed ({error.strerror or error}). Any earlier file there is "
            f"unchanged. Free some space on that disk, and {way_on}."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def open_text(path: Path) -> TextIO:
    """For writing. A file name in a user's text may hold bytes that are not UTF-8."""
    return path.open("w", encoding="utf-8", errors="backslashreplace", newline="")


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft, open_text(draft) as file:
        file.write(text)


def csv_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "; ".join(value) if isinstance(value, list) else "" if value is None else str(value)
    # The apostrophe tells a spreadsheet that this is text.
    return "'" + text if text.lstrip(" ").startswith(_SPREADSHEET_FORMULA) else text


def _remove_abandoned_drafts(target: Path) -> None:
    """Those of processes that were killed."""
    pattern = glob.escape(f".{target.stem}.") + "*" + glob.escape(f".partial{target.suffix}")
    for draft in target.parent.glob(pattern) if os.name == "posix" else ():
        process = draft.name[len(target.stem) + 2 :].partition(".partial")[0]
        with suppress(OSError, OverflowError):
            try:
                if process.isdigit():
                    os.kill(int(process), 0)  # sends nothing
            except ProcessLookupError:
                draft.unlink()
