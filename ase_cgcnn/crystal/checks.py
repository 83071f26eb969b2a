"""The one gate that every structure passes to become a `Crystal`."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ase_cgcnn.crystal.crystal import Constraints, Crystal, Occupancy
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_ATOMS, MAX_LENGTH

_ATOMIC_NUMBERS = frozenset(range(1, ELEMENTS))
FULL = 0.999  # an occupancy from here up is a full site
OVERFULL = 1.25  # up to here, an excess is a refinement's noise
_ROUNDED_FULL = 1.011  # up to here it is only the rounding of two decimals, and needs no warning
_VACUUM = 30.0  # Å added along a direction that is not periodic; beyond any neighbour search
_THINNEST = 1e-3  # Å between the faces of a cell
_LARGEST_FACE = 1e3  # Å²; a long, skewed cell is judged as if its face were no larger


def check_count(atoms: int) -> None:
    if atoms < 1:
        raise CGCNNError("holds no atoms. Check that it is a whole structure.")
    if atoms > MAX_ATOMS:
        raise CGCNNError(f"has {atoms:,} atoms; the limit is {MAX_ATOMS:,}. Use a smaller cell.")


def _real_array(values: ArrayLike) -> np.ndarray:
    """Ragged lists and text give an array that fails every later check."""
    try:
        return np.array(values, dtype=np.float64)
    except (ValueError, TypeError, OverflowError):
        return np.array(math.nan)


def checked_cell(cell: ArrayLike) -> np.ndarray:
    """The cell as a (3, 3) array, if its vectors are finite and enclose a volume."""
    vectors = _real_array(cell)
    # Plain floats: NumPy's overhead on nine numbers would be a tenth of reading a crystal.
    entries = vectors.ravel().tolist()
    if vectors.shape != (3, 3) or math.isnan(sum(entries)) or max(map(abs, entries)) > MAX_LENGTH:
        raise CGCNNError(
            f"the cell is not nine numbers of at most {MAX_LENGTH:,.0f} Å. Correct the lattice."
        )
    if not any(entries):
        raise CGCNNError(
            "has no cell, so it is not a crystal. Give its lattice vectors "
            "(`Lattice=` in extxyz, `atoms.cell` in ASE)."
        )
    ax, ay, az, bx, by, bz, cx, cy, cz = entries
    volume = abs(ax * (by * cz - bz * cy) - ay * (bx * cz - bz * cx) + az * (bx * cy - by * cx))
    lengths = sorted((math.hypot(ax, ay, az), math.hypot(bx, by, bz), math.hypot(cx, cy, cz)))
    face = min(lengths[1] * lengths[2], _LARGEST_FACE)
    if volume <= _THINNEST * face or lengths[0] < _THINNEST:
        raise CGCNNError(
            "the cell is flat: its vectors enclose no volume. Give three independent vectors."
        )
    return vectors


def surely_valid_cells(cells: np.ndarray) -> np.ndarray:
    """(m,) bool: which of the (m, 3, 3) cells are so far from flat that `checked_cell` passes."""
    bounded = (np.abs(cells) <= MAX_LENGTH).all(axis=(1, 2))
    cells = np.where(bounded[:, None, None], cells, 0.0)
    roomy = np.abs(np.linalg.det(cells)) > 2 * _THINNEST * _LARGEST_FACE
    return roomy & (np.abs(cells).max(axis=2) >= _THINNEST).all(axis=1)


def checked(
    cell: ArrayLike,
    positions: ArrayLike,
    species: np.ndarray | Sequence[int] | Sequence[Occupancy],
    *,
    fractional: bool = False,
    periodic: Sequence[bool] = (True, True, True),
) -> Crystal:
    """A crystal, or a `CGCNNError` that says why these parts are none.

    Args:
        cell: (3, 3) lattice vectors as rows, in Å.
        positions: (n, 3), in Å or, if `fractional`, in those vectors.
        species: An atomic number, or else an occupancy, for every site.
        fractional: Whether the positions are fractional.
        periodic: For each vector, whether the structure repeats along it.
    """
    check_count(len(species))
    coordinates = _real_array(positions)
    if coordinates.shape != (len(species), 3) or not np.abs(coordinates).max() <= MAX_LENGTH:
        raise CGCNNError(
            f"some coordinates are not numbers, or lie beyond {MAX_LENGTH:,.0f} Å. Correct them."
        )
    warnings: list[str] = []
    vectors = checked_cell(cell) if fractional or all(periodic) else _real_array(cell)
    if fractional:
        coordinates = coordinates.dot(vectors)
    if not all(periodic):
        vectors = checked_cell(_with_vacuum(vectors, coordinates, periodic))
        warnings.append("not periodic in every direction: treated as a slab or wire in vacuum")

    occupancies = None
    if isinstance(species[0], dict):
        occupancies = [_checked_site(site, warnings) for site in cast(list[Occupancy], species)]
        species = [max(site, key=site.__getitem__) for site in occupancies]
        if all(len(site) == 1 and sum(site.values()) >= FULL for site in occupancies):
            occupancies = None
    if not _ATOMIC_NUMBERS.issuperset(
        species.tolist() if isinstance(species, np.ndarray) else species
    ):
        raise _dummy_element()
    numbers = np.array(species, dtype=np.int64)
    return Crystal(vectors, coordinates, numbers, occupancies, warnings=warnings)


def _dummy_element() -> CGCNNError:
    return CGCNNError("has a dummy element (X). Give each site a real element, or remove it.")


def _checked_site(site: Occupancy, warnings: list[str]) -> Occupancy:
    total = sum(site.values())
    if not all(occupancy >= 0 for occupancy in site.values()) or not 0 < total <= OVERFULL:
        raise CGCNNError(
            f"a site's occupancies add up to {total:g}, or one is negative. Atoms in one place "
            "(closer than 0.5 Å) must share it: give occupancies that add up to at most 1."
        )
    if not _ATOMIC_NUMBERS.issuperset(site):
        raise _dummy_element()
    scaled_down = "occupancies over 1 were scaled down to 1"
    if total > _ROUNDED_FULL and scaled_down not in warnings:
        warnings.append(scaled_down)
    scale = max(total, 1.0)
    return {number: occupancy / scale for number, occupancy in site.items() if occupancy > 0}


def _with_vacuum(cell: np.ndarray, positions: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    """The cell, with each open direction replaced by a normal that spans the atoms and a gap."""
    if not any(periodic):
        checked_cell(cell)
        raise CGCNNError(
            "is not periodic in any direction (pbc is false), so it is not a crystal. "
            'If it is one, set `atoms.pbc = True`, or `pbc="T T T"` in extxyz.'
        )
    if cell.shape != (3, 3) or not np.isfinite(cell).all():
        return cell
    repeats = np.array(periodic, dtype=bool)
    normals = np.linalg.svd(cell[repeats]).Vh[repeats.sum() :]
    thickness = np.ptp(positions @ normals.T, axis=0)
    cell[~repeats] = normals * (thickness + _VACUUM)[:, None]
    return cell


def checked_magmoms(moments: ArrayLike, sites: int) -> np.ndarray | None:
    """A number or a vector for each site. None if all are zero, or if they are not moments."""
    array = _real_array(moments)
    if array.shape not in ((sites,), (sites, 3)) or not np.isfinite(array).all():
        return None
    return array if array.any() else None


def checked_constraints(fixed: ArrayLike, axes: Any) -> Constraints | None:
    """From (n, 3) flags, or (n, 1) for whole atoms. None if nothing is fixed."""
    flags = np.array(fixed, dtype=bool)
    if not flags.any():
        return None
    return Constraints(np.broadcast_to(flags, (len(flags), 3)).copy(), axes)
