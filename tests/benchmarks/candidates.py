"""How right `screen` is about unrelaxed candidates, beside published models on the same crystals.

python tests/benchmarks/candidates.py DATA --split test

Choose nothing by the test split. Our models trained on other candidates of this set, and the peers
did not.
"""

import csv
import gzip
import re

import numpy as np
from workspace import FORMATION, arguments, log, write_frames

from ase_cgcnn import screen
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn_cli.tables import Table

ABOVE_HULL = "energy_above_hull"
VOLUME = "volume_per_atom"
BINS = 10  # of equal width, for probabilities
BEST = (0.01, 0.04)  # parts of the candidates that a user might send to DFT


class Results:
    """The columns of one screening, with the DFT labels as `input_...`."""

    def __init__(self, path, **options):
        summary = screen(path, **options)
        for note in summary.notes:
            log(note)
        log(f"{summary.done:,} screened, {summary.warned:,} warned, {summary.failed:,} failed")
        self.rows = [row for row in summary.rows if row["error"] is None]

    def __getitem__(self, name):
        return np.array([row[name] for row in self.rows], float)

    def texts(self, name):
        return np.array([row[name] for row in self.rows])

    def errors(self, name):
        return np.abs(self[name] - self[f"input_{name}"])

    def covered(self, name):
        label = self[f"input_{name}"]
        return (self[f"{name}_low"] <= label) & (label <= self[f"{name}_high"])

    @property
    def stable(self):
        return self[f"input_{ABOVE_HULL}"] <= 0

    def groups(self):
        new = self.texts("new")
        return {"new system": new == "system", "new family": new == "family", "all": new != ""}


def f1(called, stable):
    return 2 * (called & stable).sum() / (called.sum() + stable.sum())


def precisions(rank, stable):
    """Of the candidates with the lowest `rank`."""
    ranked = stable[np.argsort(rank, kind="stable")]
    return [f"{ranked[: round(part * len(ranked))].mean():.3f}" for part in BEST]


def bin_of(probability):
    return np.minimum(probability * BINS, BINS - 1).astype(int)


def calibration_error(probability, stable):
    """How far the stable part of each bin is from its mean probability, averaged over crystals."""
    return np.abs(np.bincount(bin_of(probability), probability - stable)).sum() / len(stable)


def energy_table(results):
    rows = [
        [
            name,
            f"{group.sum():,}",
            f"{results.errors(FORMATION)[group].mean():.4f}",
            f"{results.covered(FORMATION)[group].mean():.1%}",
        ]
        for name, group in results.groups().items()
    ]
    return Table(["formation energy", "crystals", "MAE, eV/atom", "covered"], rows)


def stability_table(by_hull):
    rows = []
    for hull, results in by_hull.items():
        for name, group in results.groups().items():
            stable = results.stable[group]
            probability = results["stable_probability"][group]
            rows.append(
                [
                    hull,
                    name,
                    f"{results.errors(ABOVE_HULL)[group].mean():.4f}",
                    f"{results.covered(ABOVE_HULL)[group].mean():.1%}",
                    f"{f1(results[ABOVE_HULL][group] <= 0, stable):.3f}",
                    f"{f1(probability >= 0.5, stable):.3f}",
                    f"{calibration_error(probability, stable):.3f}",
                    *precisions(-probability, stable),
                ]
            )
    header = ["hull", "candidates", "MAE", "covered", "F1", "F1 at p 0.5", "miscalibration"]
    return Table([*header, *(f"likeliest {part:.0%}" for part in BEST)], rows, text_columns=2)


def reliability_table(by_hull):
    rows = [[f"{i / BINS:.1f}-{(i + 1) / BINS:.1f}"] for i in range(BINS)]
    header = ["stable_probability"]
    for hull, results in by_hull.items():
        header += [f"{hull}: crystals", "stable"]
        bins = bin_of(results["stable_probability"])
        for i, row in enumerate(rows):
            stable = results.stable[bins == i]
            row += [f"{len(stable):,}", f"{stable.mean():.2f}" if len(stable) else ""]
    return Table(header, rows)


def peer_table(data, results):
    """On the crystals that every model has, against the DFT hull and ranked by height above it."""
    with gzip.open(data / "wbm-peers.csv.gz", "rt") as file:
        peers = {row.pop("id"): row for row in csv.DictReader(file)}
    energies = {"ase-cgcnn": results[FORMATION]}
    for name in next(iter(peers.values())):
        cells = [peers.get(id, {}).get(name) for id in results.texts("id")]
        energies[name] = np.array([cell or "nan" for cell in cells], float)
    shared = np.isfinite(list(energies.values())).all(axis=0)

    label = results[f"input_{FORMATION}"]
    hull = label - results[f"input_{ABOVE_HULL}"]
    stable = results.stable
    groups = results.groups()
    rows = []
    for name, energy in energies.items():
        height = energy - hull
        row = [name]
        for group in groups.values():
            among = group & shared
            row.append(f"{np.abs(energy - label)[among].mean():.3f}")
            row.append(f"{f1(height[among] <= 0, stable[among]):.3f}")
        rows.append(row + precisions(height[shared], stable[shared]))
    header = [f"model ({shared.sum():,} crystals)"]
    for name in groups:
        header += [f"{name}: MAE", "F1"]
    return Table(header + [f"best {part:.0%}" for part in BEST], rows)


def gap_table(results):
    gapped = (results["input_band_gap"] > 0) & np.isfinite(results["band_gap"])
    row = [
        "not metals",
        f"{gapped.sum():,}",
        f"{results.errors('band_gap')[gapped].mean():.3f}",
        f"{results.covered('band_gap')[gapped].mean():.1%}",
    ]
    return Table(["band gap", "crystals", "MAE, eV", "covered"], [row])


def volume_per_atom(crystal):
    return abs(np.linalg.det(crystal.cell)) / len(crystal.numbers)


def volume_table(chosen, parts):
    """Few candidates have a relaxed cell, and no model trained on those, so every split counts."""
    relaxed = {
        crystal.id: volume_per_atom(crystal)
        for crystal in read_all([str(chosen.data / "wbm-relaxed.extxyz.gz")])
    }

    def is_scored(frame):
        is_held_back = chosen.split != "test" and "split=test" in frame
        return re.search(r"\bid=(\S+)", frame)[1] in relaxed and not is_held_back

    path = write_frames(chosen.work / "wbm-unrelaxed.extxyz", parts, is_scored)
    unrelaxed = {crystal.id: volume_per_atom(crystal) for crystal in read_all([str(path)])}
    results = Results(path, model="volume")
    ids = results.texts("id")
    label = np.array([relaxed[id] for id in ids])
    errors = np.abs(results[VOLUME] / label - 1)
    errors_as_given = np.abs([unrelaxed[id] for id in ids] / label - 1)
    covered = (results[f"{VOLUME}_low"] <= label) & (label <= results[f"{VOLUME}_high"])
    groups = {"all": ids != "", chosen.split: results.texts("split") == chosen.split}
    rows = [
        [name, f"{group.sum():,}"]
        + [f"{values[group].mean():.2%}" for values in (errors, errors_as_given, covered)]
        for name, group in groups.items()
    ]
    return Table(["relaxed volume", "crystals", "mean error", "of the input", "covered"], rows)


def main():
    chosen = arguments(__doc__, ("--split", {"choices": ("val", "test"), "required": True}))
    parts = sorted((chosen.data / "wbm").iterdir())
    path = chosen.work / f"wbm-{chosen.split}.extxyz"
    if not path.exists():
        write_frames(path, parts, lambda frame: f"split={chosen.split}" in frame)
    exact = Results(path, hull=chosen.data / "references.csv.gz")
    by_hull = {"DFT": exact, "built-in": Results(path)}

    print(energy_table(exact).markdown(), end="\n\n")
    print(stability_table(by_hull).markdown(), end="\n\n")
    print(reliability_table(by_hull).markdown(), end="\n\n")
    print(peer_table(chosen.data, exact).markdown(), end="\n\n")
    print(gap_table(exact).markdown(), end="\n\n")
    print(volume_table(chosen, parts).markdown())


if __name__ == "__main__":
    main()
