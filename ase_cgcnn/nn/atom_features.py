"""The fixed features of each element: the paper's one-hot table, or a user's own."""

import json
import math
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, RADII
from ase_cgcnn.errors import CGCNNError

_LAST_TABULATED = 103


class _Bins(NamedTuple):
    low: float
    high: float
    size: int


# In the paper's order.
_BINS = (
    _Bins(0.5, 18.5, 18),  # group
    _Bins(0.5, 9.5, 9),  # period
    _Bins(0.5, 4.0, 10),  # electronegativity
    _Bins(25, 250, 10),  # covalent radius, pm
    _Bins(0.5, 12.5, 12),  # valence electrons
    _Bins(1.3, 3.3, 10),  # ln first ionisation energy, eV
    _Bins(-3, 3.7, 10),  # electron affinity, eV
    _Bins(-0.5, 3.5, 4),  # block
    _Bins(1.5, 4.3, 10),  # ln atomic volume, cm³/mol
)
FEATURE_SETS = {"position": 2, "electronegativity": 3, "all": 9}  # how many of those each takes
# The paper gives these rows of their own.
_LANTHANIDE_PERIOD = 8
_ACTINIDE_PERIOD = 9


def element_table(name: str) -> np.ndarray:
    """(ELEMENTS, features) for a feature set's name or the path of an `atom_init.json`."""
    if name not in FEATURE_SETS:
        return read_atom_init(Path(name))[0]
    columns = sum(bins.size for bins in _BINS[: FEATURE_SETS[name]])
    return _one_hot_table()[:, :columns].copy()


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
    table = np.zeros((ELEMENTS, sum(bins.size for bins in _BINS)), dtype=np.float32)
    for number in range(1, _LAST_TABULATED + 1):
        column = 0
        for value, bins in zip(_properties(number), _BINS, strict=True):
            if value is not None and math.isfinite(value):
                chosen = math.floor((value - bins.low) / (bins.high - bins.low) * bins.size)
                table[number, column + min(max(chosen, 0), bins.size - 1)] = 1
            column += bins.size
    return table


def _properties(number: int) -> tuple[float | None, ...]:
    from pymatgen.core import Element

    element = Element.from_Z(number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pymatgen warns of each value that it lacks
        group = element.group
        period = element.row
        if element.is_lanthanoid:
            period = _LANTHANIDE_PERIOD
        elif element.is_actinoid:
            period = _ACTINIDE_PERIOD
        valence = group - 10 if group > 12 else group  # a full d shell does not count
        volume = element.molar_volume
        ionisation = element.ionization_energy
        return (
            group,
            period,
            element.X,
            100 * RADII[number],
            2 if element.symbol == "He" else valence,
            math.log(ionisation) if ionisation else None,
            element.electron_affinity,
            "spdf".index(element.block),
            math.log(volume) if volume else None,
        )
