"""Random changes of crystals' geometry, of the kinds that a relaxation undoes."""

from dataclasses import replace

import numpy as np

from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import ELEMENTS, RADII
from ase_cgcnn.graph.construct import FADE, fading_weights
from ase_cgcnn.graph.lattice import reduce_cells
from ase_cgcnn.graph.neighbours import find_neighbours

# Of the rattled copies, these are only strained: relaxing often changes nothing but the cell.
_UNRATTLED_FRACTION = 0.15

# `shifted` pushes each atom by its first shell. With these gains half of the Materials Project's
# atoms move over 0.04 Å and one in twenty over 0.16 Å, and cells strain by a few percent.
_SHELL = 12
_MOVE_GAIN = 0.015
_STRAIN_GAIN = 0.06
_LARGEST_STRAIN = 0.15
_RIPPLE = 3.0  # 1/Å; a ripple in the push treats long and short bonds of one pair differently


def rattled(
    crystals: Crystals, strain: float, rattle: float, generator: np.random.Generator
) -> Crystals:
    """Strained, and with each atom moved on its own, as in a generated cell.

    Each crystal draws its own standard deviations, up to `strain` and up to `rattle` Å.
    """
    count = len(crystals)
    noise = generator.normal(size=(count, 3, 3))
    strains = generator.uniform(0, strain, (count, 1, 1)) * (noise + noise.mT) / 2
    # The root favours large moves, which are the harder to learn.
    spread = rattle * np.sqrt(generator.random(count))
    spread[generator.random(count) < _UNRATTLED_FRACTION] = 0
    moves = generator.normal(size=crystals.positions.shape)
    return _deformed(crystals, moves * spread.repeat(crystals.site_count)[:, None], strains)


def shifted(crystals: Crystals, generator: np.random.Generator) -> Crystals:
    """As if the atoms had other sizes, which is how substituting elements leaves a crystal.

    Random pair forces move the atoms and strain the cell. They keep every symmetry, so equal
    atoms still merge and the copy costs no more to train on than the crystal.
    """
    count = len(crystals)
    cells = reduce_cells(crystals.cells, crystals.site_count, crystals.positions)
    bonds, _ = find_neighbours(cells, _SHELL, FADE)
    centre = bonds.centre()
    row = np.arange(count).repeat(crystals.site_count)[centre]
    own = crystals.numbers[centre]
    other = crystals.numbers[bonds.neighbour]

    growth = generator.normal(size=(count, ELEMENTS))
    phase = generator.uniform(0, 2 * np.pi, count)[row]
    ripple = generator.normal(size=count)[row] * np.cos(_RIPPLE * bonds.distance + phase)
    stretch = np.maximum(bonds.distance / (RADII[own] + RADII[other]), 1)
    push = (growth[row, own] + growth[row, other] + ripple) * fading_weights(bonds) / stretch**3

    moves = -_MOVE_GAIN * _sums(push[:, None] * bonds.vector, centre, len(crystals.numbers))
    direction = bonds.vector / bonds.distance[:, None]
    dyads = np.einsum("e,ei,ej->eij", push, direction, direction).reshape(-1, 9)
    stress = (_sums(dyads, row, count) / crystals.site_count[:, None]).reshape(-1, 3, 3)
    stress -= np.eye(3) * np.trace(stress, axis1=1, axis2=2)[:, None, None] / 3
    strains = _STRAIN_GAIN * stress
    size = np.linalg.norm(strains, axis=(1, 2), keepdims=True)
    return _deformed(crystals, moves, strains / np.maximum(size / _LARGEST_STRAIN, 1))


def scrambled(crystals: Crystals, generator: np.random.Generator) -> Crystals:
    """With the atoms anywhere in the cell, as at the start of a random search."""
    fractions = generator.random(crystals.positions.shape)
    cells = crystals.cells.repeat(crystals.site_count, axis=0)
    return replace(crystals, positions=np.einsum("ni,nij->nj", fractions, cells))


def _sums(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """(groups, columns) from (items, columns)."""
    return np.column_stack([np.bincount(group, column, groups) for column in values.T])


def _deformed(crystals: Crystals, moves: np.ndarray, strains: np.ndarray) -> Crystals:
    deformation = np.eye(3) + strains
    of_sites = deformation.repeat(crystals.site_count, axis=0)
    positions = np.einsum("ni,nij->nj", crystals.positions + moves, of_sites)
    return replace(crystals, cells=crystals.cells @ deformation, positions=positions)
