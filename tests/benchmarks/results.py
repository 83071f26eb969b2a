"""How much a hundred results teach: F1 on a set's test part, with and without `--results`.

python tests/benchmarks/results.py DATA

The results are the 100 crystals of the set's validation part that the model ranks best, with their
DFT energies. Choose nothing by these figures.

The labels say what is stable against the known compounds, so the calls are made against those too.
The figure in brackets is for the column `energy_above_hull`, whose hull the results have joined.
"""

import numpy as np
from candidates import ABOVE_HULL, f1
from workspace import FORMATION, arguments, write_frames

from ase_cgcnn import screen
from ase_cgcnn.io.chunks import read_all

RESULTS = 100
NEW_FAMILIES = "wbm, new family"


def parts(name, sources, work):
    """The validation and test crystals of one set."""
    marks = ["new=family"] if name == NEW_FAMILIES else []

    def keep(frame):
        return "split=train" not in frame and all(mark in frame for mark in marks)

    crystals = list(read_all([str(write_frames(work / "held-out.extxyz", sources, keep))]))
    return [[c for c in crystals if c.labels["split"] == split] for split in ("val", "test")]


def column(rows, name):
    return np.array([row[name] for row in rows], float)


def hull_energies(rows):
    return column(rows, FORMATION) - column(rows, ABOVE_HULL)


def f1_against(hull, rows):
    return f1(column(rows, FORMATION) <= hull, column(rows, f"input_{ABOVE_HULL}") <= 0)


def mae(rows):
    return np.nanmean(np.abs(column(rows, FORMATION) - column(rows, f"input_{FORMATION}")))


def main():
    chosen = arguments(__doc__)
    outside = sorted((chosen.data / "outside").iterdir())
    sets = {path.name.partition(".")[0]: [path] for path in outside}
    sets[NEW_FAMILIES] = sorted((chosen.data / "wbm").iterdir())
    gains = []
    for name, sources in sets.items():
        val, test = parts(name, sources, chosen.work)
        best = np.argsort(column(screen(val, workers=1).rows, ABOVE_HULL))[:RESULTS]
        results = [val[row] for row in best]
        before = screen(test, workers=1).rows
        after = screen(test, results=results, energy_scale="mp", workers=1).rows
        f1_before = f1_against(hull_energies(before), before)
        f1_after = f1_against(hull_energies(before), after)
        f1_joined = f1_against(hull_energies(after), after)
        gains.append([f1_after - f1_before, f1_joined - f1_before])
        print(
            f"{name:16} F1 {f1_before:.3f} -> {f1_after:.3f} ({f1_joined:.3f})   "
            f"MAE {mae(before):.3f} -> {mae(after):.3f} eV/atom"
        )
    print("mean gain in F1: {:+.3f} ({:+.3f})".format(*np.mean(gains, axis=0)))


if __name__ == "__main__":
    main()
