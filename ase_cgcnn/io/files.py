"""From the paths and patterns that a user typed to the files that they mean."""

import glob
import heapq
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Literal

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.ids import Name, Namer
from ase_cgcnn.io.text import VirtualFile

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
# Whether only the last frame of a trajectory is wanted. `OF_RUNS` wants that of a run, but every
# frame of an extxyz file, where polymorphs with no ids cannot be told from the steps of a run.
Final = bool | Literal["of runs"]
OF_RUNS: Final = "of runs"

_NAMES_AT_ONCE = 10_000  # sorted as separate strings, which takes about a megabyte


@dataclass(slots=True)
class File:
    """A file that has been found, and not yet opened."""

    source: str  # as the user would write it
    path: str  # absolute, so that a worker elsewhere finds it
    named: bool  # given by name, so never skipped
    name: Name  # what its crystals are called
    final: Final
    member: VirtualFile | None = None  # for a file in an archive, which `path` then names
    member_size: int = 0
    contcar: Crystal | None = None  # for an OUTCAR in an archive, as `contcars_in` found it


def as_list(paths: Paths) -> list[str]:
    """One path or many, as a list of text."""
    is_single = isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable)
    listed = [paths] if is_single else list(paths)  # type: ignore[arg-type]
    for path in listed:
        if not isinstance(path, str | os.PathLike):
            raise CGCNNError(f"a {type(path).__name__} is not a path. Give a str or a Path.")
    return [os.fspath(path) for path in listed]  # type: ignore[arg-type]


def find_files(paths: list[str], final: Final = False) -> Iterator[File]:
    """In the order given; within a folder or a pattern, by name. A missing one is still listed."""
    here = os.getcwd()
    namer = Namer(source for source, _ in _listed(paths))
    for source, named in _listed(paths):
        yield File(source, os.path.join(here, source), named, namer.name(source), final)


def find_among(target: Path, paths: list[str]) -> Iterator[File]:
    """Those of the files that are `target`, under whatever name or link."""
    target_status = target.stat()
    for source, named in _listed(paths):
        try:
            is_same = os.path.samestat(os.stat(source), target_status)
        except (OSError, ValueError):
            continue
        if is_same:
            yield File(source, source, named, Name(target.stem), final=False)


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one that systems and stopped runs leave behind."""
    return name.startswith(".") or name.endswith(".resume") or name == "__MACOSX"


def _listed(paths: list[str]) -> Iterator[tuple[str, bool]]:
    """Each file, and whether it was given by name."""
    for typed in paths:
        matches = [typed]
        named = True
        if not os.path.lexists(typed):
            pattern = os.path.expanduser(typed)
            matches = sorted(glob.glob(pattern, recursive=True)) or matches
            named = matches in ([typed], [pattern])
        for match in matches:
            if not os.path.isdir(match):
                yield match, named
            elif named or "**" not in typed:  # `**` has listed the folder's files already
                for source in _walk(match, set()):
                    yield source, False


def _walk(folder: str, visited: set[Path]) -> Iterator[str]:
    real_folder = Path(folder).resolve()
    if real_folder in visited:  # a link back into the tree
        return
    visited.add(real_folder)
    try:
        with os.scandir(folder) as entries:
            names = _sorted_compactly(
                f"{entry.name}/" if entry.is_dir() else entry.name
                for entry in entries
                if not is_hidden(entry.name)
            )
    except OSError:
        yield folder  # reading it gives the failure a row
        return
    prefix = os.path.join(folder, "")
    for name in names:
        if name.endswith("/"):
            yield from _walk(prefix + name.removesuffix("/"), visited)
        else:
            yield prefix + name


def _sorted_compactly(names: Iterator[str]) -> Iterator[str]:
    """Held as a few long strings: a million short ones would double the memory of a job."""
    batches = []
    while batch := sorted(islice(names, _NAMES_AT_ONCE)):
        joined = "\0".join(batch)
        batches.append(match.group() for match in re.finditer("[^\0]+", joined))
    return heapq.merge(*batches)
