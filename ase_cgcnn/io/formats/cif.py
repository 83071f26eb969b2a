"""One CIF data block as a crystal."""

from collections.abc import Iterator

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import HYDROGEN
from ase_cgcnn.crystal.formula import Amounts, DeclaredFormula, element_list
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.choose_setting import Evidence, best_crystal
from ase_cgcnn.io.formats.cif_sites import read_sites
from ase_cgcnn.io.formats.cif_symmetry import read_magmoms, read_settings
from ase_cgcnn.io.formats.cif_syntax import Block, column, item, numbers_in, read_block
from ase_cgcnn.io.formats.fields import cell_from_parameters

_LENGTHS = ("_cell_length_a", "_cell_length_b", "_cell_length_c")
_ANGLES = ("_cell_angle_alpha", "_cell_angle_beta", "_cell_angle_gamma")
# Of a formula's atoms other than hydrogen. Below this, an element with no site is taken for a
# minor one that the refinement counted with its host.
_MOST_WITHOUT_SITES = 0.1


def parse(text: str) -> Crystal:
    """The crystal in the first data block of the text."""
    return next(filter(None, parse_in_steps(text)))


def parse_in_steps(text: str) -> Iterator[Crystal | None]:
    """None after each step, and last the crystal.

    Taking each step for many blocks before the next keeps its code in the CPU's cache, which
    saves a third of the time.
    """
    block = read_block(text)
    yield None
    warnings: list[str] = []
    cell = _cell(block, warnings)
    formula = _formula(block)
    yield None
    sites = read_sites(block, cell, formula)
    if sites.unplaced and not sites.unit.numbers:
        raise _lost(sites.unplaced)
    yield None
    settings = read_settings(block, cell)
    stated_atoms = _stated_atoms(block) if len(settings) > 1 else 0.0
    yield None
    crystal = best_crystal(sites.unit, cell, settings, Evidence(formula, stated_atoms))
    yield None
    held = crystal.composition()
    if lost := _lost_elements(held, sites.unplaced, formula):
        raise _lost(lost)
    crystal.warnings += warnings + sites.warnings
    if formula and (mismatch := formula.mismatch(held)):
        crystal.warnings.append(mismatch)
    crystal.magmoms = read_magmoms(block, crystal)
    yield crystal


def _cell(block: Block, warnings: list[str]) -> np.ndarray:
    lengths = [item(block, tag) for tag in _LENGTHS]
    if not any(lengths):
        raise CGCNNError("has no cell. Check that it is a whole CIF of a crystal.")
    angles = [item(block, tag) for tag in _ANGLES]
    if not all(angles):
        warnings.append("cell angles that are not given were taken as 90°")
        angles = [angle or "90" for angle in angles]
    return cell_from_parameters(numbers_in(lengths), numbers_in(angles))


def _formula(block: Block) -> DeclaredFormula | None:
    (units,) = numbers_in([item(block, "_cell_formula_units_Z") or "0"])
    return DeclaredFormula.parse(item(block, "_chemical_formula_sum"), units if units > 0 else None)


def _stated_atoms(block: Block) -> float:
    """The atoms in the cell by the sites' multiplicities, or 0 if those are not given."""
    multiplicities = numbers_in(
        column(block, "_atom_site_symmetry_multiplicity")
        or column(block, "_atom_site_site_symmetry_multiplicity")
    )
    occupancies = numbers_in(column(block, "_atom_site_occupancy")) or [1.0] * len(multiplicities)
    return sum(
        multiplicity * occupancy
        for multiplicity, occupancy in zip(multiplicities, occupancies, strict=False)
    )


def _lost_elements(held: Amounts, unplaced: set[int], formula: DeclaredFormula | None) -> set[int]:
    """The elements heavier than hydrogen that the crystal should have more of than its sites do."""
    heavy_unplaced = unplaced - {HYDROGEN}
    if formula is None:
        return heavy_unplaced
    if heavy_unplaced and not formula.describes(held):
        return heavy_unplaced
    missing = formula.amounts.keys() - held.keys() - {HYDROGEN}
    # Where the sites hold an undeclared element, the formula predates a substitution.
    if not missing or held.keys() - formula.amounts.keys() - {HYDROGEN}:
        return set()
    heavy = sum(amount for number, amount in formula.amounts.items() if number != HYDROGEN)
    lost = sum(formula.amounts[number] for number in missing)
    return missing if lost >= _MOST_WITHOUT_SITES * heavy else set()


def _lost(elements: set[int]) -> CGCNNError:
    return CGCNNError(
        f"gives no position for atoms of {element_list(elements)} that it declares, so its sites "
        "are only part of the crystal. Use a complete structure, or correct its formula."
    )
