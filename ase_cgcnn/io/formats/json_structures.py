"""One structure as JSON holds it: pymatgen's, JARVIS's, OPTIMADE's or ASE's.

All are read as plain data, since pymatgen's own decoder imports whatever a file names.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ase_cgcnn.crystal.checks import checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.convert import add_site_properties, from_arrays, occupancy_of
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError

Document = Mapping[str, Any]

# JSON can hold any type anywhere, and these are how Python meets the wrong one.
_WRONG_KIND = (TypeError, ValueError, AttributeError, IndexError, OverflowError, RecursionError)
_OPTIMADE_POSITIONS = ("cartesian_site_positions", "fractional_site_positions")


def is_structure(value: Any) -> bool:
    """Whether this is one bare structure, as opposed to a document that may hold one."""
    return isinstance(value, Mapping) and _parser_of(value) is not None


def parse(structure: Document) -> Crystal:
    """Its labels are pymatgen's `properties` or ASE's `info`; the others have none inside."""
    parser = _parser_of(structure)
    if parser is None:
        raise CGCNNError("holds no structure. Write it with pymatgen's `Structure.to`.")
    try:
        return parser(structure)
    except CGCNNError:
        raise
    except KeyError as error:
        raise CGCNNError(f"its structure lacks {error}. Export it again.") from error
    except _WRONG_KIND as error:
        raise CGCNNError(
            f"its structure has a value of the wrong kind ({str(error)[:80]}). Export it again."
        ) from error


def _parser_of(structure: Document) -> Callable[[Document], Crystal] | None:
    sites = structure.get("sites")
    if _is_sequence(sites) and ("lattice" in structure or _has_species(sites)):
        return _pymatgen
    if "lattice_mat" in structure and "coords" in structure:
        return _jarvis
    if "species_at_sites" in structure and any(name in structure for name in _OPTIMADE_POSITIONS):
        return _optimade
    if "numbers" in structure and "positions" in structure and "cell" in structure:
        return _ase
    return None


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)  # Parquet gives arrays


def _has_species(sites: Any) -> bool:
    return len(sites) > 0 and isinstance(sites[0], Mapping) and "species" in sites[0]


def _rows(value: Any) -> list[Any]:
    """A matrix as a list of rows, from a list, an array of arrays, or monty's encoding."""
    return list(value["data"] if isinstance(value, Mapping) else value)


def _periodic(flags: Any) -> list[bool]:
    if flags is None:
        return [True, True, True]
    return np.broadcast_to(np.array(flags, dtype=bool), 3).tolist()


def _pymatgen(structure: Document) -> Crystal:
    lattice = structure.get("lattice")
    if not lattice:
        raise CGCNNError("has no cell, so it is not a crystal. Give a Structure, not a Molecule.")
    sites = list(structure["sites"])
    fractional = all(site.get("abc") is not None for site in sites)
    crystal = checked(
        _rows(lattice["matrix"]),
        [_rows(site["abc" if fractional else "xyz"]) for site in sites],
        [
            occupancy_of((kind["element"], kind.get("occu", 1)) for kind in site["species"])
            for site in sites
        ],
        fractional=fractional,
        periodic=_periodic(lattice.get("pbc")),
    )
    properties = [site.get("properties") or {} for site in sites]
    add_site_properties(crystal, properties, [site["species"][0].get("spin") for site in sites])
    return describe(crystal, structure.get("properties") or {})


def _jarvis(atoms: Document) -> Crystal:
    return checked(
        _rows(atoms["lattice_mat"]),
        _rows(atoms["coords"]),
        [strict_element_of(symbol) for symbol in atoms["elements"]],
        fractional=not atoms.get("cartesian"),
    )


def _optimade(attributes: Document) -> Crystal:
    span = attributes.get("site_coordinate_span") or "unit_cell"
    if span not in ("unit_cell", "molecular_unit_cell"):
        raise CGCNNError(
            f"its sites are not those of a unit cell (site_coordinate_span is {str(span)[:40]}). "
            "Export it as a CIF, or with all the sites of the cell."
        )
    features = _listed(attributes, "structure_features")
    if "assemblies" in features:
        raise CGCNNError(
            "has OPTIMADE assemblies, groups of sites that exclude each other, which are not "
            "read. Export it as a CIF with occupancies."
        )
    species = {kind["name"]: kind for kind in _listed(attributes, "species")}
    names = _listed(attributes, "species_at_sites")
    sites = {name: _optimade_site(name, species.get(name)) for name in set(names)}
    vectors = _listed(attributes, "lattice_vectors") or np.zeros((3, 3))
    cartesian, fractional = (_listed(attributes, name) for name in _OPTIMADE_POSITIONS)
    crystal = checked(
        # A vector along which nothing repeats may be null.
        [[entry or 0.0 for entry in vector] for vector in vectors],
        cartesian or fractional,
        [sites[name] for name in names],
        fractional=not cartesian,
        periodic=_periodic(_listed(attributes, "dimension_types") or None),
    )
    unplaced = {
        symbol
        for name, kind in species.items()
        for symbol in _listed(kind, "attached" if name in sites else "chemical_symbols")
    }
    if "implicit_atoms" in features or "site_attachments" in features:
        if unplaced - {"H"}:
            missing = ", ".join(sorted(unplaced))
            raise CGCNNError(f"gives no positions for {missing}. Use a complete structure.")
        crystal.warnings.append("hydrogen is declared but has no sites")
    return crystal


def _listed(attributes: Document, name: str) -> list[Any]:
    """Empty if it is null or absent. A table may hold it as JSON text."""
    value = attributes.get(name)
    if isinstance(value, str):
        value = json.loads(value or "null")
    return [] if value is None else _rows(value)


def _optimade_site(name: str, species: Document | None) -> Occupancy:
    if species is None:  # some providers leave the list out when names are symbols
        return {strict_element_of(name): 1.0}
    occupants = zip(species["chemical_symbols"], species["concentration"], strict=True)
    return occupancy_of(pair for pair in occupants if pair[0] != "vacancy")


def _ase(atoms: Document) -> Crystal:
    """From `Atoms.todict`, as it is or as ASE's JSON encodes it."""
    names = ("numbers", "positions", "initial_magmoms", "spacegroup_kinds", "tags")
    arrays = {name: _ase_array(atoms[name]) for name in names if atoms.get(name) is not None}
    periodic = _periodic(None if atoms.get("pbc") is None else _ase_array(atoms["pbc"]))
    crystal = from_arrays(_ase_array(atoms["cell"]), periodic, arrays, atoms.get("info") or {})
    if crystal.magmoms is None and atoms.get("magmoms") is not None:
        crystal.magmoms = checked_magmoms(_ase_array(atoms["magmoms"]), len(crystal.numbers))
    fixed = np.zeros((len(crystal.numbers), 3), dtype=bool)
    axes = "cartesian"
    for constraint in atoms.get("constraints", ()):
        name = constraint["name"]
        options = constraint["kwargs"]
        if name == "FixAtoms":
            fixed[_ase_array(options["indices"])] = True
        elif name in ("FixCartesian", "FixScaled"):
            fixed[_ase_array(options["a"])] |= _ase_array(options["mask"]).astype(bool)
            axes = "cell" if name == "FixScaled" else axes
    crystal.constraints = checked_constraints(fixed, axes)
    return crystal


def _ase_array(value: Any) -> np.ndarray:
    if isinstance(value, Mapping) and "array" in value:  # a cell
        value = value["array"]
    if isinstance(value, Mapping) and "__ndarray__" in value:
        shape, _, entries = value["__ndarray__"]
        return np.reshape(entries, shape)
    if isinstance(value, Mapping) or _is_sequence(value):
        return np.array(_rows(value))
    return np.array(value)
