"""Crystals from and to ASE's `Atoms`, pymatgen's `Structure` and plain data."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ase_cgcnn.crystal.checks import FULL, checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.crystal import Constraints, Crystal, Occupancy
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError

if TYPE_CHECKING:
    from ase import Atoms

_EDITED = "symbols were changed after occupancies were read: those sites are taken as ordered"
_MOMENT_ARRAYS = ("initial_magmoms", "magmoms", "magmom")  # in order of preference
_MOVABLE_ARRAYS = {"move_mask": "cartesian", "selective_dynamics": "cell"}  # with their axes
_KNOWN_ARRAYS = frozenset(
    ("numbers", "positions", "occupancy", "occupancies", "spacegroup_kinds", "tags", "masses")
).union(_MOMENT_ARRAYS, _MOVABLE_ARRAYS)


def from_object(structure: Any) -> Crystal:
    """From an `Atoms` or a `Structure`."""
    if hasattr(structure, "arrays"):
        return _from_atoms(structure)
    if hasattr(structure, "lattice") and hasattr(structure, "sites"):
        return _from_structure(structure)
    raise CGCNNError(
        f"a {type(structure).__name__} is not a crystal. Give an ASE Atoms or a pymatgen "
        "Structure; for files, use `screen`."
    )


def _from_atoms(atoms: "Atoms") -> Crystal:
    unread = [name for name in atoms.arrays if name not in _KNOWN_ARRAYS]
    crystal = from_arrays(atoms.cell.array, atoms.pbc, atoms.arrays, atoms.info, unread)
    if atoms.constraints and crystal.constraints is None:
        crystal.constraints = _from_ase_constraints(atoms.constraints, len(atoms))
    return crystal


def _from_structure(structure: Any) -> Crystal:
    species = [
        occupancy_of((kind.symbol, occupancy) for kind, occupancy in site.species.items())
        for site in structure
    ]
    lattice = structure.lattice
    crystal = checked(lattice.matrix, structure.cart_coords, species, periodic=lattice.pbc)
    spins = [getattr(next(iter(site.species)), "spin", None) for site in structure]
    add_site_properties(crystal, [site.properties for site in structure], spins)
    return describe(crystal, structure.properties)


def add_site_properties(
    crystal: Crystal, properties: Sequence[Mapping[str, Any]], spins: Sequence[float | None]
) -> None:
    """Take the moments and constraints from what pymatgen keeps on each site and species."""
    if not any(properties) and not any(spins):
        return
    count = len(properties)
    moments = [site.get("magmom", spin) for site, spin in zip(properties, spins, strict=True)]
    crystal.magmoms = checked_magmoms([_moment(moment) for moment in moments], count)
    movable = [site.get("selective_dynamics") for site in properties]
    if all(flags is not None and np.shape(flags) == (3,) for flags in movable):
        crystal.constraints = checked_constraints(~np.array(movable, dtype=bool), "cell")


def _moment(value: Any) -> Any:
    """A number or a vector, from one of those, None or pymatgen's `Magmom`."""
    if value is None:
        return 0.0
    if isinstance(value, Mapping):
        return value.get("moment", 0.0)
    return getattr(value, "global_moment", value)


def from_arrays(
    cell: np.ndarray,
    periodic: Any,
    arrays: Mapping[str, np.ndarray],
    info: Mapping[str, Any],
    unread: Iterable[str] = (),
) -> Crystal:
    """From the parts of an `Atoms`. `unread` names the arrays that a crystal has no place for."""
    warnings: list[str] = []
    species = _occupancies(arrays, info, warnings) or arrays["numbers"]
    crystal = checked(cell, arrays["positions"], species, periodic=periodic)
    crystal.warnings += warnings
    for name in _MOMENT_ARRAYS:
        if name in arrays and crystal.magmoms is None:
            crystal.magmoms = checked_magmoms(arrays[name], len(species))
    for name, axes in _MOVABLE_ARRAYS.items():
        if name in arrays and arrays[name].size in (len(species), 3 * len(species)):
            fixed = ~arrays[name].astype(bool).reshape(len(species), -1)
            crystal.constraints = checked_constraints(fixed, axes)
    return describe(crystal, info, unread)


def _from_ase_constraints(constraints: Iterable[Any], count: int) -> Constraints | None:
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    fixed = np.zeros((count, 3), dtype=bool)
    axes = "cartesian"
    for constraint in constraints:
        if not isinstance(constraint, FixAtoms | FixCartesian | FixScaled):
            continue
        sites = constraint.index[constraint.index < count]
        fixed[sites] |= getattr(constraint, "mask", True)
        if isinstance(constraint, FixScaled):
            axes = "cell"
    return checked_constraints(fixed, axes)


def occupancy_of(occupants: Iterable[tuple[str, float]]) -> Occupancy:
    """One site, from symbols and occupancies. Oxidation states or isotopes of an element add up."""
    site: Occupancy = {}
    for symbol, occupancy in occupants:
        number = strict_element_of(symbol)
        site[number] = site.get(number, 0.0) + float(occupancy)
    return site


def _occupancies(
    arrays: Mapping[str, np.ndarray], info: Mapping[str, Any], warnings: list[str]
) -> list[Occupancy]:
    """Each site's occupancy, wherever ASE's readers keep it. Empty for an ordered crystal."""
    numbers = arrays["numbers"]
    table = info.get("occupancy")
    if not isinstance(table, Mapping) or not table:
        column = arrays.get("occupancy", arrays.get("occupancies"))
        if column is None or column.shape != numbers.shape:
            return []
        if np.all(column == 1) or not column.any():  # simulations leave a PDB's column at zero
            return []
        return [{int(n): float(occupancy)} for n, occupancy in zip(numbers, column, strict=True)]

    if not all(map(_is_table_entry, table.values())):
        raise CGCNNError(
            "its info['occupancy'] is not ASE's table of symbols and occupancies for each kind of "
            "site. Correct that entry, or delete it."
        )
    kinds = {str(kind): occupancy_of(site.items()) for kind, site in table.items()}
    if all(map(_is_ordered, kinds.values())):
        return []
    kind_array = arrays.get("spacegroup_kinds", arrays.get("tags", np.arange(len(numbers))))
    site_kinds = list(map(str, kind_array.tolist()))
    shown: dict[str, set[int]] = {}
    for kind, number in zip(site_kinds, numbers.tolist(), strict=True):
        shown.setdefault(kind, set()).add(number)
    if not shown.keys() <= kinds.keys():
        raise CGCNNError(
            "its atoms do not match info['occupancy'], as happens when they are edited. "
            "If they are now ordered, delete that entry."
        )
    read_by_ase = "spacegroup" in info
    edited = {kind for kind in shown if _was_edited(kinds[kind], shown[kind], read_by_ase)}
    if not all(_is_ordered(kinds[kind]) for kind in edited):
        warnings.append(_EDITED)
    return [
        {number: 1.0} if kind in edited else kinds[kind]
        for kind, number in zip(site_kinds, numbers.tolist(), strict=True)
    ]


def _is_table_entry(site: Any) -> bool:
    return isinstance(site, Mapping) and all(
        isinstance(symbol, str) and isinstance(occupancy, Real)
        for symbol, occupancy in site.items()
    )


def _is_ordered(site: Occupancy) -> bool:
    return len(site) == 1 and sum(site.values()) >= FULL


def _was_edited(site: Occupancy, shown: set[int], read_by_ase: bool) -> bool:
    """Unedited atoms on one kind of site all show its commonest element."""
    most = max(site.values(), default=0.0)
    commonest = [number for number, occupancy in site.items() if occupancy == most]
    if read_by_ase:
        commonest = commonest[-1:]  # how ASE breaks a tie
    return len(shown) > 1 or not shown <= set(commonest)


def to_atoms(crystal: Crystal) -> "Atoms":
    """With its moments and constraints, and any occupancies where ASE's CIF reader puts them."""
    from ase import Atoms

    atoms = Atoms(crystal.numbers, crystal.positions, cell=crystal.cell, pbc=True)
    if crystal.occupancies is not None:
        table, kinds = occupancy_table(crystal.occupancies)
        atoms.info["occupancy"] = table
        atoms.arrays["spacegroup_kinds"] = np.array(kinds)
        atoms.set_tags(kinds)  # a database keeps tags but no other array
    if crystal.magmoms is not None:
        atoms.set_initial_magnetic_moments(crystal.magmoms)
    if crystal.constraints is not None:
        atoms.set_constraint(_to_ase_constraints(crystal.constraints))
    return atoms


def _to_ase_constraints(constraints: Constraints) -> list[Any]:
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    fix_partly = FixScaled if constraints.axes == "cell" else FixCartesian
    converted: list[Any] = []
    for mask in np.unique(constraints.fixed, axis=0):
        sites = np.flatnonzero((constraints.fixed == mask).all(axis=1))
        if mask.all():
            converted.append(FixAtoms(sites))
        elif mask.any():
            converted.append(fix_partly(sites, mask.tolist()))
    return converted


def occupancy_table(occupancies: list[Occupancy]) -> tuple[dict[str, dict[str, float]], list[int]]:
    """ASE's `info["occupancy"]`, and each site's key in it."""
    kinds: dict[tuple[tuple[int, float], ...], int] = {}
    site_kinds = [kinds.setdefault(tuple(site.items()), len(kinds)) for site in occupancies]
    table = {
        str(kind): {SYMBOLS[number]: occupancy for number, occupancy in site}
        for site, kind in kinds.items()
    }
    return table, site_kinds


def to_plain(crystal: Crystal) -> dict[str, Any]:
    """The structure as data that JSON can hold, without its id, source, labels and warnings."""
    data: dict[str, Any] = {
        "cell": crystal.cell.tolist(),
        "positions": crystal.positions.tolist(),
        "numbers": crystal.numbers.tolist(),
    }
    if crystal.occupancies is not None:
        data["occupancies"] = [list(site.items()) for site in crystal.occupancies]
    if crystal.magmoms is not None:
        data["magmoms"] = crystal.magmoms.tolist()
    if crystal.constraints is not None:
        data["fixed"] = crystal.constraints.fixed.tolist()
        data["fixed_axes"] = crystal.constraints.axes
    return data


def from_plain(data: Mapping[str, Any]) -> Crystal:
    """The inverse of `to_plain`. The data is trusted, and not checked again."""
    crystal = Crystal(
        np.array(data["cell"]), np.array(data["positions"]), np.array(data["numbers"])
    )
    if "occupancies" in data:
        crystal.occupancies = list(map(dict, data["occupancies"]))
    if "magmoms" in data:
        crystal.magmoms = np.array(data["magmoms"])
    if "fixed" in data:
        crystal.constraints = Constraints(np.array(data["fixed"]), data["fixed_axes"])
    return crystal
