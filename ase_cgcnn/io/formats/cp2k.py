"""CP2K input and restart files. ASE's reader overlooks `SCALED`, units and repeated cells."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_cell, checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import (
    cell_from_parameters,
    expression,
    integer,
    length_unit,
    vectors,
)
from ase_cgcnn.io.text import cut_short

_ANGLE_UNITS = {"deg": 1.0, "rad": math.degrees(1)}
# What each SYMMETRY makes of a, b, c, alpha, beta and gamma. A number is that many degrees.
_SYMMETRIES = {
    "CUBIC": "a a a 90 90 90",
    "TETRAGONAL": "a a c 90 90 90",
    "TETRAGONAL_AB": "a a c 90 90 90",
    "TETRAGONAL_AC": "a b a 90 90 90",
    "TETRAGONAL_BC": "a b b 90 90 90",
    "ORTHORHOMBIC": "a b c 90 90 90",
    "HEXAGONAL": "a a c 90 90 60",
    "HEXAGONAL_GAMMA_60": "a a c 90 90 60",
    "HEXAGONAL_GAMMA_120": "a a c 90 90 120",
    "RHOMBOHEDRAL": "a a a alpha alpha alpha",
    "MONOCLINIC": "a b c 90 beta 90",
    "MONOCLINIC_GAMMA_AB": "a a c 90 90 gamma",
}
_SAME_CELL = 1e-3  # Å
_FALSE = ("F", "FALSE", ".FALSE.", ".F.", "N", "NO", "OFF")


@dataclass
class _Section:
    name: str
    parameter: str = ""
    rows: list[list[str]] = field(default_factory=list)
    sections: list["_Section"] = field(default_factory=list)

    def section(self, name: str) -> "_Section":
        """The first of that name, or an empty one."""
        return next((inner for inner in self.sections if inner.name == name), _Section(name))

    def keyword(self, *names: str) -> list[str] | None:
        return next((row[1:] for row in self.rows if row[0].upper() in names), None)

    def is_on(self, name: str) -> bool:
        """A logical keyword, which is true when it stands alone."""
        words = self.keyword(name)
        return words is not None and "".join(words).upper() not in _FALSE


def parse(text: str) -> Crystal:
    subsys = _subsys(text)
    coord = subsys.section("COORD")
    atoms = [row for row in coord.rows if row[0].upper() not in ("SCALED", "UNIT")]
    if not atoms:
        raise CGCNNError(
            "has its atoms in another file. Give the run's restart file, which holds them."
        )
    cell_section = subsys.section("CELL")
    unit_cell = _cell(cell_section)
    _check_symmetry(unit_cell, "".join(cell_section.keyword("SYMMETRY") or ["NONE"]).upper())
    cell = unit_cell * _repeats(cell_section)[:, None]
    repeats = _repeats(subsys.section("TOPOLOGY"))
    if (repeats != _repeats(cell_section)).any():
        raise CGCNNError("its MULTIPLE_UNIT_CELL differs in CELL and TOPOLOGY. Make them equal.")
    check_count(len(atoms) * math.prod(repeats.tolist()))

    positions = vectors([atom[1:] for atom in atoms], "the coordinates", arithmetic=True)
    if coord.is_on("SCALED"):
        positions = positions @ unit_cell
    else:
        positions *= _unit("".join(coord.keyword("UNIT") or ["angstrom"]))
    shifts = np.array(list(np.ndindex(*repeats))) @ unit_cell
    kinds = {kind.parameter: kind for kind in subsys.sections if kind.name == "KIND"}
    atom_kinds = [kinds.get(atom[0].upper(), _Section("KIND")) for atom in atoms]
    if any(kind.is_on("GHOST") for kind in atom_kinds):
        raise CGCNNError("has ghost atoms, which carry only a basis set. Remove them.")
    numbers = [
        element_of("".join(kind.keyword("ELEMENT") or atom[:1]))
        for atom, kind in zip(atoms, atom_kinds, strict=True)
    ]
    directions = "".join(cell_section.keyword("PERIODIC") or ["XYZ"]).upper()
    crystal = checked(
        cell,
        (positions + shifts[:, None]).reshape(-1, 3),
        np.tile(numbers, len(shifts)),
        periodic=[axis in directions for axis in "XYZ"],
    )
    moments = ["".join(kind.keyword("MAGNETIZATION") or ["0"]) for kind in atom_kinds]
    crystal.magmoms = checked_magmoms(moments * len(shifts), len(crystal.numbers))
    return crystal


def _subsys(text: str) -> _Section:
    start = re.search(r"(?im)^[ \t]*&SUBSYS\b.*", text)
    open_sections = [_Section("SUBSYS")]
    text = re.sub(r"[!#].*|[\"']", "", text[start.end() :] if start else "")
    for line in re.sub(r"\\[ \t]*\n", " ", text).split("\n"):  # a backslash continues a line
        words = line.split()
        if not words:
            continue
        if words[0].startswith("@") or "$" in line:
            raise CGCNNError(
                "builds its structure with CP2K's preprocessor, which is not run. "
                "Give the run's restart file."
            )
        if words[0].upper().startswith("&END"):
            section = open_sections.pop()
            if not open_sections:
                return section
            open_sections[-1].sections.append(section)
        elif words[0].startswith("&"):
            open_sections.append(_Section(words[0][1:].upper(), "".join(words[1:2]).upper()))
        else:
            open_sections[-1].rows.append(words)
    raise cut_short("it has no whole SUBSYS section")


def _unit(name: str) -> float:
    """In Å or degrees."""
    name = name.strip("[]").lower()
    return _ANGLE_UNITS.get(name) or length_unit(name)


def _three_values(words: list[str] | None) -> list[float]:
    """A unit in brackets holds for the values after it."""
    scale = 1.0
    values = []
    for word in words or ():
        if word.startswith("["):
            scale = _unit(word)
        else:
            values.append(expression(word, "the cell") * scale)
    if len(values) != 3:
        raise CGCNNError("its CELL section has neither ABC nor all of A, B and C. Give those.")
    return values


def _cell(section: _Section) -> np.ndarray:
    if section.keyword("CELL_FILE_NAME"):
        raise CGCNNError("has its cell in another file. Give the run's restart file.")
    if section.keyword("ABC") is None:
        return np.array([_three_values(section.keyword(axis)) for axis in "ABC"])
    angles = section.keyword("ALPHA_BETA_GAMMA", "ANGLES") or ["90"] * 3
    lengths = _three_values(section.keyword("ABC"))
    return cell_from_parameters(lengths, _three_values(angles))


def _check_symmetry(cell: np.ndarray, symmetry: str) -> None:
    """CP2K forces a cell into its SYMMETRY and the standard orientation, but not its atoms."""
    if symmetry in ("NONE", "TRICLINIC"):
        return
    from ase.geometry import cell_to_cellpar

    names = ("a", "b", "c", "alpha", "beta", "gamma")
    given = dict(zip(names, cell_to_cellpar(checked_cell(cell)).tolist(), strict=True))
    forced = [given.get(word) or float(word) for word in _SYMMETRIES.get(symmetry, "").split()]
    if not forced or np.abs(cell_from_parameters(forced[:3], forced[3:]) - cell).max() > _SAME_CELL:
        raise CGCNNError(
            f"its cell does not have its SYMMETRY {symmetry[:40]}, so CP2K would change it. "
            "Remove that keyword, or give the run's restart file."
        )


def _repeats(section: _Section) -> np.ndarray:
    words = section.keyword("MULTIPLE_UNIT_CELL") or ["1"] * 3
    repeats = [integer(word, "MULTIPLE_UNIT_CELL") for word in words]
    if len(repeats) != 3 or min(repeats) < 1:
        raise CGCNNError("its MULTIPLE_UNIT_CELL is not three counts. Correct it.")
    check_count(math.prod(repeats))
    return np.array(repeats)
