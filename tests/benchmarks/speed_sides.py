"""What the speed benchmark runs inside each version's own Python. It uses public names only.

python tests/benchmarks/speed_sides.py calculator|training INPUT DEVICE
"""

import re
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

import ase.io

import ase_cgcnn

EPOCHS = 6


def calculator(path, device):
    """The median seconds of a call: for the energy, and for every result."""
    crystals = ase.io.read(path, ":")
    calculator = ase_cgcnn.CGCNNCalculator(device=device)
    for_energy = []
    for_all = []
    for atoms in crystals * 2:
        began = time.perf_counter()
        calculator.get_potential_energy(atoms)
        for_energy.append(time.perf_counter() - began)
        dict(calculator.results)
        for_all.append(time.perf_counter() - began)
    return median(for_energy), median(for_all)


def training(store, device):
    """The median seconds for each crystal of an epoch."""
    log = []
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "model.safetensors"
        ase_cgcnn.train(store, output, epochs=EPOCHS, device=device, log=log.append)
    rates = re.findall(r"([\d.]+) crystals/s", "\n".join(log).replace(",", ""))
    return (1 / median(map(float, rates)),)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {"calculator": calculator, "training": training}[sys.argv[1]]
    print(*work(*sys.argv[2:]))
