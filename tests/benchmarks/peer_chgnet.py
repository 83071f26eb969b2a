"""CHGNet's side of the speed benchmark. It prints the mean CPU seconds of one relaxation.

python tests/benchmarks/peer_chgnet.py FILE.extxyz DEVICE

It works on one thread, which gives the most crystals for each core. Loading is not counted.
"""

import sys
import time
import warnings

import ase.io
import torch
from chgnet.model import StructOptimizer

LARGEST_FORCE = 0.05  # eV/Å
MOST_STEPS = 500

if __name__ == "__main__":
    path, device = sys.argv[1:]
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    optimizer = StructOptimizer(use_device=device, on_isolated_atoms="ignore")
    candidates = ase.io.read(path, ":")
    began = time.process_time()
    for atoms in candidates:
        optimizer.relax(atoms, fmax=LARGEST_FORCE, steps=MOST_STEPS, verbose=False)
    print((time.process_time() - began) / len(candidates))
