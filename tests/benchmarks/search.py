"""Whether a search finds the new formulas that DFT found stable, from their elements alone.

python tests/benchmarks/search.py DATA --split test
"""

import random
import time
from collections import defaultdict

from workspace import arguments, log

from ase_cgcnn import search
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.io.formats import extxyz
from ase_cgcnn.searching.candidates import system_name
from ase_cgcnn.searching.request import by_elements
from ase_cgcnn.searching.systems import DEFAULT_BUDGET
from ase_cgcnn.stability.files import read_calculations
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References

NEAR = 0.03  # eV/atom
FIRST = 10
SPLIT = ("--split", {"choices": ["val", "test"], "default": "val"})
OPTIONS = (
    SPLIT,
    ("--new", {"choices": ["system", "family"], "default": "system"}),
    ("--systems", {"type": int, "default": 150}),
    ("--budget", {"type": int, "default": DEFAULT_BUDGET}),
    ("--model", {"default": "formation"}),
    ("--workers", {"type": int}),
)


def reference_hull(data):
    known, _ = read_calculations(data / "references.csv.gz")
    return Hull(References(known.compositions, known.energies))


def stable_formulas(data, split, new, hull):
    """By system, the formulas of one part of `wbm` that are stable and not among the references."""
    crystals = [
        extxyz.parse(frame)
        for part in sorted((data / "wbm").iterdir())
        for frame in extxyz.split(part)
        if f"split={split}" in frame and f"new={new}" in frame
    ]
    stable = [each.composition() for each in crystals if each.labels["energy_above_hull"] <= 0]
    formulas = defaultdict(set)
    for composition, known in zip(stable, hull.known(Compositions.of_dicts(stable)), strict=True):
        if not known:
            formulas[system_name(tuple(composition))].add(write_formula(composition))
    return formulas


def sample_of(systems, count):
    return random.Random(0).sample(sorted(systems), min(count, len(systems)))


def likeliest_first(system, budget):
    """The formulas in the order of the prototypes' likelihood, which no network has a part in."""
    space = by_elements([system], budget, None, limit=10**9).space
    candidates = space.candidates(list(space.systems())[-1])
    return [write_formula(candidate.crystal.composition()) for candidate in candidates]


def main():
    chosen = arguments(__doc__, *OPTIONS)
    stable = stable_formulas(chosen.data, chosen.split, chosen.new, reference_hull(chosen.data))
    systems = sample_of([system for system in stable if system.count("-") == 2], chosen.systems)
    wanted = [(system, formula) for system in systems for formula in stable[system]]
    log(f"searching {len(systems)} systems")
    began = time.perf_counter()
    summary = search(
        systems,
        where="not known",
        hull=chosen.data / "references.csv.gz",
        budget=chosen.budget,
        model=chosen.model,
        workers=chosen.workers,
    )
    print(f"{summary.done:,} candidates in {time.perf_counter() - began:.0f} s")
    rows = defaultdict(list)
    for row in summary.rows:
        rows[row["source"]].append(row)

    def report(what, formulas_of):
        found = {system: formulas_of(system) for system in systems}
        hits = sum(formula in found[system] for system, formula in wanted)
        print(f"{hits / len(wanted):7.1%}  {what}")

    def formulas(system, column, at_most=float("inf")):
        ranked = sorted(rows[system], key=lambda row: row[column]) if column else rows[system]
        return [row["formula"] for row in ranked if not column or row[column] <= at_most]

    def first(formulas):
        return list(dict.fromkeys(formulas))[:FIRST]

    def without_network(system):
        new = set(formulas(system, None))
        return first(each for each in likeliest_first(system, chosen.budget) if each in new)

    above, joint = "energy_above_hull", "energy_above_joint_hull"
    print(f"Of {len(wanted)} stable new formulas in {len(systems)} ternary systems:")
    report("made", lambda system: formulas(system, None))
    report(f"listed within {NEAR} eV/atom of the hull", lambda s: formulas(s, above, NEAR))
    report(f"listed within {NEAR} eV/atom of the joint hull", lambda s: formulas(s, joint, NEAR))
    report(f"in the first {FIRST} by {above}", lambda system: first(formulas(system, above)))
    report(f"in the first {FIRST} by {joint}", lambda system: first(formulas(system, joint)))
    report(f"in the first {FIRST} in the default order", lambda s: first(formulas(s, None)))
    report(f"in the first {FIRST} without the network, which gives no energy", without_network)
    for column in (above, joint):
        count = sum(len(set(formulas(system, column, 0))) for system in systems)
        print(f"{count / len(systems):7.1f}  new formulas a system have {column} of at most 0")


if __name__ == "__main__":
    main()
