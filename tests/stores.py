"""Stores of crystals that a test makes."""

import ase.io

from ase_cgcnn import build


def store_of(folder, crystals):
    """From a list of `Atoms`, or from a file."""
    if isinstance(crystals, list):
        ase.io.write(folder / "data.extxyz", crystals)
        crystals = folder / "data.extxyz"
    build(crystals, folder / "data.h5", workers=1)
    return folder / "data.h5"
