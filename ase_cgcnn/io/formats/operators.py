"""Symmetry operators, as (n, 3, 4) arrays: a rotation and then a shift, in fractions of a cell."""

import math
import re
from functools import lru_cache

import gemmi
import numpy as np

from ase_cgcnn.errors import CGCNNError

IDENTITY = np.eye(3, 4)[None]

_DENOMINATOR = gemmi.Op.DEN  # every shift is a whole number of 24ths
_METRIC_TOLERANCE = 0.05  # real files give cells that are off their symmetry by a few percent
_LARGEST_GROUP = 192  # operators, in a conventional cell
_MULTIPLIERS = 12  # a mistyped operator shows in its product with almost any other


@lru_cache(maxsize=512)
def from_triplets(triplets: tuple[str, ...]) -> np.ndarray:
    """From text such as `-y, x-y, z+1/3`, without repeats. The identity is always among them."""
    listed = [_parse_triplet(triplet).float_seitz()[:3] for triplet in triplets]
    return distinct(np.concatenate([listed, IDENTITY]))


def _parse_triplet(triplet: str) -> gemmi.Op:
    text = re.sub(r"\d{0,3}\.\d+", _as_fraction, triplet.lower())
    try:
        operator = gemmi.Op(text).wrap()
        if abs(operator.det_rot()) == _DENOMINATOR**3 and set(text).isdisjoint("hkl"):
            return operator
    except (RuntimeError, ValueError, TypeError):
        pass
    raise CGCNNError(f"the symmetry operator {triplet[:60]!r} cannot be read. Correct it.")


def _as_fraction(decimal: re.Match[str]) -> str:
    parts = float(decimal.group()) * _DENOMINATOR
    return f"{round(parts)}/{_DENOMINATOR}" if abs(parts - round(parts)) < 0.1 else "?"


def products(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Each `outer` operator applied after each `inner` one; `inner` varies fastest."""
    combined = outer[:, None, :, :3] @ inner[None]
    combined[..., 3] += outer[:, None, :, 3]
    return combined.reshape(-1, 3, 4)


def centring(letter: str) -> np.ndarray:
    """The pure shifts of a lattice of type P, A, B, C, I, R or F."""
    shifts = np.array(gemmi.symops_from_hall(f"{letter} 1").cen_ops) / _DENOMINATOR
    operators = IDENTITY.repeat(len(shifts), axis=0)
    operators[:, :, 3] = shifts
    return operators


def pure_shifts(operators: np.ndarray) -> np.ndarray:
    return operators[(operators[:, :, :3] == np.eye(3)).all(axis=(1, 2))]


def as_set(operators: np.ndarray) -> set[bytes]:
    """For comparing operators, which are equal if they differ by whole cells."""
    return set(_keys(operators))


def distinct(operators: np.ndarray) -> np.ndarray:
    return np.array(list(dict(zip(_keys(operators), operators, strict=True)).values()))


def _keys(operators: np.ndarray) -> list[bytes]:
    whole = np.rint(operators * _DENOMINATOR).astype(np.int64)
    whole[:, :, 3] %= _DENOMINATOR
    return [operator.tobytes() for operator in whole]


def is_group(operators: np.ndarray) -> bool:
    """Whether products of the operators give no new one."""
    return len(operators) == 1 or _is_group(operators.tobytes())


@lru_cache(maxsize=512)
def _is_group(data: bytes) -> bool:
    operators = np.frombuffer(data).reshape(-1, 3, 4)
    multipliers = operators[:: math.ceil(len(operators) / _MULTIPLIERS)]
    return as_set(products(multipliers, operators)) <= as_set(operators)


def completed(operators: np.ndarray) -> np.ndarray | None:
    """The group that the operators generate. None if that is no space group of their lattice, as
    when one is mistyped."""
    group = operators
    while len(group) <= _LARGEST_GROUP:
        larger = distinct(products(operators, group))
        if len(larger) == len(group):
            same_lattice = len(pure_shifts(group)) == len(pure_shifts(operators))
            return group if same_lattice else None
        group = larger
    return None


def fits_cell(operators: np.ndarray, cell: np.ndarray) -> bool:
    """Whether the operators keep the cell's lengths and angles."""
    if len(operators) == 1:
        return True
    metric = cell @ cell.T
    lengths = np.sqrt(metric.diagonal())
    rotations = operators[:, :, :3]
    change = rotations.transpose(0, 2, 1) @ metric @ rotations - metric
    return bool((np.abs(change) < _METRIC_TOLERANCE * np.outer(lengths, lengths)).all())


def applied(operators: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """(points, operators, 3): every image of every point."""
    return (operators[:, :, :3] @ fractions.T + operators[:, :, 3:]).transpose(2, 0, 1)
