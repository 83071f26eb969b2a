"""The file beside an output that lets a stopped screening go on.

It has a line of JSON for each finished chunk. A line is reused only if the chunk's inputs are
unchanged, so a resumed run gives what a new one would.
"""

import json
import zlib
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import File
from ase_cgcnn.io.reading import Chunk, Record
from ase_cgcnn.runtime.tally import Tally
from ase_cgcnn.screening.entries import Entry


class Journal:
    def __init__(self, output: Path, identity: str, resume: bool) -> None:
        self.path = output.with_name(output.name + ".resume")
        self.existed = self.path.exists()
        self._header = json.dumps({"screening": identity}).encode() + b"\n"
        self._file = self.path.open("r+b", buffering=2**16) if resume and self.existed else None
        if self._file and self._file.readline() != self._header:
            self._file.close()
            raise CGCNNError(
                f"{self.path}: is from a run with another model or other options. Repeat that "
                "run's command with --resume, or leave --resume out to start again."
            )

    def replay(self, stamp: int) -> tuple[list[Entry], int, Tally] | None:
        """What the next chunk gave before, if its `stamp` is the same. Stop at the first None."""
        if not self._file:
            return None
        position = self._file.tell()
        checksum, _, text = self._file.readline().partition(b" ")
        if checksum == b"%d" % zlib.crc32(text, stamp) and text:
            entries, matched, tally = json.loads(text)
            return list(map(Entry.from_json, entries)), matched, Tally(**tally)
        self._file.seek(position)
        self._file.truncate()
        return None

    def record(self, stamp: int, entries: list[Entry], matched: int, tally: Tally) -> None:
        text = (
            json.dumps([[entry.to_json() for entry in entries], matched, asdict(tally)]).encode()
            + b"\n"
        )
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


def stamp_of(chunk: Chunk) -> int:
    """A checksum that changes when the chunk's inputs do."""
    stamp = 0
    for item in chunk:
        described: object = item
        if isinstance(item, File):
            with suppress(OSError, ValueError):
                status = Path(item.path).stat()
                described = (item.source, status.st_size, status.st_mtime_ns)
        elif isinstance(item, Record):
            content = item.content
            if not isinstance(content, str | dict):  # Atoms
                arrays = (content.numbers, content.positions, content.cell.array)
                content = ([array.tobytes() for array in arrays], content.info)
            described = (item.id, item.source, content)
        stamp = zlib.crc32(ascii(described).encode(), stamp)
    return stamp
