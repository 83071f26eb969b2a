"""Relaxing one crystal's atoms and cell, in few calls of the potential.

It is ASE's BFGS, started from the Hessian of springs between neighbours in place of a constant.
That is the preconditioning of Mones, Ortner and Csányi, Sci. Rep. 8, 13991 (2018), with the cell's
strain among the coordinates.
"""

from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.filters import UnitCellFilter
from ase.optimize import BFGS
from pymatgen.optimization.neighbors import find_points_in_spheres
from scipy import sparse

from ase_cgcnn.errors import CGCNNError

# A spring of length r has the stiffness 200 / r**5 eV/Å², which is within a few times the truth
# from carbon to potassium. BFGS learns the rest.
_STIFFNESS = 200.0
_STIFFNESS_EXPONENT = -5
_SHORTEST_SPRING = 1.2  # Å; a shorter one is no stiffer
_LONGEST_SPRING = 5.0  # Å
_BENDING = 0.07  # a spring's stiffness across, as a part of that along it
_SOFTEST = 0.1  # eV/Å², for the motions that no spring resists

_LONGEST_STEP = 0.3  # Å
_CELL_LENGTH = 3.0  # Å; a strain counts as the move of an atom that is this far away
_STEPS_PER_HESSIAN = 25  # by then the neighbours may be others
_LARGEST_VOLUME_RATIO = 3.0  # to the start's, either way


class Relaxation(NamedTuple):
    """How a relaxation ended."""

    energy: float  # eV, of the cell
    force: float  # eV/Å, as `largest_force` gives it
    steps: int


def relax_atoms(atoms: Atoms, fmax: float, steps: int) -> Relaxation:
    """Move the atoms and the cell, in place, to the nearest minimum of their calculator.

    Args:
        atoms: A crystal with a calculator that gives forces and stress.
        fmax: Stop when `largest_force` is under this, in eV/Å.
        steps: Stop after this many steps at the latest, and go back to the lowest energy seen.

    Raises:
        CGCNNError: If the cell collapses or explodes, or the calculator gives no finite number.
    """
    start_volume = atoms.get_volume()
    lowest_energy = np.inf
    step = 0
    while (force := largest_force(atoms)) >= fmax and step < steps:
        if atoms.get_potential_energy() < lowest_energy:
            lowest_energy = atoms.get_potential_energy()
            lowest = atoms.copy()
        if step % _STEPS_PER_HESSIAN == 0:
            cell_filter = UnitCellFilter(atoms, cell_factor=_CELL_LENGTH)
            optimiser = BFGS(cell_filter, logfile=None, maxstep=_LONGEST_STEP)
            optimiser.H0 = spring_hessian(atoms)
        optimiser.step()
        step += 1
        _check_volume(atoms.get_volume() / start_volume)
    # BFGS has no line search, and on a rough surface it can climb by several eV/atom.
    if force >= fmax and atoms.get_potential_energy() > lowest_energy:
        atoms.set_cell(lowest.cell, apply_constraint=False)
        atoms.set_positions(lowest.positions, apply_constraint=False)
        force = largest_force(atoms)
    energy = float(atoms.get_potential_energy())
    if not np.isfinite([energy, force]).all():
        raise CGCNNError("the potential gave no finite number. Look for atoms that are too close.")
    return Relaxation(energy, force, step)


def largest_force(atoms: Atoms) -> float:
    """In eV/Å, on any atom or on the cell, whose force is the virial per atom as in ASE."""
    virial = atoms.get_stress(voigt=False) * atoms.get_volume() / len(atoms)
    return float(np.linalg.norm(np.vstack([atoms.get_forces(), virial]), axis=1).max())


def spring_hessian(atoms: Atoms) -> np.ndarray:
    """(3 n + 9, 3 n + 9) in eV/Å², for the coordinates of the cell filter: atoms, then the cell."""
    count = len(atoms)
    positions = np.ascontiguousarray(atoms.positions)
    cell = np.ascontiguousarray(atoms.cell.array)
    first, second, images, lengths = find_points_in_spheres(
        positions, positions, _LONGEST_SPRING, np.ones(3, np.int64), cell
    )
    is_spring = lengths > 1e-6
    first, second, lengths = first[is_spring], second[is_spring], lengths[is_spring]
    vectors = positions[second] + images[is_spring] @ cell - positions[first]

    # How each spring's vector changes with each coordinate: (3 springs, 3 n + 9).
    ends = sparse.eye_array(count, format="csr")
    by_atom = sparse.kron(ends[second] - ends[first], np.eye(3))
    by_cell = np.einsum("ac,sb->sacb", np.eye(3), vectors / _CELL_LENGTH).reshape(-1, 9)
    stretch = sparse.hstack([by_atom, sparse.csr_array(by_cell)], format="csr")

    along = vectors[:, :, None] * vectors[:, None, :] / lengths[:, None, None] ** 2
    stiffness = _STIFFNESS * np.maximum(lengths, _SHORTEST_SPRING) ** _STIFFNESS_EXPONENT
    blocks = stiffness[:, None, None] * (along + _BENDING * (np.eye(3) - along))
    places = np.arange(len(lengths) + 1)
    springs = sparse.bsr_array((blocks, places[:-1], places), shape=(len(by_cell),) * 2)
    hessian = (stretch.T @ (springs @ stretch)).toarray() / 2  # each was listed from both ends
    return hessian + _SOFTEST * np.eye(3 * count + 9)


def _check_volume(ratio: float) -> None:
    if not 1 / _LARGEST_VOLUME_RATIO < ratio < _LARGEST_VOLUME_RATIO:
        what = "exploded" if ratio > 1 else "collapsed"
        raise CGCNNError(
            f"the cell {what} on relaxing, to {ratio:.2g} times its starting volume. Check the "
            "structure, or try another potential."
        )
