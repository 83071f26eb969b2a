"""Reading the folder DATA, with each crystal's part of the split."""

import csv
import gzip
import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.models.predict import read_crystals

# The ids of the validation and test crystals. Every other crystal is for training.
HELD_OUT = Path(__file__).with_name("held-out.csv.gz")
_SYSTEM_PARTS = ("val", "test", *["train"] * 10)


def table_rows(path: Path) -> list[dict[str, str]]:
    with gzip.open(path, "rt", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@cache
def held_out() -> dict[tuple[str, str], str]:
    """By source and id, the part of the split."""
    return {(row["source"], row["id"]): row["split"] for row in table_rows(HELD_OUT)}


def crystals_in(path: Path) -> Iterator[Crystal]:
    """Those that can be read, with the labels `split` and `origin`, which is the path's name."""
    origin = path.name.partition(".")[0]
    for crystals in read_crystals(path):
        for crystal in crystals:
            if isinstance(crystal, Crystal):
                split = held_out().get((origin, crystal.id), "train")
                crystal.labels |= {"split": split, "origin": origin}
                yield crystal


def outside_files(data: Path) -> list[Path]:
    return sorted((data / "outside").glob("*.extxyz.gz"))


@cache
def held_out_formulas(data: Path) -> frozenset[str]:
    """Those of every validation and test crystal. No potential's label may have one."""
    return frozenset(
        write_formula(crystal.composition())
        for path in (data / "mp", data / "wbm", *outside_files(data))
        for crystal in crystals_in(path)
        if crystal.labels["split"] != "train"
    )


def symbols_of(crystal: Crystal) -> set[str]:
    return {SYMBOLS[number] for number in crystal.composition()}


def part_of_system(symbols: Iterable[str]) -> str:
    """The part of the split for what a potential labels. A chemical system is all in one."""
    name = "-".join(sorted(symbols))
    return _SYSTEM_PARTS[zlib.crc32(name.encode()) % len(_SYSTEM_PARTS)]
