"""Model-labelled data: unrelaxed crystals, and what a potential relaxes them to.

A batch is two files in the work folder, NAME-starts.extxyz and NAME-relaxed.extxyz. Its name is
the origin of its crystals, a hyphen, and the round.
"""

import json
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.data import chemical_symbols
from sources import crystals_in, held_out_formulas, part_of_system, symbols_of

from ase_cgcnn import relax, search
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.runtime.outputs import replacing
from ase_cgcnn.runtime.parallel import mapped
from ase_cgcnn.searching.systems import likely_structures

FMAX = 0.1  # eV/Å; looser than `relax`'s own, which buys more labels for the time
STEPS = 60
MOST_GENERATED_ATOMS = 20  # a cell with no symmetry takes many steps
MOST_CANDIDATE_ATOMS = 56
BEST_RANKED = 12  # of each search: the model's luckiest errors are among these
OTHERS = 8  # and from the rest of its list, in the prototypes that have the fewest labels
POLYMORPHS = 5  # of each search for a known formula

_LEFT_OUT = {"He", "Ne", "Ar", "Kr", "Xe", "Yb"}
ELEMENTS = [symbol for symbol in chemical_symbols[1:84] if symbol not in _LEFT_OUT] + ["Th", "U"]
_ANIONS = ("S", "Se", "Te", "N", "P", "As", "F", "Cl", "Br", "I", "H", "C")
_SYSTEM_SIZES = {2: 0.12, 3: 0.58, 4: 0.3}
_OXIDES = 0.3  # the fraction of systems
_OTHER_SALTS = 0.45
_LANTHANIDE_WEIGHT = 0.4  # they are much alike


def random_systems(seed: int) -> Iterator[list[str]]:
    """Distinct chemical systems of two to four elements, likely or not, without end."""
    generator = np.random.default_rng(seed)
    is_lanthanide = np.isin(ELEMENTS, chemical_symbols[58:72])
    weights = np.where(is_lanthanide, _LANTHANIDE_WEIGHT, 1.0)
    seen = set()
    while True:
        size = generator.choice(list(_SYSTEM_SIZES), p=list(_SYSTEM_SIZES.values()))
        system = generator.choice(ELEMENTS, size, replace=False, p=weights / weights.sum()).tolist()
        draw = generator.random()
        if draw < _OXIDES + _OTHER_SALTS:
            system[-1] = "O" if draw < _OXIDES else str(generator.choice(_ANIONS))
        if len(set(system)) == size and frozenset(system) not in seen:
            seen.add(frozenset(system))
            yield system


def generated_cells(data: Path, first: int, count: int) -> Iterator[Crystal]:
    """Of the pool's cells that their makers did not relax, a stretch of one random order."""
    cells = [
        crystal
        for crystal in crystals_in(data / "pool")
        if crystal.labels["geometry"] == "generated"
        and len(crystal.numbers) <= MOST_GENERATED_ATOMS
    ]
    for index in np.random.default_rng(0).permutation(len(cells))[first : first + count]:
        yield cells[index]


def search_candidates(
    data: Path, model: Path, count: int, seed: int, **options: Any
) -> Iterator[Crystal]:
    """Candidates of `count` searches with this model and these options, none of a test system."""
    generator = np.random.default_rng(seed)
    systems = (each for each in random_systems(seed) if part_of_system(each) != "test")
    labelled = Counter[str]()  # by prototype
    rows_of = partial(searched_system, model=model, **options)
    for listed in in_parallel(rows_of, islice(systems, count)):
        ranked = [
            (row["prototype"], crystal)
            for row, crystal in listed
            if row["formula"] not in held_out_formulas(data)
            and len(crystal.numbers) <= MOST_CANDIDATE_ATOMS
        ]
        rest = ranked[BEST_RANKED:]
        rest.sort(key=lambda pair: labelled[pair[0]] + generator.random())
        for prototype, crystal in ranked[:BEST_RANKED] + rest[:OTHERS]:
            labelled[prototype] += 1
            yield crystal


def polymorph_candidates(data: Path, model: Path, count: int, seed: int) -> Iterator[Crystal]:
    """The first rows of searches for `count` known formulas, where the order is what matters."""
    formulas = {
        write_formula(crystal.composition())
        for crystal in crystals_in(data / "mp")
        if crystal.labels.get("energy_above_hull") == 0
        and len(crystal.numbers) <= MOST_GENERATED_ATOMS
        and 2 <= len(symbols_of(crystal)) <= max(_SYSTEM_SIZES)
        and symbols_of(crystal) <= set(ELEMENTS)
        and not symbols_of(crystal).isdisjoint({"O", *_ANIONS})
        and part_of_system(symbols_of(crystal)) == "train"
    }
    drawn = np.random.default_rng(seed).permutation(sorted(formulas - held_out_formulas(data)))
    with_types = (
        name for name in drawn.tolist() if likely_structures(parse_formula(name) or {}, 1)
    )
    first_rows = partial(searched, model=model, top=POLYMORPHS)
    for listed in in_parallel(first_rows, islice(with_types, count)):
        yield from (cell for _, cell in listed if len(cell.numbers) <= MOST_CANDIDATE_ATOMS)


def in_parallel(function: Callable[[Any], Any], requests: Iterable[Any]) -> Iterator[Any]:
    with mapped(function, requests) as results:
        yield from results


def searched_system(
    system: list[str], model: Path | str, **options: Any
) -> list[tuple[dict, Crystal]]:
    """The rows that have all of the system's elements."""
    where = " and ".join(f"has({symbol})" for symbol in system)
    return searched("-".join(system), model, where=where, **options)


def searched(request: str, model: Path | str, **options: Any) -> list[tuple[dict, Crystal]]:
    """The rows of a search, in order, with their cells."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "rows.jsonl")
        cells = Path(folder, "cells.extxyz")
        summary = search(request, [table, cells], model=model, hull="builtin", workers=1, **options)
        if not summary.listed:
            return []
        rows = {row["id"]: row for row in map(json.loads, table.read_text("utf-8").splitlines())}
        return [(rows[crystal.id], crystal) for crystal in crystals_in(cells)]


def label(
    name: str,
    starts: Iterable[Crystal],
    potential: Any,
    model: Path,
    work: Path,
    workers: int | None,
) -> None:
    """Relax one batch, unless that has been done. `model` gives the starting volumes."""
    unrelaxed = work / f"{name}-starts.extxyz"
    relaxed = work / f"{name}-relaxed.extxyz"
    if not unrelaxed.exists():
        frames = []
        for crystal in starts:
            frames.append(to_atoms(crystal))
            frames[-1].info["id"] = f"{name}-{len(frames)}"
        with replacing(unrelaxed) as draft:
            ase.io.write(draft, frames, format="extxyz")
    if not relaxed.exists():
        options: dict[str, Any] = {"fmax": FMAX, "steps": STEPS, "hull": "builtin", "resume": True}
        relax(unrelaxed, relaxed, potential=potential, model=model, workers=workers, **options)
