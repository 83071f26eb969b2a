"""Files to crystals, in chunks that can be sent to a worker.

Reading has two steps. Splitting a file into records is cheap and must go in order; parsing a
record is most of the work and can happen anywhere.
"""

import os
import stat
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.files import File, find_files
from ase_cgcnn.io.formats.detect import detect
from ase_cgcnn.io.formats.records import Record, cause, parse_records, split
from ase_cgcnn.io.text import PACKED_SUFFIXES, read_head
from ase_cgcnn.runtime.tally import Tally

_CHUNK_ITEMS = 200
_CHUNK_BYTES = 2**19
_PACKING_RATIO = 10


@dataclass(slots=True)
class Skipped:
    """A file in a folder that is plainly not a structure."""

    source: str


Item = File | Record | Crystal | Crystals | Failure | Skipped
AnyItem = TypeVar("AnyItem", bound=Item)
Chunk = list[Item]


@dataclass
class Read:
    """What one chunk held."""

    crystals: Crystals
    tally: Tally  # skipped files and notes; the crystals are not counted yet

    @property
    def results(self) -> list[Crystal | Failure]:
        return list(self.crystals)

    @property
    def skipped(self) -> int:
        return self.tally.skipped


def chunks(paths: list[str]) -> Iterator[Chunk]:
    return in_chunks(find_files(paths))


def in_chunks(items: Iterable[Item]) -> Iterator[Chunk]:
    """Small files go whole, and large ones as their records. The same inputs cut the same way."""

    def sized() -> Iterator[tuple[Item, int]]:
        for item in items:
            if not isinstance(item, File):
                yield _sized(item)
            elif (size := _likely_size(item.path)) <= _CHUNK_BYTES:
                yield item, size
            else:
                yield from map(_sized, _records(item))

    return _grouped(sized())


def read_chunk(chunk: Chunk) -> Read:
    tally = Tally()
    parts: list[Crystals] = []
    items = (item for one in chunk for item in (_records(one) if isinstance(one, File) else [one]))
    # Opening many files and then parsing them is a fifth quicker than taking turns.
    for group in _grouped(map(_sized, items)):
        singles: list[Record | Crystal | Failure] = []
        for item in group:
            if isinstance(item, Skipped):
                tally.skip(item.source)
            elif not isinstance(item, Crystals):
                singles.append(item)
        if singles:
            parts.append(parse_records(singles))
        if isinstance(group[-1], Crystals):  # its size ends a group
            parts.append(group[-1])
    return Read(Crystals.join(parts), tally)


def read_all(paths: list[str]) -> Iterator[Crystal | Failure]:
    for chunk in chunks(paths):
        yield from read_chunk(chunk).results


def fingerprint(chunk: Chunk) -> int:
    """A checksum that changes when the chunk's inputs do."""
    checksum = 0
    for item in chunk:
        checksum = zlib.crc32(ascii(_described(item)).encode(), checksum)
    return checksum


def _described(item: Any) -> object:
    if isinstance(item, File):
        with suppress(OSError, ValueError):
            status = os.stat(item.path)
            return (item.source, item.name, item.final, status.st_size, status.st_mtime_ns)
    if isinstance(item, Record):
        return (item.id, item.source, _described(item.content))
    if isinstance(item, Crystal):
        arrays = [array.tobytes() for array in (item.numbers, item.positions, item.cell)]
        return (item.id, arrays, item.occupancies, item.labels)
    if isinstance(item, Crystals):
        arrays = [array.tobytes() for array in (item.numbers, item.positions, item.cells)]
        return (item.ids, arrays, item.occupancies, item.labels)
    if hasattr(item, "arrays"):  # ASE's Atoms
        arrays = [array.tobytes() for array in (item.numbers, item.positions, item.cell.array)]
        return (arrays, item.info)
    return item


def _grouped(sized: Iterable[tuple[AnyItem, int]]) -> Iterator[list[AnyItem]]:
    group, held = [], 0
    for item, size in sized:
        group.append(item)
        held += size
        if len(group) >= _CHUNK_ITEMS or held >= _CHUNK_BYTES:
            yield group
            group, held = [], 0
    if group:
        yield group


def _sized(item: AnyItem) -> tuple[AnyItem, int]:
    if isinstance(item, Crystals):
        return item, _CHUNK_BYTES
    if isinstance(item, Crystal):
        return item, len(item.numbers) * 50
    if not isinstance(item, Record):
        return item, 0
    if isinstance(item.content, Crystal):
        return item, _sized(item.content)[1]
    return item, len(item.content) * (1 if isinstance(item.content, str) else 50)


def _likely_size(path: str) -> int:
    try:
        return os.path.getsize(path) * (_PACKING_RATIO if path.endswith(PACKED_SUFFIXES) else 1)
    except (OSError, ValueError):
        return 0


def _records(file: File) -> Iterator[Record | Failure | Skipped]:
    if file.final and file.name.superseded:
        return
    path = Path(file.path)
    name = file.name.file
    # A record waits for the next, because ids are numbered only in a file that holds many.
    waiting, count, failure = None, 0, None
    try:
        for parse, content in _contents(path, file.named):
            if waiting and not file.final:
                yield waiting
            waiting = Record(parse, content, f"{name}@{count}", file.source)
            count += 1
    except Exception as error:  # one file must never end a job
        id = f"{name}@{count}" if count else file.name.run or name
        failure = Failure.of(id, file.source, cause(error))
    if waiting:
        if not failure and (count == 1 or file.final or file.name.run):
            waiting.id = file.name.run or name
        yield waiting
    if failure:
        yield failure
    elif not count:
        yield Skipped(file.source)


def _contents(path: Path, named: bool) -> Iterator[tuple[Callable[[Any], Crystal], Any]]:
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise CGCNNError("is a folder that cannot be listed. Check its permissions.")
    kind, head = None, b""
    if stat.S_ISREG(status.st_mode):
        head = read_head(path)
        kind = detect(path, head, named)
        if (kind or named) and not status.st_size:
            raise CGCNNError("is empty. Copy or write the file again.")

    found = False
    for record in split(path, kind, head) if kind else ():
        found = True
        yield record
    if not found and (named or kind not in (None, "pymatgen")):
        raise CGCNNError(
            "is empty or not a structure file. Give CIF, POSCAR, extxyz, pymatgen JSON, .res, "
            "Quantum ESPRESSO input or another format that ASE reads."
        )
