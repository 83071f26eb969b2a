"""Label and split tables, and which crystal each of their rows is for."""

import re
import unicodedata
from collections import Counter
from functools import lru_cache
from os.path import dirname
from pathlib import Path, PurePath

from ase_cgcnn.crystal.crystal import Label
from ase_cgcnn.crystal.labels import is_missing
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.tables import Table, column_key, read_table
from ase_cgcnn.io.text import as_number
from ase_cgcnn.properties import PROPERTIES

AUTHORS_TABLE = "id_prop.csv"
_SUFFIX = re.compile(
    r"(\.(cif|vasp|poscar|xyz|extxyz|json|res|traj|in|pwi))?(\.(gz|bz2|xz))?$", re.I
)
_TRUTH = {"true": True, "false": False, "wahr": True, "falsch": False, "vrai": True, "faux": False}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:([,.' ])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def tables_beside(inputs: list[str]) -> list["LabelTable"]:
    """The authors' layout: a folder of CIFs with an `id_prop.csv` in it."""
    paths = (Path(folder, AUTHORS_TABLE) for folder in inputs)
    return [LabelTable(path, within=path.parent) for path in paths if path.is_file()]


def _key(name: str) -> str:
    return _SUFFIX.sub("", name.replace("\\", "/").removeprefix("./"), count=1)


@lru_cache(maxsize=256)
def _is_within(folder: str, outer: Path) -> bool:
    return PurePath(folder).is_relative_to(outer)


class LabelTable:
    def __init__(self, path: Path, within: Path | None = None, unnamed: str = "target") -> None:
        def names(count: int) -> list[str] | None:
            # `a,1,5` may be two labels or one with a decimal comma.
            return [unnamed] if count == 1 else None

        self.path, self._within = path, within
        table = read_table(path, names)
        columns = {_label_name(header): _typed(table, header) for header in table.columns}
        self.names = list(columns)
        self._rows: dict[str, dict[str, Label]] = {}
        self._repeated: list[str] = []
        for at, name in enumerate(table.ids):
            row = {
                label: value for label, cells in columns.items() if (value := cells[at]) is not None
            }
            key = _key(name)
            if key in self._rows:
                self._repeated.append(name)
            if self._rows.setdefault(key, row) != row:
                raise CGCNNError(
                    f"{path}: the id {name} is a duplicate with other values on line "
                    f"{table.lines[at]}. Keep one row for each crystal."
                )
        # Letter case counts only where it must: CO and Co may be two crystals.
        folded = Counter(key.casefold() for key in self._rows)
        self._by_case = {key.casefold(): key for key in self._rows if folded[key.casefold()] == 1}
        self._uses: Counter[str] = Counter()
        self._unlabelled: list[str] = []

    def match(self, id: str, source: str = "") -> tuple[str, dict[str, Label]]:
        """The crystal's labels, and its id: its own, or the path that the table knows it by."""
        if self._within and not _is_within(dirname(source), self._within):
            return id, {}
        key = self._find(id)
        if key is None and "@" not in id and source:
            parts = PurePath(source).parts
            tails = ["/".join(parts[at:]) for at in range(len(parts))]
            folder = list(parts[-2:-1]) if id.upper() in ("POSCAR", "CONTCAR") else []
            key = next(filter(None, map(self._find, tails + folder)), None)
            id = key or id
        if key is None:
            self._unlabelled += [id][: 5 - len(self._unlabelled)]
            return id, {}
        self._uses[key] += 1
        return id, self._rows[key]

    def _find(self, name: str) -> str | None:
        key = _key(name)
        return key if key in self._rows else self._by_case.get(key.casefold())

    def report(self, crystals: int) -> list[str]:
        """What did not pair up, once every crystal has been matched."""
        unused = [key for key in self._rows if key not in self._uses]
        if not self._uses:
            raise CGCNNError(
                f"{self.path}: none of its ids ({_some(unused)}) is that of a crystal "
                f"({_some(self._unlabelled)}). Use each crystal's id, or its file's name."
            )
        shared = [key for key, uses in self._uses.items() if uses > 1]
        without = 0 if self._within and not self._unlabelled else crystals - self._uses.total()
        findings = (
            (len(unused), "unmatched ids, with no crystal", unused),
            (without, "crystals with no row", self._unlabelled),
            (len(self._repeated), "duplicate ids, with equal values", self._repeated),
            (len(shared), "duplicate ids among the crystals, which now share a row", shared),
        )
        return [f"{self.path}: {n:,} {what}: {_some(ids)}" for n, what, ids in findings if n]


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


def _label_name(header: str) -> str:
    key = column_key(header)
    return key if key in PROPERTIES or key == "split" else header


def _typed(table: Table, header: str) -> list[Label | None]:
    """A column as truth values, numbers or text, whichever all of its cells are."""
    cells = table.columns[header]
    present = {cell for cell in cells if not is_missing(cell)}
    if any(as_number(cell.replace(",", ".")) is not None for cell in present):
        present -= {cell for cell in present if cell.lower() in ("na", "none", "n.a.", "missing")}
    values: dict[str, Label]
    if all(cell.lower() in _TRUTH for cell in present):
        values = {cell: _TRUTH[cell.lower()] for cell in present}
    else:
        values = _as_numbers(table, header, present) or _as_classes(present, cells)
    return [values.get(cell) for cell in cells]


def _as_classes(present: set[str], cells: list[str]) -> dict[str, Label]:
    """`Metal` and `METAL` are one class; `Co` and `CO`, being short, are two."""
    spelling: dict[str, str] = {}
    for cell, _ in Counter(cells).most_common():
        spelling.setdefault(cell.casefold(), cell)
    return {cell: spelling[cell.casefold()] if len(cell) > 2 else cell for cell in present}


def _as_numbers(table: Table, header: str, present: set[str]) -> dict[str, Label]:
    def reading(decimal: str) -> dict[str, float | None]:
        def value(cell: str) -> float | None:
            # Spreadsheets can write a negative number as (1.5) or 1.5-.
            cell = re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", unicodedata.normalize("NFKC", cell))
            grouped = _GROUPED.fullmatch(cell)
            if grouped and grouped[1] != decimal:
                cell = cell.replace(grouped[1], "")
            return None if decimal == "," and "." in cell else as_number(cell.replace(decimal, "."))

        return {cell: value(cell) for cell in present}

    def refuse(cell: str, why: str) -> CGCNNError:
        line = table.lines[table.columns[header].index(cell)]
        return CGCNNError(f"{table.path}: line {line} has {cell[:30]!r} under {header}, {why}")

    with_point, with_comma = reading("."), reading(",")
    whole = [read for read in (with_point, with_comma) if None not in read.values()]
    if len(whole) == 2 and with_point != with_comma:
        # Every such value looks like 1,234 or 1.234. The rest of the table may show the habit.
        others = (cell for cells in table.columns.values() for cell in cells)
        commas = any(re.fullmatch(r"[-+]?\d+,\d+", c) and not _GROUPED.fullmatch(c) for c in others)
        cell = next(
            cell for cell in table.columns[header] if with_point.get(cell) != with_comma.get(cell)
        )
        if ("," in cell) != commas:
            if "," in cell and table.delimiter == ";":
                return with_comma  # type: ignore[return-value]
            raise refuse(
                cell, "which may have decimals or thousands. Use a point, and no grouping."
            )
        whole = [with_comma if commas else with_point]
    if whole:
        return whole[0]  # type: ignore[return-value]
    read = min(with_point, with_comma, key=lambda values: list(values.values()).count(None))
    odd = [cell for cell in table.columns[header] if cell in read and read[cell] is None]
    known_number = column_key(header) in PROPERTIES.keys() - {"is_metal"}
    if known_number or len(odd) < sum(cell in read for cell in table.columns[header]) / 2:
        raise refuse(odd[0], "among numbers. Write a number or NA, or leave it empty.")
    return {}
