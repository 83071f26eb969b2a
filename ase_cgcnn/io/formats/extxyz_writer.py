"""Extended XYZ that `ase.io.read` gives back unchanged, which ASE's own writer cannot promise."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_cgcnn.crystal.convert import occupancy_table
from ase_cgcnn.crystal.crystal import Constraints, Crystal
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.labels import Numeral

# Text that a reader would turn into numbers or truth values, or that would break the line.
_MISREAD = re.compile(
    r"(?i)(?:[\s,]|[-+.\d_e]|(?<=[\d.])d|inf(?:inity)?|nan|true|false|[tf])*+\Z"
    r"|_JSON |.*[\x00-\x1f\x85\u2028\u2029]"
)
_NEEDS_NO_QUOTES = re.compile(r"[\w./@+-]+")


class _AtomLines:
    """The lines of a frame's atoms, built up column by column."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.properties = "species:S:1"
        self.lines = [SYMBOLS[number].ljust(2) for number in numbers.tolist()]

    def add(self, name: str, kind: str, values: Any) -> None:
        """`values` is (n,) or (n, k), and `kind` is R, I or L for real, integer or logical."""
        table = np.reshape(values, (len(self.lines), -1))
        if kind == "L":
            table = np.where(table, "T", "F")
        width = table.shape[1]
        template = (" %14.8f" if kind == "R" else " %s") * width
        self.properties += f":{name}:{kind}:{width}"
        self.lines = [
            line + template % tuple(row)
            for line, row in zip(self.lines, table.tolist(), strict=True)
        ]


def frame_text(crystal: Crystal, info: Mapping[str, Any], arrays: Mapping[str, Any]) -> str:
    """One frame, with the crystal's occupancies, moments and constraints.

    `info` goes on the comment line, and `arrays` are further columns of real numbers.
    """
    atoms = _AtomLines(crystal.numbers)
    atoms.add("pos", "R", crystal.positions)
    for name, values in arrays.items():
        atoms.add(name, "R", values)
    if crystal.occupancies is not None:
        table, kinds = occupancy_table(crystal.occupancies)
        info = {**info, "occupancy": table}
        atoms.add("spacegroup_kinds", "I", kinds)
    if crystal.magmoms is not None:
        atoms.add("initial_magmoms", "R", crystal.magmoms)
    if crystal.constraints is not None:
        _add_constraints(atoms, crystal.constraints, crystal.cell)
    lattice = " ".join(map(repr, crystal.cell.ravel().tolist()))
    comment = f'Lattice="{lattice}" Properties={atoms.properties} {info_text(info)} pbc="T T T"'
    return "\n".join([str(len(atoms.lines)), comment, *atoms.lines, ""])


def info_text(info: Mapping[str, Any]) -> str:
    """The `key=value` pairs of a comment line."""
    return " ".join(f"{_quoted(key)}={_value(value)}" for key, value in info.items())


def _add_constraints(atoms: _AtomLines, constraints: Constraints, cell: np.ndarray) -> None:
    fixed = constraints.fixed
    wholly_fixed = fixed.all(axis=1)
    cell_is_along_xyz = np.allclose(cell, np.diag(cell.diagonal()))
    if (fixed.any(axis=1) == wholly_fixed).all():
        atoms.add("move_mask", "L", ~wholly_fixed)
    elif constraints.axes == "cartesian":
        atoms.add("move_mask", "L", ~fixed)
    else:
        # ASE's move_mask is Cartesian, so flags along the cell go under pymatgen's name too.
        atoms.add("move_mask", "L", ~fixed if cell_is_along_xyz else ~wholly_fixed)
        atoms.add("selective_dynamics", "L", ~fixed)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, int | float | Numeral):
        return str(value)
    if isinstance(value, str) and not _MISREAD.match(value):
        return _quoted(value)
    return _quoted("_JSON " + json.dumps(value))


def _quoted(text: str) -> str:
    if _NEEDS_NO_QUOTES.fullmatch(text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
