"""What crystals are called: after their files and folders, and never twice the same in a job."""

import os
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ase_cgcnn.io.formats.detect import SUFFIXES, stem
from ase_cgcnn.io.run_folders import run_file
from ase_cgcnn.io.text import without_packing

REPEAT_MARK = "#"  # the second crystal with the id `a` becomes `a#2`
_EXAMPLES = 5
_RECENT_IDS = 20_000  # in a set before they join the sorted array, which costs a pass over it
_FEW_REPEATS = 8  # up to here, finding an id's next number again is cheaper than remembering it


class Name(NamedTuple):
    """The ids of a file's crystals, where they have none of their own."""

    file: str  # of its only crystal; several are numbered `file@0`, `file@1`, ...
    run: str | None = None  # of its last crystal instead, if that ends a folder's calculation
    superseded: bool = False  # another file of the same calculation has the final structure

    def within(self, folders: str) -> "Name":
        """With these folders, each followed by a slash, in front."""
        return Name(folders + self.file, self.run and folders + self.run, self.superseded)


class Namer:
    """Names the files of one job, or the members of one archive, having seen them all.

    A file's stem is enough unless another folder has a file of that name. The files of a
    calculation are called after their folder.
    """

    def __init__(self, sources: Iterable[str]) -> None:
        # Hashes, not text, so that a million files need a few megabytes.
        short_names = array("q")
        self._final_order: dict[int, tuple[int, ...]] = {}
        self._root: str | None = None
        last_folder = None
        for source in sources:
            folder, file_name = os.path.split(source)
            if folder != last_folder:
                self._include_in_root(folder)
                last_folder = folder
            part = run_file(without_packing(file_name))
            if part is None:
                short_names.append(hash(file_name))
                continue
            run = hash((folder, part.stem))
            if run not in self._final_order:
                short_names.append(hash(part.stem or _folder_name(folder)))
            self._final_order[run] = max(part.order, self._final_order.get(run, ()))
        hashes = np.sort(np.frombuffer(short_names, dtype=np.int64))
        self._repeated = set(hashes[1:][hashes[1:] == hashes[:-1]].tolist())

    def name(self, source: str) -> Name:
        folder, file_name = os.path.split(source)
        unpacked = without_packing(file_name)
        part = run_file(unpacked)
        if part is None:
            return Name(self._prefix(folder, file_name) + _stem(file_name))

        superseded = part.order < self._final_order.get(hash((folder, part.stem)), ())
        if part.stem is not None:
            own = unpacked if superseded else part.stem
            return Name(self._prefix(folder, part.stem) + own, superseded=superseded)
        run = _folder_name(folder)
        if not run:  # the working directory, or the top of an archive
            return Name(_stem(file_name), superseded=superseded)
        run = self._prefix(folder, run).removesuffix("/") or run
        return Name(f"{run}/{unpacked}", None if superseded else run, superseded)

    def _include_in_root(self, folder: str) -> None:
        absolute = os.path.abspath(folder)
        try:
            self._root = os.path.commonpath([self._root or absolute, absolute])
        except ValueError:  # on another Windows drive
            return

    def _prefix(self, folder: str, short_name: str) -> str:
        """The folders that tell this name from its namesakes, each followed by a slash."""
        if hash(short_name) not in self._repeated:
            return ""
        below_root = os.path.abspath(folder).removeprefix(self._root or "")
        return "".join(f"{part}/" for part in below_root.split(os.sep) if part)


def _stem(file_name: str) -> str:
    """As `stem`, but without pathlib for the usual names: this is in the step that is serial."""
    base, dot, suffix = file_name.rpartition(".")
    return base if base and dot + suffix in SUFFIXES else stem(Path(file_name))


def _folder_name(folder: str) -> str:
    name = os.path.basename(folder)
    return "" if name in (".", "..") else name


class UniqueIds:
    """Changes an id that an earlier crystal of the job has taken. Keeps 8 bytes a crystal."""

    def __init__(self) -> None:
        self._older = array("q")  # sorted hashes; unlike NumPy's, this array grows in place
        self._recent: set[int] = set()
        self._last_numbers: dict[int, int] = {}  # by the hash of an id that is often repeated
        self._numbered = 0
        self._examples: list[str] = []

    def claim(self, ids: Sequence[str], sources: Sequence[str]) -> list[str]:
        """The ids of the next crystals, made unique. `sources` are the files that they are from."""
        hashes = list(map(hash, ids))
        claimed = list(ids)
        for i, is_older in enumerate(self._are_older(hashes)):
            if is_older or hashes[i] in self._recent:
                claimed[i] = self._substitute(ids[i], sources[i])
            self._recent.add(hash(claimed[i]))
        if len(self._recent) >= _RECENT_IDS:
            self._older.extend(sorted(self._recent))
            np.asarray(self._older).sort(kind="stable")  # which merges the two sorted runs
            self._recent.clear()
        return claimed

    def notes(self) -> list[str]:
        """What the user should know, once every id is claimed."""
        if not self._numbered:
            return []
        examples = ", ".join(self._examples)
        return [f"{self._numbered:,} duplicate ids were numbered, such as {examples}"]

    def _are_older(self, hashes: list[int]) -> list[bool]:
        older = np.asarray(self._older)
        if not len(older):
            return [False] * len(hashes)
        places = np.searchsorted(older, hashes).clip(max=len(older) - 1)
        return (older[places] == hashes).tolist()

    def _is_taken(self, id: str) -> bool:
        return hash(id) in self._recent or self._are_older([hash(id)])[0]

    def _substitute(self, id: str, source: str) -> str:
        # After `a.cif`, the crystal of `a.vasp` or `b.zip/a.cif` is best known by its path.
        path = Path(source)
        short_path = "/".join(path.parts[-2:])
        if source and os.path.basename(id) == stem(path) and not self._is_taken(short_path):
            return short_path
        number = self._last_numbers.get(hash(id), 1) + 1
        while self._is_taken(numbered := f"{id}{REPEAT_MARK}{number}"):
            number += 1
        if number - 1 > _FEW_REPEATS:
            self._last_numbers[hash(id)] = number
        self._numbered += 1
        if len(self._examples) < _EXAMPLES:
            self._examples.append(numbered)
        return numbered
