"""From a file of a known format to its records, and from records to crystals.

Splitting a file into records is cheap and must go in order. Parsing a record is most of the
work and can happen in any process.
"""

import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import (
    abinit,
    castep,
    castep_output,
    cif,
    cif_syntax,
    cp2k,
    espresso,
    espresso_output,
    extxyz,
    extxyz_batch,
    materials_studio,
    pdb,
    poscar,
    shelx,
    through_ase,
    unread,
    vasp_outputs,
)
from ase_cgcnn.io.text import HEAD, InputFile, decode, open_lines, plain, read_bytes

Parser = Callable[[Any], Crystal]

OUR_FAULT = "could not be read because of a fault in ase-cgcnn"


@dataclass(slots=True)
class Record:
    """One crystal, not yet parsed. `id` is used if the crystal has none of its own."""

    parse: Parser
    content: Any
    id: str
    source: str


def _already_parsed(crystal: Crystal) -> Crystal:
    return crystal


def _whole(text: str) -> list[str]:
    return [text]


@dataclass(frozen=True)
class _TextFormat:
    """A format whose files are read whole."""

    parse: Parser
    split: Callable[[str], list[Any]] = _whole


_TEXT_FORMATS = {
    "cif": _TextFormat(cif.parse, cif_syntax.split),
    "poscar": _TextFormat(poscar.parse),
    "shelx": _TextFormat(shelx.parse, shelx.split),
    "espresso": _TextFormat(espresso.parse),
    "castep-cell": _TextFormat(castep.parse),
    "castep-castep": _TextFormat(_already_parsed, castep_output.read),
    "abinit-in": _TextFormat(_already_parsed, abinit.read_input),
    "abinit-out": _TextFormat(_already_parsed, abinit.read_output),
    "cp2k": _TextFormat(cp2k.parse),
    "pdb": _TextFormat(pdb.parse, pdb.split),
    "xsd": _TextFormat(materials_studio.parse_xsd),
    "car": _TextFormat(materials_studio.parse_car, materials_studio.split_car),
}
# Outputs that are streamed. Each step rests on the lines before it, so they are parsed in order.
_RUN_FORMATS: dict[str, Callable[[Iterator[str]], Iterator[Crystal]]] = {
    "vasp-xdatcar": poscar.read_xdatcar,
    "vasp-out": vasp_outputs.read_outcar,
    "vasp-xml": vasp_outputs.read_vasprun,
    "espresso-out": espresso_output.read,
}
# Formats whose many crystals are separate candidates, never the steps of one run.
_COLLECTIONS = ("cif", "shelx", "db", "json", "aselmdb")


def is_trajectory(kind: str) -> bool:
    """Whether the crystals of such a file may be the steps of one run."""
    return kind not in _COLLECTIONS


def split(file: InputFile, kind: str, head: bytes) -> Iterator[tuple[Parser, Any]]:
    """Cut a file into records, one for each crystal.

    Args:
        file: On disk, or in memory.
        kind: Its format, as `detect` names it.
        head: Its first bytes, from `read_head`.

    Returns:
        Each record's parser and its content, which that parser turns into a crystal.
    """
    if kind in _TEXT_FORMATS:
        text_format = _TEXT_FORMATS[kind]
        text = plain(decode(head if len(head) < HEAD else read_bytes(file)))
        return ((text_format.parse, content) for content in text_format.split(text))
    if kind == "extxyz":
        return ((extxyz.parse, frame) for frame in extxyz.split(file))
    if kind in _RUN_FORMATS:
        return _steps(file, kind)
    unread.refuse_if_unread(kind)
    return ((from_object, atoms) for atoms in through_ase.split(file, kind))


def _steps(file: InputFile, kind: str) -> Iterator[tuple[Parser, Crystal]]:
    with open_lines(file) as lines:
        for crystal in _RUN_FORMATS[kind](map(plain, lines)):
            yield _already_parsed, crystal


def parse_records(items: Sequence[Record | Crystal | Failure]) -> Crystals:
    """A row for each item, in order. A record that cannot be read gives its error in that row."""
    frames = {
        row: item
        for row, item in enumerate(items)
        if isinstance(item, Record) and item.parse is extxyz.parse
    }
    if not frames:
        return _parse_each(items)
    indices, ordinary = extxyz_batch.parse([frame.content for frame in frames.values()])
    rows = np.fromiter(frames, np.int64)[indices].tolist()
    ordinary.ids = [id or frames[row].id for id, row in zip(ordinary.ids, rows, strict=True)]
    ordinary.sources = [frames[row].source for row in rows]
    if len(rows) == len(items):
        return ordinary
    other_rows = sorted(set(range(len(items))).difference(rows))
    others = _parse_each([items[row] for row in other_rows])
    return Crystals.join([ordinary, others]).take(np.argsort(rows + other_rows))


def _parse_each(items: Sequence[Record | Crystal | Failure]) -> Crystals:
    """The items take their steps in turn, for the reason that `cif.parse_in_steps` gives."""
    steps = zip_longest(*map(_parse_steps, items))
    return Crystals.of([next(filter(None, of_item)) for of_item in zip(*steps, strict=True)])


def _parse_steps(record: Record | Crystal | Failure) -> Iterator[Crystal | Failure | None]:
    """None after each step but the last, which gives the result."""
    if not isinstance(record, Record):
        yield record
        return
    try:
        if record.parse is cif.parse:
            steps = cif.parse_in_steps(record.content)
        else:
            steps = iter([record.parse(record.content)])
        for step in steps:
            if step is not None:
                step.id = step.id or record.id
                step.source = record.source
            yield step
    except Exception as error:  # one record must never end a job
        own_id = extxyz.id_in(record.content) if record.parse is extxyz.parse else None
        yield Failure.of(own_id or record.id, record.source, cause(error))


def cause(error: Exception) -> str:
    """What to tell the user of an error in reading.

    Parsers raise `CGCNNError` for whatever is wrong with a file, so any other error that does not
    come from opening or unpacking it is ours.
    """
    if isinstance(error, CGCNNError):
        return str(error)
    if isinstance(error, FileNotFoundError):
        return "no such file or folder, and nothing matches it. Check the path."
    if isinstance(error, PermissionError):
        return "may not be read. Check its permissions."
    if isinstance(error, OSError) and error.strerror:
        return f"could not be opened or read ({error.strerror}). Check the path and the disk."
    # gzip and bz2 report bad data as an OSError with no error number.
    if isinstance(error, EOFError | OSError | zlib.error | lzma.LZMAError):
        return "is cut short or damaged and cannot be unpacked. Copy it again."
    if isinstance(error, MemoryError):
        return "needs more memory than is free. Split it, or use fewer workers."
    detail = f"{type(error).__name__}: {error}"[:160]
    return (
        f"{OUR_FAULT} ({detail}); the file may well be sound. Please report it, and meanwhile "
        "convert the file to another format."
    )
