"""The file beside an output that lets a stopped screening go on.

It has a line of JSON for each finished task, after a checksum of that line and the task's inputs.
A line is reused only if both are unchanged, so a resumed run gives what a new one would.
"""

import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.job import TaskResult
from ase_cgcnn.screening.selection import Listed


class Journal:
    """At `path`. `identity` is text that differs between runs whose results would."""

    def __init__(self, path: Path, identity: str, resume: bool) -> None:
        self.path = path
        self.existed = self.path.exists()
        self._header = json.dumps({"screening": identity}).encode() + b"\n"
        self._file: BinaryIO | None = None
        if resume and self.existed:
            self._file = self.path.open("r+b")
            if self._file.readline() != self._header:
                self._file.close()
                raise CGCNNError(
                    f"{self.path}: is from a run with another model or other options. Repeat that "
                    "run's command with --resume, or leave --resume out to start again."
                )

    def replay(self, stamp: int) -> TaskResult | None:
        """What the next task gave before, if its `stamp` is the same. Stop at the first None."""
        if self._file is None:
            return None
        position = self._file.tell()
        checksum, _, text = self._file.readline().partition(b" ")
        if text and checksum == b"%d" % zlib.crc32(text, stamp):
            fields = json.loads(text)
            fields["listed"] = [Listed(*row) for row in fields["listed"]]
            fields["tally"] = Tally(**fields["tally"])
            return TaskResult(**fields)
        self._file.seek(position)
        self._file.truncate()
        return None

    def record(self, stamp: int, result: TaskResult) -> None:
        text = json.dumps(result, default=vars).encode() + b"\n"
        try:
            if self._file is None:
                self._file = self.path.open("wb")
                self._file.write(self._header)
            self._file.write(b"%d %s" % (zlib.crc32(text, stamp), text))
            self._file.flush()
        except OSError as error:
            raise CGCNNError(
                f"{self.path}: writing failed ({error.strerror}). Earlier files are unchanged. "
                "Free some space, and add --resume to the same command to go on."
            ) from error

    def close(self, remove: bool) -> None:
        with suppress(OSError):
            if self._file:
                self._file.close()
        if remove:
            self.path.unlink(missing_ok=True)
