"""Writing files so that a failure never costs the user one."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ase_cgcnn.errors import CGCNNError


def check_output(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work, an output that cannot be written or that is one of `inputs`."""
    if path.is_dir():
        raise CGCNNError(f"{path}: is a folder. Give the output a file name.")
    if path.exists():
        if any(Path(source).exists() and path.samefile(source) for source in inputs):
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
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, which takes its place once the block succeeds."""
    target = path.resolve()
    draft = target.with_name(f".{target.stem}.{os.getpid()}.partial{target.suffix}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise CGCNNError(
            f"{path}: writing failed ({error.strerror or error}). Any earlier file there is "
            "unchanged. Free some space or choose another place, and run the command again."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
