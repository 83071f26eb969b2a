"""How well predicted hull energies match those from DFT labels, on the test split.

python tests/benchmarks/hull.py DATA
"""

import time

import numpy as np
from workspace import FORMATION, arguments, store, write_frames

from ase_cgcnn import build, screen
from ase_cgcnn.io.reading import read_all
from ase_cgcnn.screening.store_hull import Hull

NEAR = 0.05  # eV/atom


def main():
    chosen = arguments(__doc__)
    parts, known = sorted((chosen.data / "mp").iterdir()), chosen.work / "not-test.h5"
    test = write_frames(chosen.work / "test.extxyz", parts, lambda frame: "split=test" in frame)
    if not known.exists():
        build(
            write_frames(
                known.with_suffix(".extxyz"), parts, lambda frame: "split=test" not in frame
            ),
            known,
        )

    hull, pairs = Hull(known), []
    for crystal, row in zip(read_all([str(test)]), screen(test, hull=known).rows, strict=True):
        if FORMATION in crystal.labels:
            dft = crystal.labels[FORMATION] - hull.decompose(crystal.composition()).energy
            pairs.append((dft, row["energy_above_hull"]))
    dft, ours = np.array(pairs).T
    hits = ((dft <= NEAR) & (ours <= NEAR)).sum()
    precision, recall = hits / (ours <= NEAR).sum(), hits / (dft <= NEAR).sum()
    print(f"{len(dft):,} labelled crystals, {(dft <= NEAR).mean():.1%} near the hull by DFT")
    print(f"MAE {np.abs(dft - ours).mean():.4f}, precision {precision:.3f}, recall {recall:.3f}")
    print(f"F1 {2 * precision * recall / (precision + recall):.3f}")

    everything, began = store(chosen, "mp"), time.perf_counter()
    summary = screen(test, hull=everything)
    print(f"{summary.done:,} crystals against all of mp in {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    main()
