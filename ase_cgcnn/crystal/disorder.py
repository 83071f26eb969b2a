"""Ordered supercells that stand for a crystal with shared or partly empty sites."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.checks import FULL
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.formula import same_proportions, write_formula
from ase_cgcnn.crystal.placement import VACANT, Sublattice, exclusions, place_atoms
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.runtime.limits import MAX_DISORDERED_SITES

ORDERINGS = 8
MOST_ATOMS = 300  # in a supercell, unless the cell itself has more

_FEWEST_ATOMS = 48  # a smaller cell would be one particular ordered compound
_MOST_REPEATS = 12  # along one vector
_EVEN_ENOUGH = 2.6  # a supercell's longest side over its shortest
_MOST_LOST = 0.1  # of the atoms, to positions that exclude each other
_OCCUPANCY_DECIMALS = 4  # sites that agree to these are one sublattice
_ROUNDING = 1e-6  # 2.9999999 atoms are 3
# Sites are sorted by their box in a grid. A prime number of boxes and these odd offsets keep
# simple fractions, where sites lie, away from the edges, at which rounding would change the order.
_GRID_BOXES = 97
_GRID_OFFSET = 0.37  # of a box
_WRAP_OFFSET = 1.37e-3  # of the cell


@dataclass
class Orderings:
    """Random ordered supercells of one disordered crystal.

    Attributes:
        crystals: `ORDERINGS` of them, all with the same cell.
        sites: For each, (atoms,) the site of the disordered crystal that each atom is on.
        note: The warning that tells the user of them.
    """

    crystals: list[Crystal]
    sites: list[np.ndarray]
    note: str


@dataclass
class _SortedSites:
    """A crystal's n sites, in an order that does not depend on how its file listed them."""

    index: np.ndarray  # (n,) each one's place in the crystal
    fractions: np.ndarray  # (n, 3), within the cell
    sublattice: np.ndarray  # (n,) each one's place in `occupancies`
    occupancies: list[Occupancy]  # the distinct ones


class _Supercell(NamedTuple):
    """Of two, the smaller is the more even."""

    aspect: float  # its longest side over its shortest
    repeats: tuple[int, int, int]


def order(crystal: Crystal) -> Orderings:
    """The same seeded orderings for the same crystal, whichever way its sites are listed."""
    if len(crystal.numbers) > MAX_DISORDERED_SITES:
        raise CGCNNError(
            f"is disordered and has {len(crystal.numbers):,} sites; the limit for that is "
            f"{MAX_DISORDERED_SITES:,}. Order it yourself, or use a smaller cell."
        )
    sites = _sorted_sites(crystal)
    repeats = _best_repeats(crystal, sites)
    shifts = np.array(list(np.ndindex(*repeats)))
    cell = crystal.cell * np.array(repeats)[:, None]
    positions = (sites.fractions + shifts[:, None]).reshape(-1, 3) @ crystal.cell
    original_site = np.tile(sites.index, len(shifts))
    sublattices = _sublattices(sites, len(shifts))
    occupancy = crystal.total_occupancy()[original_site]
    excluded = exclusions(cell, positions, crystal.numbers[original_site], occupancy)

    orderings = Orderings([], [], "")
    fewest_atoms = max(1, (1 - _MOST_LOST) * occupancy.sum() - 1)  # rounding may cost one more
    for seed in range(ORDERINGS):
        numbers = place_atoms(sublattices, excluded, seed)
        filled = np.flatnonzero(numbers)
        if len(filled) < fewest_atoms:
            raise CGCNNError(
                "its occupancies cannot be met without overlapping atoms, or leave it empty. "
                "Correct them, or give an ordered model."
            )
        orderings.crystals.append(Crystal(cell, positions[filled], numbers[filled]))
        orderings.sites.append(original_site[filled])
    orderings.note = _note(crystal, orderings.crystals, repeats)
    return orderings


def _sorted_sites(crystal: Crystal) -> _SortedSites:
    assert crystal.occupancies is not None
    fractions = crystal.fractions()
    fractions -= np.floor(fractions + _WRAP_OFFSET)
    boxes = np.floor(fractions * _GRID_BOXES + _GRID_OFFSET).tolist()
    contents = [
        tuple(sorted((number, round(part, _OCCUPANCY_DECIMALS)) for number, part in site.items()))
        for site in crystal.occupancies
    ]
    index = sorted(range(len(contents)), key=lambda site: (contents[site], boxes[site]))
    distinct = {content: place for place, content in enumerate(sorted(set(contents)))}
    return _SortedSites(
        index=np.array(index),
        fractions=fractions[index],
        sublattice=np.array([distinct[contents[site]] for site in index]),
        occupancies=[dict(content) for content in distinct],
    )


def _sublattices(sites: _SortedSites, cells: int) -> list[Sublattice]:
    sublattice_of = np.tile(sites.sublattice, cells)
    counts = _whole_atoms(sites, cells)
    return [
        Sublattice(np.flatnonzero(sublattice_of == place).tolist(), counts[place], list(occupancy))
        for place, occupancy in enumerate(sites.occupancies)
    ]


def _whole_atoms(sites: _SortedSites, cells: int) -> list[dict[int, int]]:
    """For each sublattice of a supercell, its atoms by atomic number.

    The largest remainders are rounded up, and what that owes an element counts on its next
    sublattice.
    """
    owed: dict[int, float] = {}
    counts = []
    sizes = (np.bincount(sites.sublattice) * cells).tolist()
    for occupancy, size in zip(sites.occupancies, sizes, strict=True):
        exact = {number: part * size for number, part in occupancy.items()}
        total = sum(occupancy.values())
        if total < FULL:
            exact[VACANT] = (1 - total) * size
        whole = {number: math.floor(amount + _ROUNDING) for number, amount in exact.items()}
        remainders = {n: exact[n] - whole[n] + owed.get(n, 0.0) for n in exact}
        spare_sites = size - sum(whole.values())
        for number in sorted(remainders, key=remainders.__getitem__, reverse=True)[:spare_sites]:
            whole[number] += 1
        owed |= {n: exact[n] - whole[n] + owed.get(n, 0.0) for n in exact}
        counts.append({number: count for number, count in whole.items() if number != VACANT})
    return counts


def _best_repeats(crystal: Crystal, sites: _SortedSites) -> tuple[int, int, int]:
    """The smallest of the roughly even supercells that come nearest to the composition."""
    wanted = crystal.composition()
    atoms = sum(wanted.values())
    most_cells = max(1, int(min(MOST_ATOMS / atoms, MAX_DISORDERED_SITES // len(crystal.numbers))))
    supercells = _evenest_supercells(crystal.cell, most_cells)
    largest_aspect = max(_EVEN_ENOUGH, min(supercells.values()).aspect)
    sizes = [cells for cells in sorted(supercells) if supercells[cells].aspect <= largest_aspect]
    sizes = [cells for cells in sizes if cells * atoms >= _FEWEST_ATOMS] or sizes[-1:]

    def composition_error(cells: int) -> float:
        """Between absolute and relative, so that a dopant counts, but not above all else."""
        counts = _whole_atoms(sites, cells)
        error = 0.0
        for number, amount in wanted.items():
            held = sum(sublattice.get(number, 0) for sublattice in counts) / cells
            error += abs(held - amount) / math.sqrt(amount) / math.sqrt(atoms)
        return round(error, _OCCUPANCY_DECIMALS)

    return supercells[min(sizes, key=composition_error)].repeats


def _evenest_supercells(cell: np.ndarray, most_cells: int) -> dict[int, _Supercell]:
    """By the number of cells in them."""
    lengths = np.linalg.norm(cell, axis=1).tolist()
    evenest: dict[int, _Supercell] = {}
    for a, b in itertools.product(range(1, min(most_cells, _MOST_REPEATS) + 1), repeat=2):
        for c in range(1, min(most_cells // (a * b), _MOST_REPEATS) + 1):
            sides = [repeat * length for repeat, length in zip((a, b, c), lengths, strict=True)]
            supercell = _Supercell(round(max(sides) / min(sides), 2), (a, b, c))
            evenest[a * b * c] = min(supercell, evenest.get(a * b * c, supercell))
    return evenest


def _note(crystal: Crystal, ordered: list[Crystal], repeats: tuple[int, int, int]) -> str:
    counts = np.bincount(np.concatenate([supercell.numbers for supercell in ordered]))
    note = (
        f"disordered: mean of {ORDERINGS} ordered {'×'.join(map(str, repeats))} supercells "
        f"of {round(counts.sum() / ORDERINGS)} atoms"
    )
    cells = ORDERINGS * math.prod(repeats)
    held = {int(number): counts[number] / cells for number in np.flatnonzero(counts)}
    wanted = crystal.composition()
    if held.keys() != wanted.keys() or not same_proportions(held, wanted):
        note += f", which hold {write_formula(held, reduced=False)} a cell"
    return note
