"""Many plain CIFs at once: what `cif.parse` gives, in half the time.

A plain CIF is one as ASE and pymatgen write it: in P1, with full sites, bare element symbols and a
formula that agrees with them. Any other, and any that is wrong, is left for `cif.parse`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat

import gemmi
import numpy as np

from ase_cgcnn.crystal.crystals import Crystals, starts
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import cif, cif_symmetry
from ase_cgcnn.io.formats.cif_syntax import Block, read_block
from ase_cgcnn.io.formats.symmetry import are_apart
from ase_cgcnn.runtime.limits import MAX_ATOMS

_SITE_COLUMNS = ("type_symbol", "occupancy", "fract_x", "fract_y", "fract_z")
_UNUSUAL = ("magn", "moment", "ssg", "calc_flag")  # in a tag, and so anywhere in the text
_FULL = re.compile(r"1\.?0*")
_FARTHEST_CELL = 10  # a site further out is left to the general checks


@dataclass(slots=True)
class _Plain:
    cell: np.ndarray
    numbers: list[int]
    axes: list[list[str]]  # the words for x, for y and for z


def parse(texts: Sequence[str]) -> tuple[np.ndarray, Crystals]:
    """The indices of the plain blocks, and their crystals, with empty ids and sources."""
    # Each step is done for all blocks before the next, which keeps its code in the CPU's cache.
    blocks = list(map(_block, texts))
    plain = {index: part for index, part in enumerate(map(_take_apart, blocks)) if part}
    if not plain:
        return np.empty(0, dtype=np.int64), Crystals.of([])
    parts = list(plain.values())
    cells = np.array([part.cell for part in parts])
    counts = np.array([len(part.numbers) for part in parts])
    words = chain.from_iterable(part.axes[axis] for axis in range(3) for part in parts)
    fractions = np.fromiter(map(gemmi.cif.as_number, words), np.float64).reshape(3, -1).T

    is_placed = (np.abs(fractions) < _FARTHEST_CELL).all(axis=1) & (fractions != -1).any(axis=1)
    fractions = np.where(is_placed[:, None], fractions, 0)
    by_crystal = np.split(fractions, starts(counts)[1:])
    valid = np.logical_and.reduceat(is_placed, starts(counts))
    valid &= list(map(are_apart, by_crystal, cells))
    crystals = Crystals(
        cells=cells,
        site_count=counts,
        positions=np.concatenate(list(map(np.dot, by_crystal, cells))),
        numbers=np.fromiter(chain.from_iterable(part.numbers for part in parts), np.int64),
        ids=[""] * len(parts),
        sources=[""] * len(parts),
        labels=[{} for _ in parts],
    )
    indices = np.fromiter(plain, np.int64)
    if valid.all():
        return indices, crystals
    return indices[valid], crystals.take(np.flatnonzero(valid))


def _block(text: str) -> Block | None:
    lower_case = text.lower()
    with suppress(CGCNNError):
        if "type_symbol" in lower_case and not any(map(lower_case.__contains__, _UNUSUAL)):
            block = read_block(text)
            return block if cif_symmetry.states_p1(block) else None
    return None


def _take_apart(block: Block | None) -> _Plain | None:
    if block is None:
        return None
    loop = block.find_loop("_atom_site_fract_x").get_loop()
    places = _places(tuple(loop.tags)) if loop else None
    if not loop or not places:
        return None
    values = loop.values
    width = loop.width()
    symbols, occupancies, *axes = [values[place::width] for place in places]
    numbers = list(map(NUMBERS.get, symbols, repeat(0)))
    if (
        not 0 < len(numbers) <= MAX_ATOMS
        or not all(numbers)
        or not all(map(_FULL.fullmatch, set(occupancies)))
    ):
        return None
    formula = cif.read_formula(block)
    if formula is None or formula.mismatch(Counter(numbers)):
        return None
    warnings: list[str] = []
    try:
        cell = cif.read_cell(block, warnings)
    except CGCNNError:
        return None
    return None if warnings else _Plain(cell, numbers, axes)


@lru_cache(maxsize=64)
def _places(tags: tuple[str, ...]) -> list[int] | None:
    """Of `_SITE_COLUMNS` among a loop's tags, if it has them all."""
    names = [tag.lower().removeprefix("_atom_site_") for tag in tags]
    return list(map(names.index, _SITE_COLUMNS)) if set(_SITE_COLUMNS) <= set(names) else None
