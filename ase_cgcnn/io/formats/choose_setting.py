"""Choosing among the crystals that a file can mean, by what it declares and what is possible."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ase_cgcnn.crystal.checks import FULL
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import RADII
from ase_cgcnn.crystal.formula import DeclaredFormula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.space_groups import LISTED, GroupNames, Setting, possible_settings
from ase_cgcnn.io.formats.symmetry import (
    MORE_THAN_FULL,
    NEARLY_FULL,
    AsymmetricUnit,
    expand,
    site_orders,
    times_site_order,
)

_SHORTEST_BOND = 0.65  # of the sum of covalent radii; U=O, among the shortest, has 0.67
_SITES_TESTED = 100  # for overlaps; a wrong setting shows at nearly every atom
_MULTIPLICITY_TOLERANCE = 0.02
# Two sets of sites with the same structure factors at all of these are, in practice, the same.
_MILLER_INDICES = np.indices((5, 5, 5)).reshape(3, -1)
_FACTOR_TOLERANCE = 0.05  # electrons for each atom
_DIVIDED = "occupancies look multiplied by their sites' share of the general multiplicity"


@dataclass(frozen=True, slots=True)
class Evidence:
    """What a file says of its cell's contents, apart from listing the sites."""

    formula: DeclaredFormula | None = None
    atoms: float = 0.0  # the sum of its stated multiplicities times occupancies; 0 if none


@dataclass(slots=True)
class _Candidate:
    setting: Setting
    crystal: Crystal
    faults: int  # how many of the tests in `_faults` it fails


def best_crystal(
    unit: AsymmetricUnit, cell: np.ndarray, settings: list[Setting], evidence: Evidence
) -> Crystal:
    """The whole cell in the setting with the fewest faults, with a warning if another had as few.

    Args:
        unit: The sites that the file lists.
        cell: (3, 3) lattice vectors as rows, in Å.
        settings: The sets of symmetry operators that the file can mean.
        evidence: What the file declares, which a fault contradicts. Overlapping atoms are one too.
    """
    if len(settings) == 1:
        return _in_setting(unit, cell, settings[0], evidence)
    candidates = []
    errors = []
    for setting in settings:
        try:
            crystal = _in_setting(unit, cell, setting, evidence)
        except CGCNNError as error:
            errors.append(error)
        else:
            candidates.append(_Candidate(setting, crystal, _faults(crystal, evidence)))
    if not candidates:
        raise errors[0]
    fewest = min(candidate.faults for candidate in candidates)
    best, *others = sorted(
        (candidate for candidate in candidates if candidate.faults == fewest), key=_preference
    )
    for other in others:
        if not _same_sites(best.crystal, other.crystal):
            best.crystal.warnings.append(
                f"its symmetry is ambiguous and was read as {best.setting.name}; list the operators"
            )
            return best.crystal
    # All are the same crystal, and the file's own operators repeat no site.
    return next((r for r in others if r.setting.name == LISTED), best).crystal


def crystal_in_named_group(unit: AsymmetricUnit, cell: np.ndarray, name: str) -> Crystal:
    """For formats that only name a space group. Their writers list either its asymmetric unit,
    or the whole cell about an origin of their own."""
    settings = possible_settings(None, GroupNames(name=name), cell)
    crystal = best_crystal(unit, cell, settings, Evidence())
    if len(crystal.numbers) > len(unit.numbers) and _overlaps(crystal):
        raise CGCNNError(
            f"its atoms overlap when its space group {name[:40]!r} is applied. If it lists the "
            "whole cell, name the group P 1; otherwise export it as a CIF."
        )
    return crystal


def _preference(candidate: _Candidate) -> tuple[bool, int]:
    """Sites that leave room for their named group are its asymmetric unit. Of two origins, the
    wrong one takes atoms off their special positions, and so gives more."""
    return candidate.setting.name == LISTED, len(candidate.crystal.numbers)


def _faults(crystal: Crystal, evidence: Evidence) -> int:
    atoms = crystal.total_occupancy().sum()
    tests = [
        _overlaps(crystal),
        evidence.atoms > 0
        and not math.isclose(evidence.atoms, atoms, rel_tol=_MULTIPLICITY_TOLERANCE),
    ]
    if evidence.formula:
        composition = crystal.composition()
        tests.append(not evidence.formula.has_proportions_of(composition))
        tests.append(not evidence.formula.has_size_of(composition))
    return tests.count(True)


def _overlaps(crystal: Crystal) -> bool:
    """Whether a full site is closer to another than any bond allows."""
    full = crystal.total_occupancy() >= FULL
    fractions = crystal.positions[full] @ np.linalg.inv(crystal.cell)
    radii = RADII[crystal.numbers[full]]
    for site in range(0, len(radii), 1 + len(radii) // _SITES_TESTED):
        offsets = fractions - fractions[site]
        distances = np.linalg.norm((offsets - np.rint(offsets)) @ crystal.cell, axis=1)
        too_close = distances < _SHORTEST_BOND * (radii + radii[site])
        if np.count_nonzero(too_close) > 1:  # one is the site itself
            return True
    return False


def _same_sites(one: Crystal, other: Crystal) -> bool:
    if len(one.numbers) != len(other.numbers):
        return False
    tolerance = _FACTOR_TOLERANCE * len(one.numbers)
    return bool(np.allclose(_structure_factors(one), _structure_factors(other), atol=tolerance))


def _structure_factors(crystal: Crystal) -> np.ndarray:
    fractions = crystal.fractions()
    return crystal.numbers @ np.exp(2j * np.pi * fractions @ _MILLER_INDICES)


def _in_setting(
    unit: AsymmetricUnit, cell: np.ndarray, setting: Setting, evidence: Evidence
) -> Crystal:
    crystal = expand(unit, setting.operators, cell)
    if len(setting.operators) > 1 and min(unit.occupancies) < FULL:
        crystal = _with_meant_occupancies(crystal, unit, setting.operators, evidence.formula)
    if setting.warning:
        crystal.warnings.append(setting.warning)
    return crystal


def _with_meant_occupancies(
    literal: Crystal, unit: AsymmetricUnit, operators: np.ndarray, formula: DeclaredFormula | None
) -> Crystal:
    """Refinement programs divide an occupancy by the order of its site's symmetry, and some
    write it so. The formula tells; without one, a crystal with no full site does."""

    def fits(crystal: Crystal) -> bool:
        return formula is None or formula.describes(crystal.composition())

    orders = site_orders(unit, operators, literal.cell)
    undivided = times_site_order(unit.occupancies, orders)
    special = np.multiply(unit.occupancies, orders)[orders > 1]
    may_be_divided = len(special) > 0 and special.max() <= MORE_THAN_FULL
    has_full_site = literal.total_occupancy().max() > 1 - NEARLY_FULL
    if fits(literal) and (has_full_site or not may_be_divided):
        fill_exactly = np.abs(special - 1) < NEARLY_FULL
        if formula is None and len(special) > 1 and fill_exactly.all():
            literal.warnings.append(f"{_DIVIDED}, but were taken as they are")
        return literal
    try:
        scaled = expand(replace(unit, occupancies=undivided), operators, literal.cell)
    except CGCNNError:  # a shared site is then overfilled, so they were not divided
        scaled = literal
    fills_a_site = scaled.total_occupancy().max() > 1 - NEARLY_FULL
    if scaled is not literal and fits(scaled) and (fills_a_site or not fits(literal)):
        if fits(literal):
            scaled.warnings.append(f"{_DIVIDED}, and that was undone")
        return scaled
    if fits(literal):
        return literal
    counted_once = expand(unit, operators, literal.cell, add_up=False)
    return counted_once if fits(counted_once) else literal
