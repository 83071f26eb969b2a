"""The one gate that every structure passes to become a `Crystal`."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_ATOMS, MAX_LENGTH

FULL = 0.999  # an occupancy from here up is a full site
_OVERFULL = 1.25  # up to here, an excess is a refinement's noise
_VACUUM = 30.0  # Å added along a direction that is not periodic
_THINNEST = 1e-3  # Å between the faces of a cell


def check_count(atoms: int) -> None:
    if atoms < 1:
        raise CGCNNError("holds no atoms. Check that it is a whole structure.")
    if atoms > MAX_ATOMS:
        raise CGCNNError(f"has {atoms:,} atoms; the limit is {MAX_ATOMS:,}. Use a smaller cell.")


def checked_cell(cell: ArrayLike) -> np.ndarray:
    vectors = np.array(cell, dtype=np.float64)
    # Plain floats: NumPy's overhead on nine numbers would be a tenth of reading a crystal.
    entries = vectors.ravel().tolist()
    if vectors.shape != (3, 3) or not all(abs(entry) <= MAX_LENGTH for entry in entries):
        raise CGCNNError(
            f"the cell is not nine numbers of at most {MAX_LENGTH:,.0f} Å. Correct the lattice."
        )
    if not any(entries):
        raise CGCNNError(
            "has no cell, so it is not a crystal. Give its lattice vectors "
            "(`Lattice=` in extxyz, `atoms.cell` in ASE)."
        )
    a, b, c, d, e, f, g, h, i = entries
    volume = abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
    lengths = sorted((math.hypot(a, b, c), math.hypot(d, e, f), math.hypot(g, h, i)))
    if volume <= _THINNEST * min(lengths[1] * lengths[2], 1e3) or lengths[0] < _THINNEST:
        raise CGCNNError(
            "the cell is flat: its vectors enclose no volume. Give three independent vectors."
        )
    return vectors


def checked(
    cell: ArrayLike,
    positions: ArrayLike,
    species: np.ndarray | Sequence[int] | Sequence[Occupancy],
    *,
    fractional: bool = False,
    periodic: Sequence[bool] = (True, True, True),
) -> Crystal:
    """`species` holds an atomic number, or else an occupancy, for every site."""
    check_count(len(species))
    coordinates = np.array(positions, dtype=np.float64)
    if coordinates.shape != (len(species), 3) or not np.abs(coordinates).max() <= MAX_LENGTH:
        raise CGCNNError(
            f"some coordinates are not numbers, or lie beyond {MAX_LENGTH:,.0f} Å. Correct them."
        )
    warnings: list[str] = []
    vectors = checked_cell(cell) if fractional or all(periodic) else np.array(cell, np.float64)
    if fractional:
        coordinates = coordinates.dot(vectors)
    if not all(periodic):
        vectors = checked_cell(_with_vacuum(vectors, coordinates, periodic))
        warnings.append("not periodic in every direction: treated as a slab or wire in vacuum")

    occupancies = None
    if isinstance(species[0], dict):
        occupancies = [_checked_site(site, warnings) for site in species]  # type: ignore[arg-type]
        species = [max(site, key=site.__getitem__) for site in occupancies]
        if all(len(site) == 1 and sum(site.values()) >= FULL for site in occupancies):
            occupancies = None
    numbers = np.array(species, dtype=np.int64)
    if numbers.min() < 1 or numbers.max() >= ELEMENTS:
        raise CGCNNError("has a dummy element (X). Give each site a real element, or remove it.")
    warnings = list(dict.fromkeys(warnings))
    return Crystal(vectors, coordinates, numbers, occupancies, warnings=warnings)


def _checked_site(site: Occupancy, warnings: list[str]) -> Occupancy:
    total = sum(site.values())
    if not all(share >= 0 for share in site.values()) or not 0 < total <= _OVERFULL:
        raise CGCNNError(
            f"a site's occupancies add up to {total:g}, or one is negative. Atoms in one place "
            "(closer than 0.5 Å) must share it: give occupancies that add up to at most 1."
        )
    if not all(0 < number < ELEMENTS for number in site):
        raise CGCNNError("has a dummy element (X). Give each site a real element, or remove it.")
    if total > 1.011:
        warnings.append("occupancies over 1 were scaled down to 1")
    return {number: share / max(total, 1.0) for number, share in site.items() if share > 0}


def _with_vacuum(cell: np.ndarray, positions: np.ndarray, periodic: Sequence[bool]) -> np.ndarray:
    if not any(periodic):
        checked_cell(cell)
        raise CGCNNError(
            "is not periodic in any direction (pbc is false), so it is not a crystal. "
            'If it is one, set `atoms.pbc = True`, or `pbc="T T T"` in extxyz.'
        )
    kept = np.array(periodic, dtype=bool)
    if not np.isfinite(cell).all():
        return cell
    normals = np.linalg.svd(cell[kept])[2][kept.sum() :]
    cell[~kept] = normals * (np.ptp(positions @ normals.T, axis=0) + _VACUUM)[:, None]
    return cell
