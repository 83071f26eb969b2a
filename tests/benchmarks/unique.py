"""What `--unique` costs, and how well it agrees with pymatgen's `StructureMatcher`.

python tests/benchmarks/unique.py DATA --candidates 100000

The time is taken on candidates that nearly all differ, and on a set that is mostly rattled
supercells of a tenth as many. The agreement is on pairs with one formula: generated crystals,
and pnictides before and after relaxing.
"""

import time
from collections import defaultdict
from itertools import chain, combinations, islice

import ase.io
import numpy as np
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure
from workspace import arguments

from ase_cgcnn import screen
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.matching.primitive import primitive_cell
from ase_cgcnn.matching.same_crystal import CrystalIndex
from ase_cgcnn.models.predict import read_crystals


def read(paths, count):
    return list(islice(chain.from_iterable(read_crystals(paths)), count))


def rattled_copies(crystals, times):
    for copy in range(times):
        for crystal in crystals:
            atoms = to_atoms(crystal).repeat((1, 1 + copy % 2, 1))
            atoms.set_cell(atoms.cell * (1 + 0.01 * copy), scale_atoms=True)
            atoms.rattle(0.03, seed=copy)
            yield atoms


def compare_times(name, frames, chosen):
    path = chosen.work / f"{name}.extxyz"
    ase.io.write(path, frames)
    # With one worker, the processor's time is not moved by what else runs.
    clock = time.process_time if chosen.workers == 1 else time.perf_counter
    for choices in ({}, {"sort": "energy_above_hull", "top": 100}):
        seconds = []
        for unique in (False, True):
            start = clock()
            summary = screen(
                path, chosen.work / "rows.csv", unique=unique, workers=chosen.workers, **choices
            )
            seconds.append(clock() - start)
        print(
            f"{name} {choices}: {summary.listed:,} of {summary.done:,} listed, "
            f"{seconds[0]:.1f} s, with --unique {seconds[1] / seconds[0]:.2f} times that"
        )


def compare_answers(crystals, count):
    by_formula = defaultdict(list)
    for crystal in crystals:
        by_formula[to_atoms(crystal).get_chemical_formula(empirical=True)].append(crystal)
    pairs = [pair for group in by_formula.values() for pair in combinations(group[:4], 2)]
    answers = np.zeros((2, 2), int)
    for i in np.random.default_rng(0).permutation(len(pairs))[:count]:
        index = CrystalIndex()
        index.add(primitive_cell(pairs[i][0]), True)
        ours = bool(index.find(primitive_cell(pairs[i][1])))
        structures = [Structure.from_ase_atoms(to_atoms(crystal)) for crystal in pairs[i]]
        answers[int(ours), int(StructureMatcher().fit(*structures))] += 1
    (neither, theirs), (ours, both) = answers
    print(
        f"the same for both: {both}, neither: {neither}, us only: {ours}, pymatgen only: {theirs}"
    )


if __name__ == "__main__":
    chosen = arguments(
        __doc__,
        ("--candidates", {"type": int, "default": 100_000}),
        ("--pairs", {"type": int, "default": 1000}),
        ("--workers", {"type": int}),
    )
    candidates = read(chosen.data / "wbm", chosen.candidates)
    screen(list(rattled_copies(candidates[:2], 6)), unique=True, workers=1)  # compiles
    compare_times("candidates", map(to_atoms, candidates), chosen)
    compare_times("copies", rattled_copies(candidates[: len(candidates) // 10], 10), chosen)
    generated = [chosen.data / "pool" / f"{name}.extxyz.gz" for name in ("diffcsp", "plaid")]
    compare_answers(read(generated, None), chosen.pairs)
    pnictides = read(chosen.data / "outside" / "pnictides.extxyz.gz", None)
    compare_answers([each for each in pnictides if each.labels["split"] == "val"], chosen.pairs)
