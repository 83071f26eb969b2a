"""Chunks: a few hundred crystals' worth of input, which can be sent to a worker and read there.

Splitting a file into records is cheap and must go in order. Parsing a record is most of the work,
and is left to `read_chunk`.
"""

import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.io.containers.archives import ARCHIVE_SUFFIXES
from ase_cgcnn.io.containers.rows import SortedRow
from ase_cgcnn.io.contents import SMALL_FILE, Note, Piece, Skipped, split_file, split_fully
from ase_cgcnn.io.files import File, find_files
from ase_cgcnn.io.formats.records import Record, parse_records
from ase_cgcnn.runtime.tally import Tally

# A chunk ends at either bound. They make the cost of sending one small beside that of reading it.
_CHUNK_ITEMS = 200
_CHUNK_BYTES = SMALL_FILE
_ATOM_BYTES = 50  # as a line of text
_GZIP_RATIO = 10  # for structures, roughly
# The size of these says little about how much is in them, so they are never sent whole.
_OPENED_AT_ONCE = (*ARCHIVE_SUFFIXES, ".bz2", ".xz", ".parquet")

Item = Piece | Crystals
Chunk = list[Item]


@dataclass
class ChunkContents:
    """What one chunk held."""

    crystals: Crystals
    tally: Tally  # skipped files and notes; the crystals are not counted yet


def in_chunks(items: Iterable[Item]) -> Iterator[Chunk]:
    """Small files go whole, and large ones as their records. The same inputs cut the same way."""
    return _grouped(_with_large_files_split(items))


def read_chunk(chunk: Chunk) -> ChunkContents:
    """Parse a chunk from `in_chunks`, in any process. An unusable input keeps its row."""
    tally = Tally()
    parts: list[Crystals] = []
    # Opening many files and then parsing them is a fifth quicker than taking turns.
    for group in _grouped(_with_files_split(chunk)):
        records: list[Record | Crystal | Failure] = []
        for item in group:
            if isinstance(item, Record | Crystal | Failure):
                records.append(item)
            elif isinstance(item, Skipped):
                tally.skip(item.source)
            elif isinstance(item, Note):
                tally.note(item.text)
        if records:
            parts.append(parse_records(records))
        if isinstance(group[-1], Crystals):  # its size ends a group
            parts.append(group[-1])
    return ChunkContents(Crystals.join(parts), tally)


def read_all(paths: list[str]) -> Iterator[Crystal | Failure]:
    """Every crystal in these files, one at a time and in this process."""
    for chunk in in_chunks(find_files(paths)):
        yield from read_chunk(chunk).crystals


def fingerprint(chunk: Chunk) -> int:
    """A checksum that changes when the chunk's inputs do."""
    checksum = 0
    for item in chunk:
        if isinstance(item, Record) and isinstance(item.content, str):  # quicker than `ascii`
            text = f"{item.id} {item.source} {item.content}"
        else:
            text = ascii(_described(item))
        checksum = zlib.crc32(text.encode(errors="replace"), checksum)
    return checksum


def _described(item: Any) -> object:
    """What identifies an item, in values that print in full."""
    if isinstance(item, File):
        with suppress(OSError, ValueError):
            status = os.stat(item.path)  # for a member, of its archive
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


def _with_large_files_split(items: Iterable[Item]) -> Iterator[tuple[Item, int]]:
    for item in items:
        size = _size(item)
        if isinstance(item, File) and size > SMALL_FILE:
            for piece in split_file(item):
                yield piece, _size(piece)
        else:
            yield item, size


def _with_files_split(chunk: Chunk) -> Iterator[tuple[Item, int]]:
    for item in chunk:
        for piece in split_fully(item) if isinstance(item, File) else [item]:
            yield piece, _size(piece)


def _grouped(sized_items: Iterable[tuple[Item, int]]) -> Iterator[Chunk]:
    group = []
    group_size = 0
    for item, size in sized_items:
        group.append(item)
        group_size += size
        if len(group) >= _CHUNK_ITEMS or group_size >= _CHUNK_BYTES:
            yield group
            group = []
            group_size = 0
    if group:
        yield group


def _size(item: Any) -> int:
    """In bytes, roughly, of an item or of a record's content."""
    if isinstance(item, Record):
        item = item.content
    if isinstance(item, str | SortedRow):
        return len(item)
    if isinstance(item, File):
        return item.member_size if item.member else _likely_size(item.path)
    if isinstance(item, Crystals):
        return _CHUNK_BYTES
    return _ATOM_BYTES * len(getattr(item, "numbers", ()))


def _likely_size(path: str) -> int:
    name = path.lower()
    if name.endswith(_OPENED_AT_ONCE):
        return SMALL_FILE + 1
    try:
        size = os.path.getsize(path)
    except (OSError, ValueError):
        return 0
    return _GZIP_RATIO * size if name.endswith(".gz") else size
