"""Whether the best new candidates of a search stay near the hull when CHGNet relaxes them.

pip install chgnet
python tests/benchmarks/search_judge.py DATA --split test

Run it again to go on after a stop. Use another --work folder for another model.
"""

import csv
import gzip
import json
import random
from collections import Counter

import ase.io
import numpy as np
from ase.filters import FrechetCellFilter
from ase.optimize import LBFGS
from chgnet.model import CHGNetCalculator
from search import SPLIT, reference_hull, sample_of, stable_formulas
from workspace import FORMATION, arguments, log

from ase_cgcnn import search
from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.io.formats import extxyz

NEAR = 0.05  # eV/atom
MOST_STEPS = 60
FORCE = 0.05  # eV/Å
CRYSTALS_AN_ELEMENT = 8  # that its chemical potential is fitted to
SMALL = 8  # atoms
KINDS = {
    "ternaries": lambda elements: len(elements) == 3,
    "oxides": lambda elements: len(elements) == 3 and "O" in elements,
    "quaternaries": lambda elements: len(elements) == 4,
}
OPTIONS = (
    SPLIT,
    ("--kind", {"choices": KINDS, "default": "ternaries"}),
    ("--systems", {"type": int, "default": 50}),
    ("--relax", {"type": int, "default": 100, "help": "how many of the first candidates"}),
    ("--model", {"default": "all"}),
)


def fractions_of(atoms):
    return np.bincount(atoms.numbers, minlength=ELEMENTS) / len(atoms)


def chemical_potentials(chosen, calculator):
    """What takes CHGNet's energies to the references' formation energies, by least squares."""
    path = chosen.work / "chgnet-potentials.npy"
    if path.exists():
        return np.load(path)
    with gzip.open(chosen.data / "references.csv.gz", "rt") as file:
        formation = {row["id"]: float(row[FORMATION]) for row in csv.DictReader(file)}
    crystals = [
        extxyz.parse(frame)
        for part in sorted((chosen.data / "mp").iterdir())[:4]
        for frame in extxyz.split(part)
        if frame.count("\n") <= SMALL + 1 and "split=train" in frame
    ]
    random.Random(0).shuffle(crystals)
    seen = Counter()
    design = []
    differences = []
    for crystal in crystals:
        elements = crystal.composition().keys()
        if crystal.id in formation and min(seen[n] for n in elements) < CRYSTALS_AN_ELEMENT:
            seen.update(elements)
            atoms = to_atoms(crystal)
            design.append(fractions_of(atoms))
            energy = calculator.get_potential_energy(atoms) / len(atoms)
            differences.append(energy - formation[crystal.id])
    potentials = np.linalg.lstsq(np.array(design), differences)[0]
    misfit = np.abs(np.array(design) @ potentials - differences).mean()
    print(f"CHGNet is within {misfit:.3f} eV/atom of the {len(design)} references it was set by")
    np.save(path, potentials)
    return potentials


def best_candidates(chosen, hull):
    """The head of one search's default order, among the new formulas with all the elements."""
    path = chosen.work / f"search-{chosen.split}-{chosen.kind}-{chosen.systems}.extxyz"
    if not path.exists():
        stable = stable_formulas(chosen.data, chosen.split, "system", hull)
        fitting = [system for system in stable if KINDS[chosen.kind](system.split("-"))]
        systems = sample_of(fitting, chosen.systems)
        log(f"searching {len(systems)} systems")
        sources = " or ".join(f"source == '{system}'" for system in systems)
        references = chosen.data / "references.csv.gz"
        where = f"not known and ({sources})"
        search(systems, path, where=where, top=500, hull=references, model=chosen.model)
    return path, ase.io.read(path, f":{chosen.relax}")


def relaxed_height(atoms, calculator, hull_energy):
    """eV/atom above `hull_energy`, and never too low: relaxing further could only lower it.

    So it stops once the crystal is below the hull, where no verdict can change.
    """
    atoms.calc = calculator
    height = np.inf
    for _ in LBFGS(FrechetCellFilter(atoms), logfile=None).irun(FORCE, MOST_STEPS):
        height = min(height, atoms.get_potential_energy() / len(atoms) - hull_energy)
        if height <= 0:
            break
    return float(height)


def main():
    chosen = arguments(__doc__, *OPTIONS)
    hull = reference_hull(chosen.data)
    calculator = CHGNetCalculator(use_device="cpu", on_isolated_atoms="ignore")
    potentials = chemical_potentials(chosen, calculator)
    path, candidates = best_candidates(chosen, hull)
    journal = path.with_suffix(".json")
    heights = json.loads(journal.read_text()) if journal.exists() else {}
    for atoms in candidates:
        name = atoms.info["id"]
        if name not in heights:
            fractions = fractions_of(atoms)
            formation = hull.energies(Compositions.of_table(fractions[None]))[0]
            heights[name] = relaxed_height(atoms, calculator, formation + fractions @ potentials)
            journal.write_text(json.dumps(heights))
            log(f"{name}: {atoms.info['energy_above_hull']:.3f}, CHGNet {heights[name]:.3f}")
    judged = np.array([heights[atoms.info["id"]] for atoms in candidates])
    print(f"Of the first {len(judged)} new {chosen.kind}, CHGNet leaves")
    print(f"{(judged <= 0).mean():7.1%}  on or below the hull")
    print(f"{(judged <= NEAR).mean():7.1%}  within {NEAR} eV/atom of it")


if __name__ == "__main__":
    main()
