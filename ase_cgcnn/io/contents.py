"""What one file holds: its records, each with its id.

A file is unpacked, its kind is told from its head, and it is split: an archive into files, which
start over; a table into rows; any other file into the records of its format.
"""

import stat
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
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
from ase_cgcnn.io.fixed_atoms import contcar_beside, contcars_in, is_outcar, with_fixed_atoms
from ase_cgcnn.io.formats.detect import SUFFIXES, detect
from ase_cgcnn.io.formats.records import Record, cause, is_trajectory, parse_records, split
from ase_cgcnn.io.ids import Namer
from ase_cgcnn.io.text import InputFile, code_page_of, read_head, suffix_of, without_packing

SMALL_FILE = 2**19  # bytes, unpacked: a worker is sent a file of up to this size whole

# Documents may quote a table, and ASE reads the last two.
_NEVER_TABLES = (".md", ".ipynb", ".html", ".py", ".cjson", ".nomad-json")


@dataclass(frozen=True, slots=True)
class Skipped:
    """A file in a folder or an archive that is plainly not a structure."""

    source: str


@dataclass(frozen=True, slots=True)
class Note:
    """Something that the user should know about a whole file."""

    text: str


Piece = File | Record | Crystal | Failure | Skipped | Note


def split_file(file: File, limit: UnpackLimit | None = None) -> Iterator[Piece]:
    """A file's records, in order. Any `File` among them is a small one out of an archive.

    No fault of the file is raised: it becomes a `Failure`, after whatever could be read.

    Args:
        file: On disk, or in an archive.
        limit: That of the archive which it is in.
    """
    name = file.name
    if file.final and name.superseded:
        return
    notes: list[str] = []
    held: list[Piece] = []  # the last one waits, as ids are numbered only in a file with many
    count = 0
    try:
        for piece in _pieces(file, limit, notes):
            yield from held
            held = [piece]
            count += 1
    except Exception as error:  # one file must never end a job
        id = f"{name.file}@{count}" if count else name.run or name.file
        held.append(Failure.of(id, file.source, cause(error)))
    last = held.pop() if held else Skipped(file.source)
    if isinstance(last, Record | Crystal) and last.source == file.source:
        is_numbered = last.id.startswith(f"{name.file}@")
        if is_numbered and (count == 1 or name.run):
            last.id = name.run or name.file
    yield from (*held, last, *map(Note, notes))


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


def _pieces(file: File, limit: UnpackLimit | None, notes: list[str]) -> Iterable[Piece]:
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
            return ()
    head = read_head(opened)
    limit = limit or UnpackLimit(size)
    if is_archive(without_packing(opened.name), head):
        return _archive_pieces(file, opened, head, limit, notes)
    if (records := _table_records(file, opened, head, limit, notes)) is not None:
        return _numbered(records, file)

    kind = detect(opened, head, file.named)
    if not head and (kind or file.named):
        raise CGCNNError("is empty. Copy or write the file again.")
    if kind is None:
        if file.named:
            raise _not_a_structure(opened, head)
        return ()
    # Of other formats, no text reaches an output.
    if kind == "extxyz" and (page := code_page_of(head)):
        notes.append(guess_note(file.source, page))
    unnumbered = _format_records(file, opened, head, kind)
    if kind == "vasp-out":
        contcar = contcar_beside(opened) if isinstance(opened, Path) else file.contcar
        unnumbered = with_fixed_atoms(unnumbered, contcar)
    records = _numbered(unnumbered, file)
    if not file.final or not is_trajectory(kind) or (file.final == OF_RUNS and kind == "extxyz"):
        return records
    return _final_frames(records, file, notes)


def _numbered(records: Iterable[Record | Crystal], file: File) -> Iterator[Record | Crystal]:
    for number, record in enumerate(records):
        record.id = record.id or f"{file.name.file}@{number}"
        yield record


def _format_records(file: File, opened: InputFile, head: bytes, kind: str) -> Iterator[Record]:
    content = None
    for parse, content in split(opened, kind, head):
        yield Record(parse, content, "", file.source)
    if content is None:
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
    file: File, opened: InputFile, head: bytes, limit: UnpackLimit, notes: list[str]
) -> Iterable[Record | Crystal] | None:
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

    records = row_records(rows, file.source, notes)
    try:
        first = next(records, None)
    except CGCNNError:
        if file.named or not is_json(head) or promises_structures(head):
            raise
        first = None
    if first is not None:
        notes += [guess_note(file.source, page)] if page else []
        return chain([first], records)
    if file.named:
        raise CGCNNError(
            "holds no structure that is known. Give CIF text, or structures as pymatgen, JARVIS, "
            "OPTIMADE or ASE write them."
        )
    return ()


def _archive_pieces(
    file: File, opened: InputFile, head: bytes, limit: UnpackLimit, notes: list[str]
) -> Iterator[Piece]:
    # Where archives of one name come from several folders, their files share names too.
    folders, slash, _ = file.name.file.rpartition("/")
    outcars = []

    def sources(names: Iterable[str]) -> Iterator[str]:
        for name in filter(_is_shown, names):
            if is_outcar(name):
                outcars.append(name)
            yield f"{file.source}/{name}"

    with Archive(opened, head, limit) as archive:
        namer = Namer(sources(archive.names()))
        contcars = contcars_in(archive, outcars)
        if page := archive.code_page:
            notes.append(f"{file.source}: the names of its files were read as {page.title}")
        is_empty = True
        for entry in archive.entries():
            if _is_shown(entry.name):
                is_empty = False
                source = f"{file.source}/{entry.name}"
                name = namer.name(source).within(folders + slash)
                inner = File(source, file.path, named=False, name=name, final=file.final)
                inner.contcar = contcars.get(entry.name)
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


def _final_frames(
    records: Iterable[Record | Crystal], file: File, notes: list[str]
) -> Iterator[Piece]:
    """The last of each stretch of frames that have the same atoms, and no ids that differ."""
    held = None
    frames = 0
    kept = 0
    for record in records:
        frame = parse_records([record])[0]
        frames += 1
        if held is not None and not _is_next_step(held, frame, file):
            kept += 1
            yield held
        held = frame
    if held is not None:  # not reached if the file breaks off, when its final frame is unknown
        yield held
    if kept and frames > kept + 1:
        notes.append(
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
