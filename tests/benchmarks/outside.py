"""How right, and how honest, the shipped model is about candidates from other sources.

python tests/benchmarks/outside.py DATA --split test --potential nequix

With a potential, it also judges the first new rows of searches that no labelling used. Choose
nothing by the test split.
"""

import sys
from collections import defaultdict
from itertools import islice
from pathlib import Path

import numpy as np
from workspace import FORMATION, arguments

from ase_cgcnn import relax, screen
from ase_cgcnn_cli.tables import Table

sys.path.append(str(Path(__file__).resolve().parents[2] / "pretrained" / "recipes"))
from labelling import random_systems, searched_system
from sources import crystals_in, outside_files, part_of_system

SEARCHES = 40
FIRST_ROWS = 3
SEARCH_SEED = 2026


def held_out_sets(data, split):
    """By name, the crystals of one part of the split."""
    sets = defaultdict(list)
    for path in (*outside_files(data), data / "wbm"):
        for crystal in crystals_in(path):
            labels = crystal.labels
            if labels["split"] == split:
                kind = {"wbm": "new", "pnictides": "geometry"}.get(labels["origin"])
                name = f"{labels['origin']}, {labels[kind]}" if kind else labels["origin"]
                sets[name].append(crystal)
    return sets


def screened(crystals):
    """Rows with the true formation energy and stability."""
    rows = [row for row in screen(crystals).rows if row["error"] is None]
    for row in rows:
        row["truth"] = row[f"input_{FORMATION}"]
        row["is_stable"] = row["input_energy_above_hull"] <= 0
    return rows


def first_rows_of_searches(data, split, potential):
    """The truth is the potential's, against the DFT references."""
    systems = (each for each in random_systems(SEARCH_SEED) if part_of_system(each) == split)
    first = []
    for system in islice(systems, SEARCHES):
        first += [pair for pair in searched_system(system, "all") if not pair[0]["known"]][
            :FIRST_ROWS
        ]
    rows, crystals = zip(*first, strict=True)
    relaxed = relax(crystals, potential=potential, hull=data / "references.csv.gz").rows
    return [
        row | {"truth": end[FORMATION], "is_stable": end["energy_above_hull"] <= 0}
        for row, end in zip(rows, relaxed, strict=True)
        if end["error"] is None
    ]


def figures(rows):
    def column(name):
        return np.array([row[name] for row in rows], float)

    truth = column("truth")
    errors = column(FORMATION) - truth
    is_covered = (column(f"{FORMATION}_low") <= truth) & (truth <= column(f"{FORMATION}_high"))
    chances = column("stable_probability")
    is_stable = column("is_stable") == 1
    is_called = column("energy_above_hull") <= 0
    is_likely = chances > 0.5
    return [
        f"{len(rows):,}",
        f"{np.abs(errors).mean():.4f}",
        f"{np.median(errors):+.3f}",
        f"{is_covered.mean():.1%}",
        f"{2 * (is_called & is_stable).sum() / max(is_called.sum() + is_stable.sum(), 1):.2f}",
        f"{chances[is_likely].sum():.1f} / {is_stable[is_likely].sum()}",
        f"{chances.sum():.1f} / {is_stable.sum()}",
        f"{np.mean([bool(row['warnings']) for row in rows]):.1%}",
    ]


def family_errors(crystals, rows):
    """The MAE of each stoichiometry."""
    row_of = {row["id"]: row for row in rows}
    errors = defaultdict(list)
    for crystal in crystals:
        amounts = np.sort(np.array(list(crystal.composition().values()), int))
        if row := row_of.get(crystal.id):
            name = ":".join(map(str, amounts // np.gcd.reduce(amounts)))
            errors[name].append(abs(row[FORMATION] - row["truth"]))
    return ", ".join(f"{name} {np.mean(own):.3f} ({len(own)})" for name, own in errors.items())


def main():
    chosen = arguments(
        __doc__, ("--split", {"choices": ("val", "test"), "default": "val"}), ("--potential", {})
    )
    sets = held_out_sets(chosen.data, chosen.split)
    results = {name: screened(crystals) for name, crystals in sets.items()}
    if chosen.potential:
        results["searches"] = first_rows_of_searches(chosen.data, chosen.split, chosen.potential)
    together = [row for name, rows in results.items() if name != "bartel" for row in rows]
    results["all but bartel"] = together
    results["the same but wbm"] = [row for row in together if row.get("origin") != "wbm"]
    heads = ["set", "crystals", "MAE", "median", "covered", "F1"]
    heads += ["promised / stable, p > 0.5", "the same, all rows", "warned"]
    print(Table(heads, [[name, *figures(rows)] for name, rows in results.items()], 1).markdown())
    print("New families:", family_errors(sets["wbm, family"], results["wbm, family"]))


if __name__ == "__main__":
    main()
