"""The elements in LAMMPS files, which number their atom types. ASE reads the rest."""

import re
from itertools import takewhile
from typing import Any

import numpy as np
from ase.data import atomic_masses

from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import is_count, is_real, real
from ase_cgcnn.io.text import cut_short

# Standard atomic weights have been revised by up to this much, and force fields keep old ones.
_REVISION_RELATIVE = 6e-4
_REVISION_ABSOLUTE = 0.005
_NAMED_TOLERANCE = 0.02  # of the mass, where a comment names the element too
_DEUTERIUM = 2.014
_LARGEST_REDUCED_MASS = 10  # whole masses up to here are those of a model in reduced units
_NOT_IN_SOLIDS = ("Po", "At", "Rn", "Fr")  # and Po has the mass of Bi
_CANDIDATES = [
    number
    for symbol, number in NUMBERS.items()
    if number <= NUMBERS["Pu"] and symbol not in _NOT_IN_SOLIDS
]


def data_options(text: str) -> dict[str, Any]:
    """What ASE's reader needs to be told of a data file."""
    _check_units(text)
    return {"Z_of_type": _data_elements(text), "atom_style": _atom_style(text)}


def _atom_style(text: str) -> str | None:
    """Six columns are `id type charge x y z` or `id molecule type x y z`. ASE tells the others."""
    rows = list(_section(text, "Atoms").values())
    if re.search(r"(?m)^[ \t]*Atoms[ \t]*#[ \t]*(charge|molecular|bond|angle)\b", text):
        return None
    if not rows or len(list(takewhile(is_real, rows[0]))) not in (5, 8):  # without the id
        return None
    kinds = _section(text, "Masses").keys()
    may_be_charge = all(row[0] in kinds for row in rows)
    may_be_molecular = all("".join(row[1:2]) in kinds for row in rows)
    if may_be_charge and may_be_molecular and any(row[0] != row[1] for row in rows):
        raise CGCNNError(
            "does not say which of its columns is the atom type. "
            "Write `Atoms # charge` or `Atoms # molecular`."
        )
    return "charge" if may_be_charge else "molecular"


def _data_elements(text: str) -> dict[int, int]:
    """The atomic number of each type in a data file, by its label, or its mass and comment."""
    labels = {kind: words[0] for kind, words in _section(text, "Atom Type Labels").items()}
    masses = _section(text, "Masses")
    if not masses and labels and all(label in NUMBERS for label in labels.values()):
        return {int(kind): NUMBERS[label] for kind, label in labels.items()}
    if not masses or not all(map(is_count, masses)):
        raise _only_types("Add a Masses section")
    _check_not_reduced([words[0] for words in masses.values()])
    return {
        int(kind): _element(words[0], [labels.get(kind, ""), *words[1:]])
        for kind, words in masses.items()
    }


def with_dump_elements(text: str) -> str:
    """The dump, with an `element` column in place of `mass` if it has only that."""
    _check_units(text)
    lines = text.split("\n")
    columns: list[str] = []
    listed = 0
    elements: dict[str, str] = {}  # by type or by mass
    for row, line in enumerate(lines):
        words = line.split()
        if line.startswith("ITEM:"):
            columns = words[2:] if words[1:2] == ["ATOMS"] else []
            if columns and "element" not in columns and "mass" not in columns:
                raise _only_types("Dump the elements too (dump_modify ... element)")
            if "element" not in columns:
                lines[row] = re.sub(r"\bmass\b", "element", line)
        elif columns and len(words) == len(columns):
            listed += 1
            atom = dict(zip(columns, words, strict=True))
            if "element" in atom:
                elements[atom.get("type", "")] = atom["element"]
                continue
            if atom["mass"] not in elements:
                elements[atom["mass"]] = SYMBOLS[_element(atom["mass"], [])]
            lines[row] = " ".join({**atom, "mass": elements[atom["mass"]]}.values())
    declared = sum(map(float, re.findall(r"ITEM: NUMBER OF ATOMS\s+(\d+)", text)))
    if listed < declared:
        raise cut_short(f"it lists {listed:,} of the {declared:,.0f} atoms that its frames declare")
    if len(elements) > 1 and set(elements.values()) == {"C"}:  # what LAMMPS calls every type
        raise _only_types("Name them (dump_modify ... element)")
    if " mass" in text and " element" not in text:
        _check_not_reduced(list(elements))
    return "\n".join(lines)


def _only_types(way_out: str) -> CGCNNError:
    return CGCNNError(
        f"has LAMMPS atom types, not elements. {way_out}, or convert it to extxyz with symbols."
    )


def _check_units(text: str) -> None:
    units = re.search(r"\A.*units = (\w+)|ITEM: UNITS\s+(\w+)", text)
    name = units and (units[1] or units[2])
    if name and name not in ("metal", "real"):
        raise CGCNNError(f"is in LAMMPS's {name[:20]} units, not in Å. Convert it to extxyz.")


def _check_not_reduced(masses: list[str]) -> None:
    values = [real(mass) or 0.0 for mass in masses]
    if all(value.is_integer() and value <= _LARGEST_REDUCED_MASS for value in values):
        raise _only_types("Give them the masses of real elements")


def _section(text: str, name: str) -> dict[str, list[str]]:
    """By the first word of each line, the others, those of a comment included."""
    section = re.search(rf"(?m)^[ \t]*{name}\b.*\n\s*+((?:[ \t]*\S.*(?:\n|\Z))*+)", text)
    lines = section[1].split("\n") if section else []
    rows = [line.replace("#", " ").split() for line in lines if not line.lstrip().startswith("#")]
    return {row[0]: row[1:] for row in rows if len(row) > 1}


def _element(mass_text: str, names: list[str]) -> int:
    """A name counts only if the mass agrees, since force fields call an aromatic carbon `ca`."""
    mass = real(mass_text) or 0.0
    for name in names:
        number = NUMBERS.get(re.sub(r"[\d+-]+$", "", name).capitalize())
        if number and abs(atomic_masses[number] - mass) <= _NAMED_TOLERANCE * mass:
            return number
    if abs(mass - _DEUTERIUM) < _REVISION_ABSOLUTE:
        return NUMBERS["H"]
    decimals = len(f"{mass:f}".partition(".")[2].rstrip("0"))
    tolerance = max(0.5 / 10**decimals, _REVISION_ABSOLUTE + _REVISION_RELATIVE * mass)
    (matches,) = np.nonzero(np.abs(atomic_masses[_CANDIDATES] - mass) <= tolerance)
    if len(matches) != 1 or not np.isfinite(mass):
        raise CGCNNError(
            f"has a LAMMPS atom type of mass {mass_text[:20]}, which is not that of one element. "
            "Give its mass exactly, or convert the file to extxyz with symbols."
        )
    return _CANDIDATES[matches[0]]
