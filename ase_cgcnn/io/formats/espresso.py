"""Quantum ESPRESSO `pw.x` input. ASE's reader takes only `ibrav = 0`."""

import math
import re

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.symmetry import cell_from_parameters
from ase_cgcnn.io.text import cut_short, numbers

_BOHR = 0.529177210903
_SETTING = re.compile(r"\b(ibrav|nat|space_group|celldm\(\d\)|[abc]|cos[abc]{2})\s*=\s*([^\s,/]+)")
# Primitive vectors in halves of the conventional ones, as the pw.x input description gives them.
_HALVES = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
}


def parse(text: str) -> Crystal:
    text = re.sub(r"[!#].*", "", text)
    system = re.search(r"(?is)&system\b(.*?)(?:&|ATOMIC_SPECIES|\Z)", text)
    pairs = _SETTING.findall(system[1].lower()) if system else []
    given = {key: numbers([value], key)[0] for key, value in pairs}
    if "ibrav" not in given or "nat" not in given:
        raise cut_short("&SYSTEM does not give ibrav and nat")
    check_count(int(given["nat"]))
    alat = given.get("celldm(1)", 0) * _BOHR or given.get("a", 0)
    units = {"angstrom": 1.0, "bohr": _BOHR, "alat": alat}

    if given["ibrav"] == 0:
        unit, rows = _card(text, "CELL_PARAMETERS", 3, 3)
        scale = units.get(unit or ("alat" if alat else "bohr"), 0)
        cell = np.array([numbers(row[:3], "the cell") for row in rows]) * scale
        units["alat"] = alat or float(np.linalg.norm(cell[0]))
    else:
        cell = _bravais_cell(int(given["ibrav"]), alat, given)

    unit, rows = _card(text, "ATOMIC_POSITIONS", int(given["nat"]), 4)
    if unit not in ("", "crystal", *units) or given.get("space_group"):
        raise CGCNNError(
            "gives its positions by space group or in an unknown unit, which is not read. "
            "List every atom, in crystal, alat, bohr or angstrom."
        )
    positions = np.array([[_coordinate(word) for word in row[1:4]] for row in rows])
    elements = [element_of(row[0]) for row in rows]
    if unit == "crystal":
        return checked(cell, positions, elements, fractional=True)
    return checked(cell, positions * units[unit or "alat"], elements)


def _card(text: str, name: str, count: int, columns: int) -> tuple[str, list[list[str]]]:
    found = re.search(rf"(?im)^[ \t]*{name}(.*)$", text)
    if not found:
        raise cut_short(f"it has no {name} card")
    lines = text[found.end() :].replace(",", " ").split("\n")
    rows = [words for line in lines if (words := line.split())]
    if len(rows) < count or any(len(row) < columns for row in rows[:count]):
        raise cut_short(f"{name} has fewer than {count} whole lines")
    if len(rows) > count and len(rows[count]) >= columns and "_" not in rows[count][0]:
        raise cut_short(f"{name} has more than the {count} lines that belong there")
    return found[1].lower().strip(" \t{}()="), rows[:count]


def _coordinate(word: str) -> float:
    parts = numbers(word.split("/", 1), "the positions")
    return parts[0] if len(parts) == 1 else parts[0] / parts[1]


def _bravais_cell(ibrav: int, a: float, given: dict[str, float]) -> np.ndarray:
    if ibrav not in (1, 4, 5, 6, 8, 12, -12, 14, *_HALVES) or not a > 0:
        raise CGCNNError(
            f"ibrav = {ibrav} is not read, or lacks celldm(1). Use ibrav = 0 with CELL_PARAMETERS."
        )

    def length(slot: int, name: str) -> float:
        return given.get(f"celldm({slot})", 0) * a or given.get(name, 0)

    def angle(slot: int, name: str) -> float:
        return math.degrees(math.acos(given.get(f"celldm({slot})", given.get(name, 0))))

    if ibrav == 5:
        cosine = math.cos(math.radians(angle(4, "cosab")))
        x, y, z = (math.sqrt(v) for v in ((1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3))
        return a * np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
    b = a if abs(ibrav) <= 7 else length(2, "b")
    c = a if abs(ibrav) <= 3 else length(3, "c")
    angles: dict[int, list[float]] = {
        4: [90, 90, 120],
        12: [90, 90, angle(4, "cosab")],
        13: [90, 90, angle(4, "cosab")],
        -12: [90, angle(5, "cosac"), 90],
        14: [angle(4, "cosbc"), angle(5, "cosac"), angle(6, "cosab")],
    }
    conventional = cell_from_parameters([a, b, c], angles.get(ibrav, [90.0, 90.0, 90.0]))
    return np.array(_HALVES.get(ibrav, 2 * np.eye(3))) / 2 @ conventional
