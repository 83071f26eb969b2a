"""What the speed benchmark runs inside each version's own Python. It uses public names only.

python tests/benchmarks/speed_sides.py calculator|training INPUT DEVICE

After each round it prints its times and waits for a line, so that two versions can take turns.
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

ROUNDS = 7


def end_turn(*seconds):
    print(*seconds, flush=True)
    sys.stdin.readline()


def calculator(path, device):
    """The median seconds of a call: for the energy, and for every result."""
    crystals = ase.io.read(path, ":")
    calculator = ase_cgcnn.CGCNNCalculator(device=device)
    # A call on the CPU has one thread, whose own time is spared the other work of a busy machine.
    clock = time.thread_time if device == "cpu" else time.perf_counter
    for _ in range(ROUNDS):
        for_energy = []
        for_all = []
        for atoms in crystals:
            began = clock()
            calculator.get_potential_energy(atoms)
            for_energy.append(clock() - began)
            dict(calculator.results)
            for_all.append(clock() - began)
        end_turn(median(for_energy), median(for_all))


def training(store, device):
    """The seconds for each crystal of an epoch."""

    def log(line):
        if rate := re.search(r"([\d.]+) crystals/s", line.replace(",", "")):
            end_turn(1 / float(rate[1]))

    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "model.safetensors"
        ase_cgcnn.train(store, output, epochs=ROUNDS, device=device, log=log)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    work = {"calculator": calculator, "training": training}[sys.argv[1]]
    work(*sys.argv[2:])
