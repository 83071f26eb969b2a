"""CP2K input and restart files. ASE's reader overlooks `SCALED`, units and repeated cells."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import BOHR, cell_from_parameters, expression, integer, vectors
from ase_cgcnn.io.text import cut_short

_LENGTHS = {"angstrom": 1.0, "bohr": BOHR, "nm": 10.0, "pm": 0.01}
_ANGLES = {"deg": 1.0, "rad": math.degrees(1)}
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
    cell = unit_cell * _repeats(cell_section)[:, None]
    repeats = _repeats(subsys.section("TOPOLOGY"))
    if (repeats != _repeats(cell_section)).any():
        raise CGCNNError("its MULTIPLE_UNIT_CELL differs in CELL and TOPOLOGY. Make them equal.")
    check_count(len(atoms) * math.prod(repeats.tolist()))

    positions = vectors([atom[1:] for atom in atoms], "the coordinates")
    if coord.is_on("SCALED"):
        positions = positions @ unit_cell
    else:
        positions *= _unit("".join(coord.keyword("UNIT") or ["angstrom"]), _LENGTHS)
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
    for line in re.sub(r"[!#].*", "", text[start.end() :] if start else "").split("\n"):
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


def _unit(name: str, units: dict[str, float]) -> float:
    if name.strip("[]").lower() not in units:
        raise CGCNNError(f"the unit {name[:20]!r} is not read. Use one of {', '.join(units)}.")
    return units[name.strip("[]").lower()]


def _three_values(words: list[str] | None, units: dict[str, float]) -> list[float]:
    """A unit in brackets holds for the values after it."""
    scale = 1.0
    values = []
    for word in words or ():
        if word.startswith("["):
            scale = _unit(word, units)
        else:
            values.append(expression(word, "the cell") * scale)
    if len(values) != 3:
        raise CGCNNError("its CELL section has neither ABC nor all of A, B and C. Give those.")
    return values


def _cell(section: _Section) -> np.ndarray:
    if section.keyword("ABC") is None:
        return np.array([_three_values(section.keyword(axis), _LENGTHS) for axis in "ABC"])
    angles = section.keyword("ALPHA_BETA_GAMMA", "ANGLES") or ["90"] * 3
    lengths = _three_values(section.keyword("ABC"), _LENGTHS)
    return cell_from_parameters(lengths, _three_values(angles, _ANGLES))


def _repeats(section: _Section) -> np.ndarray:
    words = section.keyword("MULTIPLE_UNIT_CELL") or ["1"] * 3
    repeats = [integer(word, "MULTIPLE_UNIT_CELL") for word in words]
    if len(repeats) != 3 or min(repeats) < 1:
        raise CGCNNError("its MULTIPLE_UNIT_CELL is not three counts. Correct it.")
    check_count(math.prod(repeats))
    return np.array(repeats)
