"""Writing files so that a failure never costs the user one, and their text stays text."""

import errno
import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from ase_cgcnn.errors import CGCNNError

_SPREADSHEET_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_output(path: Path, inputs: Iterable[str | os.PathLike[str] | None] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of `inputs`."""
    if path.is_dir():
        raise CGCNNError(f"{path}: is a folder. Give the output a file name.")
    if path.exists():
        if any(source and Path(source).exists() and path.samefile(source) for source in inputs):
            raise CGCNNError(f"{path}: is also an input. Give the output another name.")
        if not path.is_file() or not os.access(path, os.W_OK):
            raise CGCNNError(f"{path}: cannot be replaced. Give the output another name.")
    # On Windows, `tempfile` answers a refusal by trying two billion other names.
    probe = path.resolve().with_name(f".{os.urandom(8).hex()}.probe")
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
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
        # A library that reports a full disk may leave the number out.
        is_full = error.errno in _OUT_OF_SPACE or "space" in str(error).lower()
        remedy = "Free some space on that disk" if is_full else "Put that right"
        cause = error.strerror if is_full and error.strerror else error
        raise CGCNNError(
            f"{path}: writing failed ({cause}). Any earlier file there is unchanged. "
            f"{remedy}, and {way_on}."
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
    """A value as text that a spreadsheet will not run as a formula."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.6g}"
    text = "; ".join(value) if isinstance(value, list) else str(value)
    # The apostrophe tells a spreadsheet that this is text.
    return "'" + text if text.lstrip(" ").startswith(_SPREADSHEET_FORMULA) else text


def _remove_abandoned_drafts(target: Path) -> None:
    """Those of processes that were killed."""
    if os.name != "posix":
        return
    prefix = f".{target.stem}."
    suffix = f".partial{target.suffix}"
    for draft in target.parent.glob(f"{glob.escape(prefix)}*{glob.escape(suffix)}"):
        process = draft.name.removeprefix(prefix).removesuffix(suffix)
        with suppress(OSError, OverflowError):
            try:
                if process.isdigit():
                    os.kill(int(process), 0)  # sends nothing
            except ProcessLookupError:
                draft.unlink()
