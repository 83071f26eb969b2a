"""What one file holds: its records, each with its id.

A file is unpacked, its kind is told from its head, and it is split: an archive into files, which
start over; a table into rows; any other file into the records of its format.
"""

import stat
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.code_pages import guess_note
from ase_cgcnn.io.containers.archives import (
    UNREAD_PACKINGS,
    Archive,
    ArchivedFile,
    UnpackLimit,
    is_archive,
)
from ase_cgcnn.io.containers.csv_tables import csv_rows, find_sheet
from ase_cgcnn.io.containers.data_frames import PARQUET_START, parquet_rows
from ase_cgcnn.io.containers.json_tables import is_json, json_rows, promises_structures
from ase_cgcnn.io.containers.rows import TableRow, row_records
from ase_cgcnn.io.files import OF_RUNS, File, is_hidden
from ase_cgcnn.io.formats.detect import SUFFIXES, detect
from ase_cgcnn.io.formats.records import Record, cause, is_trajectory, parse_records, split
from ase_cgcnn.io.ids import Namer
from ase_cgcnn.io.items import Note, Skipped
from ase_cgcnn.io.text import InputFile, code_page_of, read_head, suffix_of, without_packing

SMALL_FILE = 2**19  # bytes, unpacked: a worker is sent a file of up to this size whole

# Documents may quote a table, and ASE reads the last two.
_NEVER_TABLES = (".md", ".ipynb", ".html", ".py", ".cjson", ".nomad-json")

Piece = File | Record | Crystal | Failure | Skipped | Note


def split_file(file: File, limit: UnpackLimit | None = None) -> Iterator[Piece]:
    """Its records, in order. Any `File` among them is a small one out of an archive.

    No fault of the file is raised: it becomes a `Failure`, after whatever could be read.
    """
    if file.final and file.name.superseded:
        return
    name = file.name
    held = None  # a record waits for the next, as ids are numbered only in a file with many
    records = 0
    is_empty = True
    try:
        for piece in _pieces(file, limit):
            is_empty = False
            if isinstance(piece, Note):
                yield piece
                continue
            if held is not None:
                yield held
                held = None
            if isinstance(piece, Record | Crystal) and piece.source == file.source:
                held = piece
            else:
                yield piece
            records += 1
    except Exception as error:  # one file must never end a job
        if held is not None:
            yield held
        id = f"{name.file}@{records}" if records else name.run or name.file
        yield Failure.of(id, file.source, cause(error))
        return
    if held is not None:
        if held.id.startswith(f"{name.file}@") and (records == 1 or name.run):
            held.id = name.run or name.file
        yield held
    if is_empty:
        yield Skipped(file.source)


def split_fully(file: File) -> Iterator[Record | Crystal | Failure | Skipped | Note]:
    """As `split_file`, with an archive's small files split too."""
    for piece in split_file(file):
        if isinstance(piece, File):
            yield from split_fully(piece)
        else:
            yield piece


def holds_structures(file: File) -> bool:
    pieces = split_fully(replace(file, final=False, named=False))
    return any(isinstance(piece, Record | Crystal | Failure) for piece in pieces)


def _pieces(file: File, limit: UnpackLimit | None) -> Iterator[Piece]:
    opened: InputFile = file.member or Path(file.path)
    size = 0
    if isinstance(opened, Path):
        status = opened.stat()
        size = status.st_size
        if stat.S_ISDIR(status.st_mode):
            raise CGCNNError("is a folder that cannot be listed. Check its permissions.")
        if not stat.S_ISREG(status.st_mode):
            if file.named:
                raise CGCNNError("is a pipe or a device, not a structure file. Save it to a file.")
            return iter(())
    head = read_head(opened)
    limit = limit or UnpackLimit(size)
    if is_archive(without_packing(opened.name), head):
        return _archive_pieces(file, opened, head, limit)
    if (records := _table_records(file, opened, head, limit)) is not None:
        return _numbered(records, file)

    kind = detect(opened, head, file.named)
    if not head and (kind or file.named):
        raise CGCNNError("is empty. Copy or write the file again.")
    if kind is None:
        if file.named:
            raise _not_a_structure(opened, head)
        return iter(())
    pieces = _numbered(_format_records(file, opened, head, kind), file)
    if not file.final or not is_trajectory(kind) or (file.final == OF_RUNS and kind == "extxyz"):
        return pieces
    return _final_frames(pieces, file)


def _numbered(
    records: Iterable[Record | Crystal | Note], file: File
) -> Iterator[Record | Crystal | Note]:
    number = 0
    for record in records:
        if not isinstance(record, Note):
            record.id = record.id or f"{file.name.file}@{number}"
            number += 1
        yield record


def _format_records(
    file: File, opened: InputFile, head: bytes, kind: str
) -> Iterator[Record | Note]:
    # Of other formats, no text reaches an output.
    if kind == "extxyz" and (page := code_page_of(head)):
        yield Note(guess_note(file.source, page))
    is_empty = True
    for parse, content in split(opened, kind, head):
        is_empty = False
        yield Record(parse, content, "", file.source)
    if is_empty:
        raise _not_a_structure(opened, head)


def _not_a_structure(opened: InputFile, head: bytes) -> CGCNNError:
    for start, packing in UNREAD_PACKINGS.items():
        if head.startswith(start):
            return CGCNNError(f"is packed with {packing}, which is not read. Unpack it first.")
    suffix = suffix_of(opened)
    if suffix in (".csv", ".tsv"):
        return CGCNNError(
            "is a table with no column of structures, such as CIF text. If it has labels, give it "
            "with --labels."
        )
    if suffix == ".xlsx":
        return CGCNNError(
            "is a workbook. Give a table of structures as CSV, and one of labels with --labels."
        )
    return CGCNNError(
        "is empty or not a structure file. Give CIF, POSCAR, extxyz, pymatgen JSON, .res, "
        "Quantum ESPRESSO input or another format that ASE reads."
    )


def _table_records(
    file: File, opened: InputFile, head: bytes, limit: UnpackLimit
) -> Iterator[Record | Crystal | Note] | None:
    """None if the file is no table. One with no structures is skipped, unless it was named."""
    suffix = suffix_of(opened)
    rows: Iterator[TableRow | str]
    if head.startswith(PARQUET_START):
        rows, page = parquet_rows(opened, file.name.file, limit), None
    elif suffix in _NEVER_TABLES or (suffix in SUFFIXES and head[:1] not in b"[{"):
        return None
    elif is_json(head):
        rows, page = json_rows(opened, head, file.name.file), code_page_of(head)
    elif sheet := find_sheet(opened, head):
        rows, page = csv_rows(sheet), sheet.page
    else:
        return None

    records = row_records(rows, file.source)
    try:
        first = next(records, None)
    except CGCNNError:
        if file.named or not is_json(head) or promises_structures(head):
            raise
        first = None
    if first is not None:
        notes = [Note(guess_note(file.source, page))] if page else []
        return chain(notes, [first], records)
    if file.named:
        raise CGCNNError(
            "holds no structure that is known. Give CIF text, or structures as pymatgen, JARVIS, "
            "OPTIMADE or ASE write them."
        )
    return iter(())


def _archive_pieces(
    file: File, opened: InputFile, head: bytes, limit: UnpackLimit
) -> Iterator[Piece]:
    # Where archives of one name come from several folders, their files share names too.
    folders, slash, _ = file.name.file.rpartition("/")
    with Archive(opened, head, limit) as archive:
        namer = Namer(f"{file.source}/{name}" for name in archive.names() if _is_shown(name))
        if archive.code_page:
            yield Note(
                f"{file.source}: the names of its files were read as {archive.code_page.title}"
            )
        is_empty = True
        for entry in archive.entries():
            if _is_shown(entry.name):
                is_empty = False
                source = f"{file.source}/{entry.name}"
                name = namer.name(source).within(folders + slash)
                inner = File(source, file.path, named=False, name=name, final=file.final)
                yield from _member_pieces(archive, entry, inner, limit)
    if is_empty and file.named:
        raise CGCNNError("is an archive with no files in it. Pack it again.")


def _is_shown(name: str) -> bool:
    return not any(map(is_hidden, name.split("/")))


def _member_pieces(
    archive: Archive, entry: ArchivedFile, file: File, limit: UnpackLimit
) -> Iterator[Piece]:
    if entry.reader is None:
        yield Skipped(file.source)
        return
    if file.final and file.name.superseded:
        return
    try:
        member, size = archive.member(entry)
        head = read_head(member)
    except Exception as error:  # the other files may be sound
        limit.spend(0)  # unless it is the whole archive that is too large
        yield Failure.of(file.name.run or file.name.file, file.source, cause(error))
        return
    file = replace(file, member=member, member_size=size)
    is_container = is_archive(member.name, head) or head.startswith(PARQUET_START)
    if max(size, entry.size) <= SMALL_FILE and not is_container:
        yield file
    else:
        yield from split_file(file, limit)
        limit.spend(0)


def _final_frames(pieces: Iterator[Record | Crystal | Note], file: File) -> Iterator[Piece]:
    """The last of each stretch of frames that have the same atoms, and no ids that differ."""
    held = None
    frames = 0
    kept = 0
    for piece in pieces:
        if isinstance(piece, Note):
            yield piece
            continue
        frame = parse_records([piece])[0]
        frames += 1
        if held is not None and not _is_next_step(held, frame, file):
            kept += 1
            yield held
        held = frame
    if held is not None:  # not reached if the file breaks off, when its final frame is unknown
        yield held
    if kept and frames > kept + 1:
        yield Note(
            f"{file.source}: its {frames:,} frames were taken as {kept + 1:,} trajectories, each "
            "of frames on end with the same atoms"
        )


def _is_next_step(earlier: Crystal | Failure, later: Crystal | Failure, file: File) -> bool:
    if isinstance(earlier, Failure) or isinstance(later, Failure):
        return False
    is_numbered = all(frame.id.startswith(f"{file.name.file}@") for frame in (earlier, later))
    return (is_numbered or earlier.id == later.id) and np.array_equal(
        earlier.numbers, later.numbers
    )
