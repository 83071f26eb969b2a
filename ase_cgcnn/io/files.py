"""From what a user typed to the files that it means."""

import glob
import heapq
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.detect import detect
from ase_cgcnn.io.text import read_head

Inputs = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_NAMES_AT_ONCE = 10_000


@dataclass(frozen=True, slots=True)
class File:
    source: str  # as the user would write it
    path: str  # absolute, so that a worker elsewhere finds it
    named: bool  # given by name, so never skipped


def as_list(inputs: Inputs) -> list[str]:
    if isinstance(inputs, str | os.PathLike):
        return [os.fspath(inputs)]
    return [os.fspath(item) for item in inputs]


def find_files(inputs: list[str]) -> Iterator[File]:
    """In the order given; within a folder or a pattern, by name. A missing one is still listed."""
    here = os.getcwd()
    for typed in inputs:
        names, named = [typed], True
        if not os.path.lexists(typed):
            pattern = os.path.expanduser(typed)
            names = sorted(glob.glob(pattern, recursive=True)) or names
            named = names in ([typed], [pattern])
        for name in names:
            if os.path.isdir(name):
                if "**" not in typed or named:
                    for source in _walk(name, set()):
                        yield File(source, os.path.join(here, source), named=False)
            else:
                yield File(name, os.path.join(here, name), named)


def _walk(folder: str, seen: set[Path]) -> Iterator[str]:
    real = Path(folder).resolve()
    if real in seen:  # a link back into the tree
        return
    seen.add(real)
    try:
        with os.scandir(folder) as entries:
            names = _sorted_compactly(entry.name + "/" * entry.is_dir() for entry in entries)
    except OSError:
        yield folder  # reading it gives the failure a row
        return
    for name in names:
        if name.startswith(".") or name.endswith(".resume") or name == "__MACOSX/":
            continue
        inner = os.path.join(folder, name.rstrip("/"))
        if name.endswith("/"):
            yield from _walk(inner, seen)
        else:
            yield inner


def _sorted_compactly(names: Iterator[str]) -> Iterator[str]:
    """Held as a few long strings: a million short ones would double the memory of a job."""
    runs = []
    while run := sorted(islice(names, _NAMES_AT_ONCE)):
        runs.append(map(re.Match.group, re.finditer("[^\0]+", "\0".join(run))))
    return heapq.merge(*runs)


def check_not_an_input(output: Path, inputs: list[str]) -> None:
    """Refuse an output that is a structure file among the inputs, or inside their folders."""
    if not output.is_file():
        return
    identity = output.stat()
    for file in find_files(inputs):
        with suppress(OSError):
            if os.path.samestat(os.stat(file.path), identity) and (
                file.named or detect(output, read_head(output))
            ):
                raise CGCNNError(f"{output}: is also an input. Give the output another name.")
