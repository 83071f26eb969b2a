"""CASTEP `.cell` files. ASE's reader drops mixtures, and knows no fractions such as 1/2."""

import re

import numpy as np

from ase_cgcnn.crystal.checks import checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.crystal import Constraints, Crystal, Occupancy
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import (
    cell_from_parameters,
    expression,
    is_count,
    length_unit,
    reals,
    vectors,
)
from ase_cgcnn.io.text import cut_short

Rows = list[list[str]]

_MARKER = re.compile(r"(?i)\s*%\s*(end)?\s*block\s*(\w*)")
_MIXTURE = re.compile(r"(?i)mixture[\s:=]*\(\s*(\d+)[\s,]+([^\s)]+)\s*\)")
_SPIN = re.compile(r"(?i)\b(?:spin|magmom)[\s:=]+(\S+)")


def parse(text: str) -> Crystal:
    blocks = _blocks(text)
    is_fractional = "positions_frac" in blocks
    rows = blocks.get("positions_frac" if is_fractional else "positions_abs")
    if rows is None:
        raise CGCNNError("has no POSITIONS_FRAC or POSITIONS_ABS block. Give the whole .cell file.")
    scale, rows = _without_unit(rows)
    positions = vectors([row[1:] for row in rows], "the positions", arithmetic=True)
    if not is_fractional:
        positions *= scale

    # The atoms of a mixture have one number and one place, and are one site.
    site_of: dict[object, int] = {}
    first_rows = []
    species: list[Occupancy] = []
    for index, row in enumerate(rows):
        mixture, occupancy = _mixture(" ".join(row[4:]))
        key = index if mixture is None else (mixture, *positions[index].round(3))
        if key not in site_of:
            site_of[key] = len(species)
            first_rows.append(index)
            species.append({})
        site = species[site_of[key]]
        number = int(row[0]) if is_count(row[0]) else strict_element_of(row[0])
        site[number] = site.get(number, 0.0) + occupancy

    crystal = checked(_cell(blocks), positions[first_rows], species, fractional=is_fractional)
    spins = [_SPIN.search(" ".join(rows[index][4:])) for index in first_rows]
    crystal.magmoms = checked_magmoms([spin[1] if spin else "0" for spin in spins], len(species))
    if len(first_rows) == len(rows):
        crystal.constraints = _constraints(blocks.get("ionic_constraints", []), rows)
    return crystal


def _blocks(text: str) -> dict[str, Rows]:
    """The words of each block's lines, by its lower-case name."""
    blocks: dict[str, Rows] = {}
    name = None
    for line in re.sub(r"[!#;].*", "", text).split("\n"):
        if marker := _MARKER.match(line):
            if name is not None and not marker[1]:
                break
            name = None if marker[1] else marker[2].lower()
            if name is not None:
                blocks[name] = []
        elif name is not None and (words := line.split()):
            blocks[name].append(words)
    if name is not None:
        raise cut_short(f"the block {name[:40].upper()} has no %ENDBLOCK")
    return blocks


def _without_unit(rows: Rows) -> tuple[float, Rows]:
    """The length of a block's unit in Å, and its other lines."""
    if not rows or len(rows[0]) > 1:
        return 1.0, rows
    return length_unit(rows[0][0]), rows[1:]


def _cell(blocks: dict[str, Rows]) -> np.ndarray:
    if "lattice_cart" in blocks:
        scale, rows = _without_unit(blocks["lattice_cart"])
        return vectors(rows, "the cell", arithmetic=True) * scale
    scale, rows = _without_unit(blocks.get("lattice_abc", []))
    words = [word for row in rows for word in row]
    if len(words) != 6:
        raise CGCNNError("has no cell. Give it a LATTICE_CART or a whole LATTICE_ABC block.")
    lengths, angles = vectors([words[:3], words[3:]], "the cell", arithmetic=True)
    return cell_from_parameters((lengths * scale).tolist(), angles.tolist())


def _mixture(options: str) -> tuple[str | None, float]:
    """The number of an atom's mixture, if it is in one, and its weight."""
    if mixture := _MIXTURE.search(options):
        return mixture[1], expression(mixture[2], "a mixture")
    if "mixture" in options.lower():
        raise CGCNNError(f"the mixture {options[:40]!r} cannot be read. Write MIXTURE:( 1 0.5 ).")
    return None, 1.0


def _constraints(lines: Rows, atoms: Rows) -> Constraints | None:
    """Those that fix one atom along x, y or z. A line has a number, an atom and a direction."""
    by_species: dict[str, list[int]] = {}
    for index, atom in enumerate(atoms):
        by_species.setdefault(atom[0].lower(), []).append(index)
    by_constraint: dict[str, Rows] = {}
    for line in lines:
        by_constraint.setdefault(line[0], []).append(line)
    fixed = np.zeros((len(atoms), 3), dtype=bool)
    for line, *coupled in by_constraint.values():
        if coupled or len(line) != 6 or not is_count(line[2]):
            continue
        indices = by_species.get(line[1].lower(), [])
        axes = [axis for axis, part in enumerate(reals(line[3:], "the constraints")) if part]
        if len(axes) == 1 and 0 < int(line[2]) <= len(indices):
            fixed[indices[int(line[2]) - 1], axes] = True
    return checked_constraints(fixed, "cartesian")
