"""Label and split tables, and which crystal each of their rows is for."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.labels import components
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.archives import find_members
from ase_cgcnn.io.ids import REPEAT_MARK
from ase_cgcnn.io.materials_project import canonical_id
from ase_cgcnn.io.run_folders import STEM_SUFFIXES, run_file
from ase_cgcnn.io.tables import TextTable, read_table
from ase_cgcnn.io.text import InputFile, plain, without_packing
from ase_cgcnn.io.values import column_values, label_name
from ase_cgcnn.runtime.tally import some_of

AUTHORS_TABLE = "id_prop.csv"

_SUFFIX = re.compile(
    r"(\.(cif|vasp|poscar|xyz|extxyz|json|res|traj|in|pwi|xml|zip|tar|tgz))?(\.(gz|bz2|xz))?$",
    re.IGNORECASE,
)
_FRAME = re.compile(r"@\d+$")
_REPEAT = re.compile(rf"{REPEAT_MARK}\d+$")
_ALPHABETIC_MP_ID = re.compile(r"mp-[a-z]{8}")


class Match(NamedTuple):
    """What a table has for one crystal."""

    id: str  # the crystal's own, or the path that the table knows it by
    labels: dict[str, Label]  # empty if it has no row


class LabelTable:
    """A table with a row for each crystal, found by its id, its file or its folder.

    Args:
        file: CSV, TSV or xlsx.
        within: Only crystals from this folder or archive can match.
        unnamed: What the label is called if there is no header; several are numbered.
    """

    def __init__(self, file: InputFile, within: Path | None = None, unnamed: str = "target"):
        def names(count: int) -> list[str]:
            return [unnamed] if count == 1 else [f"{unnamed}_{i}" for i in range(count)]

        self.path = file if isinstance(file, Path) else Path(within or "", file.name)
        self._within = within
        table = read_table(file, names, source=str(self.path))
        self._notes = table.notes
        columns = self._columns(table)
        self.names = list(columns)

        self._rows: dict[str, dict[str, Label]] = {}
        self._spelled = set(table.ids)
        self._repeated: list[str] = []
        for i, id in enumerate(table.ids):
            row = {name: value for name in columns if (value := columns[name][i]) is not None}
            key = _key(id)
            if key in self._rows:
                self._repeated.append(id)
            if self._rows.setdefault(key, row) != row:
                raise CGCNNError(
                    f"{self.path}: the id {id} is a duplicate with other values on line "
                    f"{table.lines[i]}. Keep one row for each crystal."
                )
        # Letter case counts only where it must: CO and Co may be two crystals.
        folded = Counter(key.casefold() for key in self._rows)
        self._by_case = {key.casefold(): key for key in self._rows if folded[key.casefold()] == 1}
        self._uses: Counter[str] = Counter()
        self._unlabelled: list[str] = []
        self._not_final: list[str] = []

    def match(self, id: str, source: str = "", is_unique: bool = True) -> Match:
        """The row of the crystal with this id, which was read from the file `source`.

        An id that `is_unique`, as those in a store are, may have had `#2` put after it.
        """
        if self._within and not _is_within(os.path.dirname(source), self._within):
            return Match(id, {})
        own = _REPEAT.sub("", id) if is_unique and id not in self._rows else id
        if _is_superseded_input(own, source):
            spellings = (tail for tail in _tails(source) if tail in self._spelled)
            key = self._first(spellings)
        else:
            key = self._find(own)
            if key is None and source:
                key = self._first(_other_names(own, source))
                id = id if key is None or f"/{id}".endswith(f"/{key}") else key
        if key is not None:
            self._uses[key] += 1
            return Match(id, self._rows[key])
        is_earlier_step = self._first(_run_names(source)) is not None
        (self._not_final if is_earlier_step else self._unlabelled).append(id)
        return Match(id, {})

    def report(self) -> list[str]:
        """What did not pair up, once every crystal has been matched."""
        unused = [key for key in self._rows if key not in self._uses]
        if not self._uses:
            examples = self._unlabelled + self._not_final
            raise CGCNNError(
                f"{self.path}: none of its ids ({some_of(unused, len(unused))}) is that of a "
                f"crystal ({some_of(examples, len(examples))}). Use each crystal's id, or its "
                "file's name; for the last frame of a trajectory, add --final."
            )
        shared = [key for key, uses in self._uses.items() if uses > 1]
        findings = {
            "unmatched ids, with no crystal": unused,
            "crystals with no row": self._unlabelled,
            "structures got no label, as a run's label is for its final structure (--final leaves "
            "the others out)": self._not_final,
            "duplicate ids, with equal values": self._repeated,
            "duplicate ids among the crystals, which now share a row": shared,
        }
        return self._notes + [
            f"{self.path}: {len(ids):,} {what}: {some_of(ids, len(ids))}"
            for what, ids in findings.items()
            if ids
        ]

    def _columns(self, table: TextTable) -> dict[str, list[Label | None]]:
        """By the label's name, with one for each component of a vector."""
        columns: dict[str, list[Label | None]] = {}
        for header in table.columns:
            name = label_name(header)
            values = column_values(table, header)
            shapes = {value.shape for value in values if isinstance(value, np.ndarray)}
            cells = zip(table.columns[header], values, strict=True)
            is_unread = any(cell[:1] == "[" and value is None for cell, value in cells)
            if len(shapes) > 1 or is_unread:
                self._notes.append(
                    f"{self.path}: {header} is left out: its lists are long or differ in length, "
                    "as those with a value for each atom do"
                )
            elif shapes:
                rows = [components(name, v) if isinstance(v, np.ndarray) else {} for v in values]
                for part in components(name, np.zeros(shapes.pop())):
                    columns.setdefault(part, [row.get(part) for row in rows])
            else:
                columns[name] = [None if isinstance(v, np.ndarray) else v for v in values]
        return columns

    def _find(self, name: str) -> str | None:
        key = _key(name)
        return key if key in self._rows else self._by_case.get(key.casefold())

    def _first(self, names: Iterable[str]) -> str | None:
        return next(filter(None, map(self._find, names)), None)


def tables_beside(paths: list[str]) -> list[LabelTable]:
    """The authors' layout: a folder of CIFs with an `id_prop.csv` in it, or an archive of that."""
    tables = []
    for path in map(Path, paths):
        with suppress(OSError):
            if (path / AUTHORS_TABLE).is_file():
                tables.append(LabelTable(path / AUTHORS_TABLE, within=path))
        for name, member in find_members(path, AUTHORS_TABLE).items():
            tables.append(LabelTable(member, within=(path / name).parent))
    return tables


def _key(name: str) -> str:
    """One spelling for an id, a file's name with or without its suffix, or a folder's."""
    key = unicodedata.normalize("NFC", plain(name))  # macOS keeps the accents in a name apart
    key = key.replace("\\", "/").removeprefix("./").removesuffix("/")
    if "." in key:
        key = _SUFFIX.sub("", key, count=1)
    return canonical_id(key) if _ALPHABETIC_MP_ID.fullmatch(key) else key


@lru_cache(maxsize=256)
def _is_within(folder: str, outer: Path) -> bool:
    return PurePath(folder).is_relative_to(outer)


@lru_cache(maxsize=256)
def _tails(path: str) -> list[str]:
    """`a/b/c`, `b/c` and `c`."""
    parts = PurePath(path).as_posix().split("/")
    return ["/".join(parts[i:]) for i in range(len(parts))]


def _other_names(id: str, source: str) -> list[str]:
    """What a table may call a crystal, other than by its id."""
    if frame := _FRAME.search(id):
        return [_key(tail) + frame[0] for tail in _tails(source)]
    folders = _tails(os.path.dirname(source))
    # Stores of the first release have a run's structures under these names.
    stands_for_folder = id in folders or id.upper() in ("POSCAR", "CONTCAR")
    return [*_tails(source), *(_run_names(source) if stands_for_folder else ())]


@lru_cache(maxsize=256)
def _run_names(source: str) -> list[str]:
    """What a table may call the calculation that this file is a part of."""
    folder, file_name = os.path.split(source)
    part = run_file(without_packing(file_name))
    if part is None:
        return []
    return _tails(folder if part.stem is None else os.path.join(folder, part.stem))


def _is_superseded_input(id: str, source: str) -> bool:
    """`mgo.pwi` keeps its suffix only beside `mgo.pwo`, which is what the row `mgo` is for."""
    if not id.endswith(STEM_SUFFIXES):
        return False
    return os.path.basename(id) == without_packing(os.path.basename(source))
