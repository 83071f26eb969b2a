"""Formation energies from total energies that have the Materials Project's settings.

The corrections are pymatgen's MP2020 scheme: Wang et al., Scientific Reports 11, 15496 (2021).
"""

import tomllib
import warnings
from collections.abc import Collection, Mapping
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS, SYMBOLS
from ase_cgcnn.energies.oxidation_states import likeliest_oxidation_states


def formation_energy(
    composition: Mapping[int, float],
    total: float,
    structure: Crystal | None = None,
    corrected: bool = False,
) -> float:
    """On the Materials Project's scale, which is that of the shipped models.

    Args:
        composition: Atoms by atomic number; those of the cell, if there is a structure.
        total: In eV/atom.
        structure: The ordered crystal, whose bonds tell an oxide from a peroxide, and a sulfide
            from a sulfate. Without it, only the common peroxides are recognised.
        corrected: Whether the total holds the MP2020 corrections already, as CHGNet's does.

    Returns:
        In eV/atom. NaN if the total is, or if the Materials Project has no energy of an element.
    """
    atoms = sum(composition.values())
    elements = sum(count * element_energies()[number] for number, count in composition.items())
    if np.isfinite(elements) and not corrected:
        total += _correction(composition, structure) / atoms
    return total - elements / atoms


@cache
def element_energies() -> np.ndarray:
    """(ELEMENTS,) each ground state's total energy in eV/atom, by atomic number, or NaN."""
    text = resources.files(__package__).joinpath("elements.toml").read_text(encoding="utf-8")
    energies = np.full(ELEMENTS, np.nan)
    for symbol, energy in tomllib.loads(text).items():
        energies[NUMBERS[symbol]] = energy
    return energies


def _correction(composition: Mapping[int, float], crystal: Crystal | None) -> float:
    """What MP2020 adds to the total energy of these atoms, in eV."""
    from pymatgen.core import Composition, Element, Structure
    from pymatgen.entries.computed_entries import ComputedEntry, ComputedStructureEntry

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of missing electronegativities and oxidation states
        atoms = Composition({SYMBOLS[number]: count for number, count in composition.items()})
        formula = Composition(atoms.get_integer_formula_and_factor()[0])
        counts = {element.symbol: round(count) for element, count in formula.items()}
        states = likeliest_oxidation_states(counts)
        data: dict[str, Any] = {"oxidation_states": states}
        parameters = {"run_type": "GGA+U", "hubbards": hubbard_u(counts), "software": "any"}
        if all(element.X <= Element("S").X for element in formula):
            data["sulfide_type"] = "sulfide"  # which spares a slow search for sulfate groups
        elif crystal is None and states.get("S", 0) >= 0:
            data["sulfide_type"] = "sulfate"
        if crystal is None:
            entry = ComputedEntry(atoms, 0.0, parameters=parameters, data=data)
        else:
            numbers = crystal.numbers.tolist()
            cell = Structure(crystal.cell, numbers, crystal.positions, coords_are_cartesian=True)
            entry = ComputedStructureEntry(cell, 0.0, parameters=parameters, data=data)
        return sum(adjustment.value for adjustment in _scheme().get_adjustments(entry))


def hubbard_u(symbols: Collection[str]) -> dict[str, float]:
    """The Materials Project's U in eV, for those elements of a compound that get one."""
    from pymatgen.core import Element

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of noble gases, which have no electronegativity
        anion = sorted(symbols, key=lambda symbol: Element(symbol).X)[-1]
    values = _scheme().u_settings.get(anion, {})
    return {symbol: float(values[symbol]) for symbol in symbols if values.get(symbol)}


@cache
def _scheme() -> Any:
    from pymatgen.entries.compatibility import MaterialsProject2020Compatibility

    # The published scheme, which the training labels have. pymatgen's default has since changed,
    # and differs by over 0.1 eV/atom for some hydrides.
    return MaterialsProject2020Compatibility(strict_anions="no_check", check_potcar=False)
