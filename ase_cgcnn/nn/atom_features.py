"""The fixed features of each element: the paper's one-hot table, or a user's own."""

import json
import math
import warnings
from functools import cache
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, RADII
from ase_cgcnn.errors import CGCNNError

_LAST_TABULATED = 103
# Each property's lowest value, highest value and bins, in the paper's order.
_BINS = (
    (0.5, 18.5, 18),  # group
    (0.5, 9.5, 9),  # period
    (0.5, 4.0, 10),  # electronegativity
    (25, 250, 10),  # covalent radius, pm
    (0.5, 12.5, 12),  # valence electrons
    (1.3, 3.3, 10),  # ln first ionisation energy, eV
    (-3, 3.7, 10),  # electron affinity, eV
    (-0.5, 3.5, 4),  # block
    (1.5, 4.3, 10),  # ln atomic volume, cm³/mol
)
FEATURE_SETS = {"position": 2, "electronegativity": 3, "all": 9}


def element_table(name: str) -> np.ndarray:
    """(ELEMENTS, features) for a feature set's name or the path of an `atom_init.json`."""
    if name not in FEATURE_SETS:
        return read_atom_init(Path(name))[0]
    return _one_hot_table()[:, : sum(bins for *_, bins in _BINS[: FEATURE_SETS[name]])].copy()


def read_atom_init(path: Path) -> tuple[np.ndarray, list[int]]:
    """The table in a JSON file of atomic numbers and vectors, and the elements that it lists."""
    try:
        vectors = {int(key): row for key, row in json.loads(path.read_bytes()).items()}
        rows = np.array(list(vectors.values()), dtype=np.float32)
        in_range = all(0 < number < ELEMENTS for number in vectors)
        if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all() or not in_range:
            raise ValueError("the vectors are empty, not finite, or for no element")
    except (OSError, ValueError, TypeError, AttributeError, RecursionError) as error:
        raise CGCNNError(
            f"{path}: cannot be read as atom features ({error}). Give a JSON file that maps "
            f"atomic numbers to vectors of one length, or one of: {', '.join(FEATURE_SETS)}."
        ) from error
    table = np.zeros((ELEMENTS, rows.shape[1]), dtype=np.float32)
    table[list(vectors)] = rows
    return table, sorted(vectors)


@cache
def _one_hot_table() -> np.ndarray:
    table = np.zeros((ELEMENTS, sum(bins for *_, bins in _BINS)), dtype=np.float32)
    for number in range(1, _LAST_TABULATED + 1):
        column = 0
        for value, (low, high, bins) in zip(_properties(number), _BINS, strict=True):
            if value is not None and math.isfinite(value):
                chosen = math.floor((value - low) / (high - low) * bins)
                table[number, column + min(max(chosen, 0), bins - 1)] = 1
            column += bins
    return table


def _properties(number: int) -> tuple[float | None, ...]:
    from pymatgen.core import Element

    element = Element.from_Z(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pymatgen warns of each value that it lacks
        group = element.group
        volume, ionisation = element.molar_volume, element.ionization_energy
        return (
            group,
            8 if element.is_lanthanoid else 9 if element.is_actinoid else element.row,
            element.X,
            100 * RADII[number],
            2 if number == 2 else group - 10 if group > 12 else group,
            math.log(ionisation) if ionisation else None,
            element.electron_affinity,
            "spdf".index(element.block),
            math.log(volume) if volume else None,
        )
