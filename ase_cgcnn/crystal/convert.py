"""Crystals from and to ASE's `Atoms` and pymatgen's `Structure`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_cgcnn.crystal.checks import FULL, checked
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError

if TYPE_CHECKING:
    from ase import Atoms


def from_object(structure: Any) -> Crystal:
    """From an `Atoms` or a `Structure`."""
    if hasattr(structure, "arrays"):
        return from_arrays(structure.cell.array, structure.pbc, structure.arrays, structure.info)
    if hasattr(structure, "lattice") and hasattr(structure, "sites"):
        species = [
            occupancy_of([(kind.symbol, share) for kind, share in site.species.items()])
            for site in structure
        ]
        lattice = structure.lattice
        crystal = checked(lattice.matrix, structure.cart_coords, species, periodic=lattice.pbc)
        return describe(crystal, structure.properties)
    raise CGCNNError(
        f"a {type(structure).__name__} is not a crystal. Give an ASE Atoms or a pymatgen "
        "Structure; for files, use `screen`."
    )


def from_arrays(
    cell: np.ndarray, periodic: Any, arrays: Mapping[str, np.ndarray], info: Mapping[str, Any]
) -> Crystal:
    """From the parts of an `Atoms`."""
    species = _occupancies(arrays, info) or arrays["numbers"]
    return describe(checked(cell, arrays["positions"], species, periodic=periodic), info)


def occupancy_of(shares: Sequence[tuple[str, float]]) -> Occupancy:
    """One site. Two oxidation states or isotopes of an element add up."""
    site: Occupancy = {}
    for symbol, share in shares:
        number = strict_element_of(symbol)
        site[number] = site.get(number, 0.0) + float(share)
    return site


def _occupancies(arrays: Mapping[str, np.ndarray], info: Mapping[str, Any]) -> list[Occupancy]:
    numbers = arrays["numbers"]
    table = info.get("occupancy")
    if not isinstance(table, Mapping) or not table:
        shares = arrays.get("occupancy", arrays.get("occupancies"))
        if shares is None or np.all(shares == 1):
            return []
        return [{int(n): float(share)} for n, share in zip(numbers, shares, strict=True)]

    kinds = {str(kind): occupancy_of(list(site.items())) for kind, site in table.items()}
    if all(len(site) == 1 and sum(site.values()) >= FULL for site in kinds.values()):
        return []
    keys = arrays.get("spacegroup_kinds", arrays.get("tags", np.arange(len(numbers))))
    sites = []
    for index, (number, key) in enumerate(zip(numbers.tolist(), keys.tolist(), strict=True)):
        site = kinds.get(str(key), {})
        if number not in site:
            if len(site) != 1 or sum(site.values()) < FULL:
                raise CGCNNError(
                    f"atom {index + 1} ({SYMBOLS[number]}) does not match info['occupancy'], as "
                    "happens when atoms are edited. If they are now ordered, delete that entry."
                )
            site = {number: 1.0}  # substituted on an ordered site
        sites.append(site)
    return sites


def to_atoms(crystal: Crystal) -> "Atoms":
    """With any occupancies where ASE's CIF reader puts them."""
    from ase import Atoms

    atoms = Atoms(crystal.numbers, crystal.positions, cell=crystal.cell, pbc=True)
    if crystal.occupancies is not None:
        atoms.info["occupancy"], kinds = occupancy_table(crystal.occupancies)
        atoms.arrays["spacegroup_kinds"] = np.array(kinds)
        atoms.set_tags(kinds)  # a database keeps tags but no other array
    return atoms


def occupancy_table(occupancies: list[Occupancy]) -> tuple[dict[str, dict[str, float]], list[int]]:
    """ASE's `info["occupancy"]`, and each site's key in it."""
    kinds: dict[tuple[tuple[int, float], ...], int] = {}
    keys = [kinds.setdefault(tuple(site.items()), len(kinds)) for site in occupancies]
    return {str(key): {SYMBOLS[n]: share for n, share in site} for site, key in kinds.items()}, keys
