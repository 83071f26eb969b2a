"""Errors on held-out Materials Project crystals: as relaxed, distorted, and scrambled.

    python tests/benchmarks/relaxed.py DATA [--split val] [--model NAME]

Every copy keeps the label of its relaxed crystal, and goes through `predict`.
"""

import csv
import gzip

import numpy as np
from ase.neighborlist import neighbor_list
from workspace import FORMATION, arguments

from ase_cgcnn import predict
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.models.predict import read_crystals

GAPS = ("band_gap", "band_gap_hse", "band_gap_experiment")
VOLUME_CHANGE = 0.15
STRAIN = 0.04  # the standard deviation of each component
RATTLE = 0.1  # Å, the standard deviation of each coordinate
SCRAMBLED = 500  # crystals
MOST_SCRAMBLED_ATOMS = 12
CLOSEST_SCRAMBLED = 1.5  # Å
WIDE = 0.2  # eV/atom each way; such an interval says that the number decides nothing


def held_out(data, split):
    """As `Atoms`, with today's labels in `info`."""
    with gzip.open(data / "mp-labels.csv.gz", "rt") as file:
        later = {row["id"]: row for row in csv.DictReader(file)}
    frames = []
    for crystals in read_crystals(data / "mp"):
        for row, labels in enumerate(crystals.labels):
            if labels["split"] == split:
                atoms = to_atoms(crystals[row])
                own = later.get(crystals.ids[row], {})
                atoms.info = {
                    name: float(own[name]) for name in (FORMATION, *GAPS) if own.get(name)
                }
                atoms.info["band_gap"] = labels.get("band_gap", np.nan)
                frames.append(atoms)
    return frames


def deformed(atoms, matrix):
    copy = atoms.copy()
    copy.set_cell(atoms.cell.array @ matrix, scale_atoms=True)
    return copy


def strained(atoms, random):
    noise = np.triu(random.normal(0, STRAIN, (3, 3)))
    return deformed(atoms, np.eye(3) + (noise + noise.T) / 2)


def rattled(atoms, random):
    copy = atoms.copy()
    copy.rattle(RATTLE, rng=random)
    return copy


def scrambled(frames, random):
    """Atoms anywhere in their cell but on top of each other, as a random search starts."""
    copies = []
    for atoms in frames:
        if 4 <= len(atoms) <= MOST_SCRAMBLED_ATOMS and len(copies) < SCRAMBLED:
            copy = atoms.copy()
            for _ in range(20):
                copy.set_scaled_positions(random.random((len(atoms), 3)))
                if not len(neighbor_list("i", copy, CLOSEST_SCRAMBLED)):
                    copies.append(copy)
                    break
    return copies


def column(rows, name):
    return np.array([row.get(name) for row in rows], dtype=float)


def report(title, frames, rows, name, only_positive=False):
    labels = np.array([atoms.info.get(name, np.nan) for atoms in frames])
    errors = np.abs(column(rows, name) - labels)
    low = column(rows, f"{name}_low")
    high = column(rows, f"{name}_high")
    is_warned = np.array([bool(row["warnings"]) for row in rows])
    is_used = ~np.isnan(errors) & ((labels > 0) | (not only_positive))
    figures = [
        f"{is_used.sum():,}",
        f"{errors[is_used].mean():.4f}",
        f"{((low <= labels) & (labels <= high))[is_used].mean():.1%}",
        f"{np.median((high - low)[is_used]) / 2:.3f}",
        f"{is_warned[is_used].mean():.1%}",
    ]
    print(f"| {title} | {' | '.join(figures)} |", flush=True)


def main():
    chosen = arguments(
        __doc__, ("--split", {"default": "test"}), ("--model", {"default": "formation"})
    )
    frames = held_out(chosen.data, chosen.split)
    random = np.random.default_rng(0)
    inputs = {
        "relaxed": frames,
        "volume -15%": [deformed(a, np.cbrt(1 - VOLUME_CHANGE) * np.eye(3)) for a in frames],
        "volume +15%": [deformed(a, np.cbrt(1 + VOLUME_CHANGE) * np.eye(3)) for a in frames],
        "4% strain": [strained(atoms, random) for atoms in frames],
        "rattled by 0.1 Å": [rattled(atoms, random) for atoms in frames],
        "atoms at random": scrambled(frames, random),
    }
    print("| input | crystals | MAE | covered | median half width | warned |")
    print("| --- | --: | --: | --: | --: | --: |")
    for title, copies in inputs.items():
        rows = predict(copies, chosen.model, on_error="report")
        report(title, copies, rows, FORMATION)
    is_wide = column(rows, f"{FORMATION}_high") - column(rows, FORMATION) > WIDE
    is_flagged = is_wide | [bool(row["warnings"]) for row in rows]

    rows = predict(frames, "bandgap")
    for name in GAPS:
        report(name, frames, rows, name)
        report(f"{name}, non-metals", frames, rows, name, only_positive=True)
    print(f"\nAtoms at random, warned or wider than ±{WIDE} eV/atom: {is_flagged.mean():.1%}")


if __name__ == "__main__":
    main()
