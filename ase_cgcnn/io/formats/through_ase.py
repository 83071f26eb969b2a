"""Databases, trajectories and every other format that ASE reads."""

import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.text import PACKED_SUFFIXES, check_size, open_unpacked

if TYPE_CHECKING:
    from ase import Atoms

_UNSAFE = ("trj", "bundletrajectory")  # these unpickle
_STREAMED = ("db", "traj", "aselmdb")


def format_of(path: Path, suffix: str) -> str | None:
    from ase.io.formats import filetype, ioformats

    try:
        name = filetype(str(path.absolute()), guess=False)
    except Exception:  # its guesses raise errors of many kinds
        name = suffix.removeprefix(".")
    return name if name in ioformats and ioformats[name].can_read and name not in _UNSAFE else None


def split(path: Path, name: str) -> Iterator["Atoms"]:
    import ase.io

    packed = path.suffix.lower() in PACKED_SUFFIXES
    if packed or name not in _STREAMED:
        check_size(path)
    if packed and name in (*_STREAMED, "json"):  # ASE opens these by name, or seeks in them
        with tempfile.TemporaryDirectory() as folder, open_unpacked(path) as source:
            unpacked = Path(folder, "unpacked")
            with unpacked.open("wb") as target:
                shutil.copyfileobj(source, target)
            yield from split(unpacked, name)
        return
    if name in ("db", "json", "aselmdb"):
        yield from _rows(path, name)
        return
    frames = ase.io.iread(path.absolute(), format=name, do_not_split_by_at_sign=True)
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            atoms = next(frames, None)
        if atoms is None:
            return
        if name.startswith("lammps") and set(atoms.numbers) == set(
            range(1, atoms.numbers.max() + 1)
        ):
            raise CGCNNError(
                "has LAMMPS atom types, not elements. Convert it to extxyz with symbols."
            )
        if atoms.calc is not None:
            atoms.info = {**atoms.calc.results, **atoms.info}
            atoms.calc = None
        atoms.set_constraint()
        yield atoms


def _rows(path: Path, name: str) -> Iterator["Atoms"]:
    from ase.db import connect

    for row in connect(path.absolute(), type=name, use_lock_file=False).select():
        atoms = row.toatoms()
        atoms.calc = None
        atoms.info = {**row.data, **row.key_value_pairs}
        if "energy" in row:
            atoms.info["energy"] = row.energy
        yield atoms


def parse(atoms: "Atoms") -> Crystal:
    return from_object(atoms)
