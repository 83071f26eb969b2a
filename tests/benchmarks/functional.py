"""The model `functional`: its errors on held-out crystals, and its time beside `all`.

    python tests/benchmarks/functional.py DATA [--split val] [--model CHECKPOINT]

Every distorted copy keeps the labels of its relaxed crystal, and goes through `predict`. Crystals
that get no value, as predicted metals do, are counted and left out.
"""

import csv
import gzip
import time
import warnings

import numpy as np
from relaxed import VOLUME_CHANGE, column, deformed, rattled
from workspace import arguments

from ase_cgcnn import CGCNNWarning, predict, screen
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.models.predict import read_crystals
from ase_cgcnn.properties import lookup, scored_as

MAGNETIZATION = "magnetization_per_atom"
NAMES = ("refractive_index", "dielectric_constant", "electron_mass", "hole_mass", MAGNETIZATION)
SUBSETS = {MAGNETIZATION: 0.05, "refractive_index": 3}  # the labels over these are scored apart
REPEATS = 3  # of each timing, of which the quickest counts


def held_out(data, split):
    """As `Atoms`, and each label as an array with NaN where it is unknown."""
    with gzip.open(data / "mp-properties.csv.gz", "rt") as file:
        table = {row["id"]: row for row in csv.DictReader(file)}
    frames = []
    rows = []
    for crystals in read_crystals(data / "mp"):
        for row, name in enumerate(crystals.ids):
            if name in table and crystals.labels[row]["split"] == split:
                frames.append(to_atoms(crystals[row]))
                frames[-1].info = {}
                rows.append({key: table[name][key] or None for key in NAMES})
    return frames, {name: column(rows, name) for name in NAMES}


def report(title, name, labels, rows, relaxed_mae=None):
    """Print one line of the table, and give its MAE."""
    values = column(rows, name)
    scale = np.log10 if lookup(name).log10 else np.asarray
    errors = np.abs(scale(values) - scale(labels))
    is_used = ~np.isnan(errors)
    is_covered = (column(rows, f"{name}_low") <= labels) & (labels <= column(rows, f"{name}_high"))
    mae = errors[is_used].mean()
    figures = [
        f"{is_used.sum():,}",
        f"{np.count_nonzero(np.isnan(values) & ~np.isnan(labels)):,}",
        f"{mae:.4f}",
        f"{mae / relaxed_mae - 1:+.0%}" if relaxed_mae else "",
        f"{is_covered[is_used].mean():.1%}",
    ]
    print(f"| {scored_as(name)} | {title} | {' | '.join(figures)} |", flush=True)
    return mae


def seconds(frames, model, work):
    """Of CPU time, to screen the crystals from a file."""
    path = work / "functional-timing.extxyz"
    for i, atoms in enumerate(frames):
        atoms.write(path, append=i > 0)
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        screen(path, work / "functional-timing.csv", model=model, workers=1)
        times.append(time.process_time() - began)
    return min(times)


def main():
    chosen = arguments(__doc__, ("--split", {"default": "test"}), ("--model", {}))
    models = [chosen.model, "metal"] if chosen.model else ["functional"]
    warnings.simplefilter("ignore", CGCNNWarning)
    frames, labels = held_out(chosen.data, chosen.split)
    random = np.random.default_rng(0)
    lengths = np.cbrt(1 + VOLUME_CHANGE * random.choice([-1, 1], len(frames)))
    scaled = [deformed(a, factor * np.eye(3)) for a, factor in zip(frames, lengths, strict=True)]
    copies = {
        "volume ±15%": scaled,
        "rattled by 0.1 Å": [rattled(atoms, random) for atoms in frames],
        "both": [rattled(atoms, random) for atoms in scaled],
    }
    relaxed = predict(frames, models, on_error="report")
    distorted = {title: predict(own, models, on_error="report") for title, own in copies.items()}

    print("| property | input | crystals | empty | MAE | against relaxed | covered |")
    print("| --- | --- | --: | --: | --: | --: | --: |")
    for name in NAMES:
        mae = report("relaxed", name, labels[name], relaxed)
        for title, rows in distorted.items():
            report(title, name, labels[name], rows, mae)
        if least := SUBSETS.get(name):
            subset = np.where(labels[name] > least, labels[name], np.nan)
            report(f"relaxed, labels over {least}", name, subset, relaxed)

    alone = seconds(frames, "all", chosen.work)
    both = seconds(frames, ["all", *models], chosen.work)
    print(f"\n`all` takes {alone:.2f} s, and with `functional` {both / alone:.2f} times as long.")


if __name__ == "__main__":
    main()
