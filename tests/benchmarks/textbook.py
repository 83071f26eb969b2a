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
from collections import Counter, defaultdict
from pathlib import Path

from search import reference_hull
from workspace import FORMATION, arguments

from ase_cgcnn import search
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import NUMBERS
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


def dft_crystals(data):
    """The formula, formation energy and text of each of the Materials Project's crystals."""
    with gzip.open(data / "mp-labels.csv.gz", "rt") as file:
        today = {row["id"]: row[FORMATION] for row in csv.DictReader(file)}
    for part in [*sorted((data / "mp").iterdir()), data / "mp-more.extxyz.gz"]:
        for frame in extxyz.split(part):
            # The table lacks `mp-more`, whose own labels are on today's scale.
            own = re.search(rf"{FORMATION}=(\S+)", frame)
            energy = today.get(extxyz.id_in(frame), own and own[1])
            atoms = Counter(re.findall(r"\n([A-Z][a-z]?) ", frame))
            if energy:
                yield write_formula({NUMBERS[s]: n for s, n in atoms.items()}), float(energy), frame


def hull_energies(data, formulas):
    compositions = Compositions.of_dicts(map(parse_formula, formulas))
    return dict(zip(formulas, reference_hull(data).energies(compositions), strict=True))


def space_group(frame):
    return either_hand(space_group_of(extxyz.parse(frame)))


def against_pbe(data, wanted):
    """The formulas for which PBE puts the true structure above another, or far above the hull."""
    bar = {formula: floor + NEAR for formula, floor in hull_energies(data, wanted).items()}
    true = defaultdict(list)
    for formula, energy, frame in dft_crystals(data):
        if formula in wanted:
            bar[formula] = min(bar[formula], energy + LABEL_NOISE)
            if space_group(frame) == wanted[formula]:
                true[formula].append(energy)
    return {formula for formula, energies in true.items() if min(energies) > bar[formula]}


def unseen(data, split):
    """Stable crystals of two to four elements, whose formulas no training crystal has."""
    trained = set()
    held_out = []
    for formula, energy, frame in dft_crystals(data):
        if "split=train" in frame:
            trained.add(formula)
        elif f"split={split}" in frame and 2 <= len(parse_formula(formula)) <= 4:
            held_out.append((formula, energy, frame))
    floors = hull_energies(data, {formula for formula, _, _ in held_out} - trained)
    stable = {f: frame for f, energy, frame in held_out if f in floors and energy <= floors[f]}
    return {f: space_group(stable[f]) for f in random.Random(0).sample(sorted(stable), SAMPLE)}


def verdict(rows, number):
    """Why it was not found, or None if it was."""
    true = [i for i, row in enumerate(rows) if either_hand(row["space_group"]) == number]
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
