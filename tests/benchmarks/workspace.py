"""The arguments and the stores that the benchmarks share."""

import argparse
import sys
from pathlib import Path

from ase_cgcnn import build
from ase_cgcnn.io.formats import extxyz

FORMATION, HEAT = "formation_energy_per_atom", "heat_of_formation"


def arguments(description, *extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="holds mp/, splits/ and perovskites.extxyz.gz")
    parser.add_argument("--work", type=Path, default=Path("runs"), help="for stores and models")
    for name, options in extra:
        parser.add_argument(name, **options)
    chosen = parser.parse_args()
    chosen.work.mkdir(parents=True, exist_ok=True)
    return chosen


def store(chosen, name):
    """`mp` or `perovskites`, built if it is not there yet."""
    path = chosen.work / f"{name}.h5"
    if not path.exists():
        build(chosen.data / ("mp" if name == "mp" else "perovskites.extxyz.gz"), path)
    return path


def log(line):
    print(line, file=sys.stderr, flush=True)


def write_frames(path, sources, keep):
    """Copy the extxyz frames whose text passes `keep`."""
    with path.open("w") as file:
        for frame in (frame for source in sources for frame in extxyz.split(source) if keep(frame)):
            file.write(f"{len(frame.splitlines()) - 1}\n{frame}")
    return path
