"""A VASP run's selective dynamics, which its OUTCAR lacks and its CONTCAR has."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.io.containers.archives import DAMAGE, Archive
from ase_cgcnn.io.formats import poscar
from ase_cgcnn.io.formats.records import Record
from ase_cgcnn.io.text import PACKED_SUFFIXES, InputFile, decode, plain, read_bytes, without_packing

_OUTCAR = re.compile(r"OUTCAR(?=[^/]*$)")


def contcar_beside(outcar: Path) -> Crystal | None:
    """The crystal in the CONTCAR of the same run, if that has fixed atoms."""
    for name in _contcar_names(outcar.name):
        if outcar.with_name(name).is_file():
            return _if_constrained(outcar.with_name(name))
    return None


def contcars_in(archive: Archive, outcars: Iterable[str]) -> dict[str, Crystal]:
    """As `contcar_beside`, for each of these files of an archive, by its name."""
    wanted = {name: outcar for outcar in outcars for name in _contcar_names(outcar)}
    contcars = {}
    with suppress(*DAMAGE):  # reading its crystals reports that
        for entry in archive.entries() if wanted else ():
            if entry.name in wanted and entry.reader:
                member, _ = archive.member(entry)
                if contcar := _if_constrained(member):
                    contcars[wanted[entry.name]] = contcar
    return contcars


def is_outcar(name: str) -> bool:
    return bool(_OUTCAR.search(name))


def with_fixed_atoms(steps: Iterable[Record], contcar: Crystal | None) -> Iterator[Record]:
    """An OUTCAR's steps, with the CONTCAR's constraints if that has the same atoms."""
    for step in steps:
        if contcar and np.array_equal(step.content.numbers, contcar.numbers):
            step.content.constraints = contcar.constraints
        yield step


def _contcar_names(outcar: str) -> list[str]:
    """That of `OUTCAR.relax2.gz` is `CONTCAR.relax2`, compressed or not."""
    name, is_renamed = _OUTCAR.subn("CONTCAR", without_packing(outcar))
    return [name + suffix for suffix in ("", *PACKED_SUFFIXES)] if is_renamed else []


def _if_constrained(contcar: InputFile) -> Crystal | None:
    try:
        crystal = poscar.parse(plain(decode(read_bytes(contcar))))
    except DAMAGE:  # a run that was killed early leaves it empty
        return None
    return crystal if crystal.constraints else None
