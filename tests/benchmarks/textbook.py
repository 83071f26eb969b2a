"""Whether a search by formula finds the structures of textbook compounds.

python tests/benchmarks/textbook.py DATA --list test

A compound is found if a row with its space group is among the first three, and within 0.025 eV/atom
of the hull. `textbook.csv` was written before any of its compounds was searched. Choose constants
on its development list only. Most of the compounds are training crystals of the network and of the
prototypes, so `--list unseen` takes stable crystals of the Materials Project's test split instead.
"""

import csv
import gzip
import random
import re
from collections import defaultdict
from pathlib import Path

from search import reference_hull
from workspace import FORMATION, arguments

from ase_cgcnn import search
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.io.formats import extxyz
from ase_cgcnn.searching.learning import space_group_of

FIRST = 3
NEAR = 0.025  # eV/atom
LABEL_NOISE = 0.005  # eV/atom, between snapshots of the Materials Project
SAMPLE = 150  # of the unseen crystals
MIRROR_IMAGES = {78: 76, 95: 91, 96: 92, 145: 144, 153: 151, 154: 152}
MIRROR_IMAGES |= {170: 169, 172: 171, 179: 178, 181: 180, 213: 212}
OPTIONS = (
    ("--list", {"choices": ["development", "test", "unseen"], "default": "development"}),
    ("--model", {"default": "all"}),
    ("--workers", {"type": int}),
)


def spelled(formula):
    return write_formula(parse_formula(formula))


def either_hand(space_group):
    return MIRROR_IMAGES.get(space_group, space_group)


def textbook(name):
    """The space group of each formula."""
    with Path(__file__).with_name("textbook.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["list"] == name]
    return {spelled(row["formula"]): int(row["space_group"]) for row in rows}


def references(data):
    """By id, the formula and the height above the DFT hull in eV/atom."""
    with gzip.open(data / "references.csv.gz", "rt") as file:
        rows = list(csv.DictReader(file))
    amounts = [parse_formula(row["formula"]) for row in rows]
    floors = reference_hull(data).energies(Compositions.of_dicts(amounts))
    return {
        row["id"]: (write_formula(each), float(row[FORMATION]) - floor)
        for row, each, floor in zip(rows, amounts, floors, strict=True)
    }


def frames(data):
    for part in [*sorted((data / "mp").iterdir()), data / "mp-more.extxyz.gz"]:
        for frame in extxyz.split(part):
            yield re.search(r"\bid=(\S+)", frame)[1], frame


def against_pbe(data, wanted):
    """The formulas for which PBE puts the true structure above another, or far above the hull."""
    known = {id: each for id, each in references(data).items() if each[0] in wanted}
    heights = defaultdict(list)  # of the true structure
    for id, frame in frames(data):
        if id in known:
            formula, height = known[id]
            if either_hand(space_group_of(extxyz.parse(frame))) == wanted[formula]:
                heights[formula].append(height)

    def bar(formula):
        lowest = min(height for other, height in known.values() if other == formula)
        return min(lowest + LABEL_NOISE, NEAR)

    return {formula for formula, own in heights.items() if min(own) > bar(formula)}


def unseen(data, split):
    """Stable crystals of two to four elements, whose formulas no training crystal has."""
    known = references(data)
    trained = set()
    stable = {}
    for id, frame in frames(data):
        formula, height = known.get(id, (None, 1))
        if "split=train" in frame:
            trained.add(formula)
        elif f"split={split}" in frame and height < 1e-6 and len(parse_formula(formula)) <= 4:
            stable[formula] = frame
    sample = random.Random(0).sample(sorted(stable.keys() - trained), SAMPLE)
    return {each: either_hand(space_group_of(extxyz.parse(stable[each]))) for each in sample}


def verdict(rows, space_group):
    """Why it was not found, or None if it was."""
    true = [i for i, row in enumerate(rows) if either_hand(row["space_group"]) == space_group]
    if not true:
        return "not made"
    if any(i < FIRST and rows[i]["energy_above_hull"] <= NEAR for i in true):
        return None
    return f"row {true[0] + 1}, {rows[true[0]]['energy_above_hull']:.3f} eV/atom above the hull"


def main():
    chosen = arguments(__doc__, *OPTIONS)
    if chosen.list == "unseen":
        wanted, apart = unseen(chosen.data, "test"), set()
    else:
        wanted = textbook(chosen.list)
        apart = against_pbe(chosen.data, wanted)
    rows = defaultdict(list)
    for row in search(wanted, model=chosen.model, hull="builtin", workers=chosen.workers).rows:
        rows[row["formula"]].append(row)
    misses = {each: why for each in wanted if (why := verdict(rows[each], wanted[each]))}
    for formula, why in misses.items():
        print(f"{formula}: {why}" + (" (PBE prefers another)" if formula in apart else ""))

    counted = wanted.keys() - apart
    found = len(counted - misses.keys())
    first = sum(either_hand(rows[f][0]["space_group"]) == wanted[f] for f in counted if rows[f])
    print(f"found {found} of {len(counted)}, {found / len(counted):.1%}; in the first row, {first}")
    print(f"found {len(apart - misses.keys())} of the {len(apart)} for which PBE prefers another")


if __name__ == "__main__":
    main()
