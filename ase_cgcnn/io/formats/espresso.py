"""Quantum ESPRESSO `pw.x` input. ASE's reader takes only `ibrav = 0`."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_constraints
from ase_cgcnn.crystal.crystal import Constraints, Crystal
from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import (
    BOHR,
    cell_from_parameters,
    is_count,
    is_real,
    reals,
    vectors,
)
from ase_cgcnn.io.text import cut_short

Settings = dict[str, float]  # of &SYSTEM, by lower-case name such as `nat` or `celldm(2)`

_QUOTED_OR_COMMENT = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[!#].*""")
_SYSTEM = re.compile(r"(?is)[&$]system\b(.*?)(?:&|\$end|(?<![^\s,])/|/\s*\n|ATOMIC_SPECIES|\Z)")
_ASSIGNED = re.compile(r"(?<![\w%])([a-z]\w*+)\s*+(?:\(([^()=]*+)\))?\s*+=")
_READ_SETTINGS = frozenset(
    ("ibrav", "nat", "space_group", "celldm", "a", "b", "c", "cosab", "cosac", "cosbc")
)
_CELLDM_SIZE = 6
_CARD = re.compile(r"(?i)[a-z]+_[a-z_]{4,}|constraints|occupations|hubbard|solvents|&")
# Primitive vectors in halves of the conventional ones, as the pw.x input description gives them.
_CENTRED = {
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
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
_PRIMITIVE = (1, 4, 5, -5, 6, 8, 12, -12, 14)


@dataclass(slots=True)
class _Card:
    option: str  # in lower case and without brackets, such as `crystal` or `alat=7.9`
    rows: list[list[str]]


def parse(text: str) -> Crystal:
    is_cp = re.search(r"""(?i)calculation\s*=\s*['"](vc-)?cp""", text) is not None
    text = _QUOTED_OR_COMMENT.sub(_bare_word, text)
    settings = _settings(text)
    if settings.get("space_group"):
        raise CGCNNError(
            "gives its atoms by space group, which is not read. "
            "List every atom, or give the run's output."
        )
    if "ibrav" not in settings or "nat" not in settings:
        raise cut_short("&SYSTEM does not give ibrav and nat")
    count = int(settings["nat"])
    check_count(count)
    ibrav = int(settings["ibrav"])
    alat = settings.get("celldm(1)", 0) * BOHR or settings.get("a", 0)
    if ibrav == 0:
        cell, alat = _listed_cell(_card(text, "CELL_PARAMETERS", rows=3, columns=3), alat)
    else:
        cell = _bravais_cell(ibrav, alat, settings)

    card = _card(text, "ATOMIC_POSITIONS", rows=count, columns=4)
    unit = card.option or ("bohr" if is_cp else "alat")
    positions = vectors([row[1:] for row in card.rows], "the positions", arithmetic=True)
    warnings: list[str] = []
    potentials = _elements_of_potentials(text)
    labels = [row[0] for row in card.rows]
    elements = {label: _element(label, potentials, warnings) for label in dict.fromkeys(labels)}
    crystal = positioned(cell, positions, [elements[name] for name in labels], unit, alat)
    crystal.constraints = fixed_coordinates(card.rows)
    if ibrav == -13 and unit == "crystal":
        warnings.append("ibrav = -13 was read as since version 6.5; its axes differed before")
    crystal.warnings += warnings
    return crystal


def _bare_word(quoted_or_comment: re.Match[str]) -> str:
    """A card's unit or a species may be quoted. Other text could be mistaken for settings."""
    word = re.fullmatch(r"""(['"])\s*([\w.+-]+)\s*\1""", quoted_or_comment[0])
    return f" {word[2]} " if word else " "


def positioned(
    cell: np.ndarray, positions: np.ndarray, numbers: list[int], unit: str, alat: float
) -> Crystal:
    """From the ATOMIC_POSITIONS of an input or an output. `alat` is in Å."""
    if unit == "crystal":
        return checked(cell, positions, numbers, fractional=True)
    lengths = {"angstrom": 1.0, "bohr": BOHR, "alat": alat}
    if unit not in lengths:
        raise CGCNNError(
            f"gives its positions in {unit[:20]!r}, which is not read. "
            "List every atom, in crystal, alat, bohr or angstrom."
        )
    return checked(cell, positions * lengths[unit], numbers)


def fixed_coordinates(rows: list[list[str]]) -> Constraints | None:
    """From the three flags that may follow a position: 0 fixes a Cartesian coordinate."""
    flags = [row[4:7] if len(row) >= 7 else ["1"] * 3 for row in rows]
    return checked_constraints([[flag == "0" for flag in row] for row in flags], "cartesian")


def card_option(rest_of_line: str) -> str:
    return re.sub(r"[\s{}()]", "", rest_of_line.lower()).strip("=")


def _settings(text: str) -> Settings:
    """A Fortran namelist can fill an array from any index on, repeat a value, and skip one."""
    system = _SYSTEM.search(text)
    _, *parts = _ASSIGNED.split(system[1].lower() if system else "")
    settings = {}
    for name, index, values in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        if name not in _READ_SETTINGS:
            continue
        words = []
        for word in re.split(r"\s*,\s*|\s+", values.strip())[:_CELLDM_SIZE]:
            times, _, value = word.rpartition("*")
            words += [value] * min(int(times), _CELLDM_SIZE) if is_count(times) else [word]
        first = (index or "").partition(":")[0].strip() or "1"
        if not is_count(first):
            raise CGCNNError(f"{name}({index[:20]}) has no whole number as its index. Correct it.")
        for place, word in enumerate(words if name == "celldm" else words[:1], start=int(first)):
            if word and not is_real(word):
                raise CGCNNError(f"{word[:40]!r} for {name} is not a number. Correct it.")
            if word:
                settings[f"celldm({place})" if name == "celldm" else name] = reals([word], name)[0]
    return settings


def _card(text: str, name: str, rows: int, columns: int) -> _Card:
    card = _any_card(text, name)
    if card is None:
        raise CGCNNError(f"has no {name} card. Give the whole input, or the run's output.")
    if len(card.rows) < rows or any(len(row) < columns for row in card.rows[:rows]):
        raise cut_short(f"{name} has fewer than {rows} whole lines")
    following = card.rows[rows : rows + 1]
    if any(len(row) >= columns and is_real(row[columns - 1]) for row in following):
        raise CGCNNError(f"{name} has more than the {rows} lines that belong there. Correct it.")
    return _Card(card.option, card.rows[:rows])


def _any_card(text: str, name: str) -> _Card | None:
    """With its lines up to the next card."""
    heading = re.search(rf"(?im)^[ \t]*{name}(.*)$", text)
    if heading is None:
        return None
    rows = []
    for line in text[heading.end() :].replace(",", " ").split("\n"):
        if words := line.split():
            if _CARD.match(words[0]):
                break
            rows.append(words)
    return _Card(card_option(heading[1]), rows)


def _elements_of_potentials(text: str) -> dict[str, int]:
    """By species label, where the pseudopotential's file is named for an element."""
    card = _any_card(text, "ATOMIC_SPECIES")
    elements = {}
    for row in card.rows if card else ():
        symbol = re.match(r"[A-Za-z]{1,2}(?=[._-])", row[-1])
        if len(row) == 3 and symbol and symbol[0].capitalize() in NUMBERS:
            elements[row[0]] = NUMBERS[symbol[0].capitalize()]
    return elements


def _element(label: str, potentials: dict[str, int], warnings: list[str]) -> int:
    """A label is free text, so Os may be a surface oxygen; the pseudopotential tells."""
    if label not in potentials:
        return element_of(label)
    symbol = SYMBOLS[potentials[label]]
    if not label.lower().startswith(symbol.lower()):
        warnings.append(f"the species {label} was read as {symbol}, after its pseudopotential")
    return potentials[label]


def _listed_cell(card: _Card, alat: float) -> tuple[np.ndarray, float]:
    """The cell, and the lattice parameter that positions may be in."""
    unit, _, pasted = card.option.partition("=")  # an output writes `alat= 7.9`, in bohr
    if pasted and not alat:
        alat = reals([pasted], "CELL_PARAMETERS")[0] * BOHR
    if unit in ("", "cubic", "hexagonal"):  # the last two once chose the symmetry search
        unit = "alat" if alat else "bohr"
    scale = {"angstrom": 1.0, "bohr": BOHR, "alat": alat}.get(unit)
    if not scale:
        raise CGCNNError(
            f"gives its cell in {unit[:20]!r} but not that unit's length. "
            "Give celldm(1), or use bohr or angstrom."
        )
    cell = vectors(card.rows, "the cell") * scale
    return cell, alat or float(np.linalg.norm(cell[0]))


def _bravais_cell(ibrav: int, a: float, settings: Settings) -> np.ndarray:
    if ibrav not in (*_PRIMITIVE, *_CENTRED) or not a > 0:
        raise CGCNNError(
            f"ibrav = {ibrav} is no lattice, or lacks celldm(1). "
            "Use ibrav = 0 with CELL_PARAMETERS."
        )

    def length(place: int, name: str) -> float:
        return settings.get(f"celldm({place})", 0) * a or settings.get(name, 0)

    def cosine(place: int, name: str) -> float:
        return min(max(settings.get(f"celldm({place})") or settings.get(name, 0), -1), 1)

    if abs(ibrav) == 5:
        return a * _rhombohedral_axes(cosine(4, "cosab"), around_z=ibrav == 5)
    cosines = [0.0, 0.0, 0.0]
    if ibrav == 4:
        cosines[2] = -0.5
    elif ibrav in (12, 13):
        cosines[2] = cosine(4, "cosab")
    elif ibrav in (-12, -13):
        cosines[1] = cosine(5, "cosac")
    elif ibrav == 14:
        cosines = [cosine(4, "cosbc"), cosine(5, "cosac"), cosine(6, "cosab")]
    b = a if abs(ibrav) <= 7 else length(2, "b")  # cubic, hexagonal and tetragonal
    c = a if abs(ibrav) <= 3 else length(3, "c")  # cubic
    conventional = cell_from_parameters([a, b, c], np.degrees(np.arccos(cosines)).tolist())
    return np.array(_CENTRED[ibrav]) / 2 @ conventional if ibrav in _CENTRED else conventional


def _rhombohedral_axes(cosine: float, around_z: bool) -> np.ndarray:
    """Unit vectors around z, or else around (1, 1, 1)."""
    along = math.sqrt(max(1 + 2 * cosine, 0))
    across = math.sqrt(1 - cosine)
    if not around_z:
        return (along + across) / 3 - across * np.eye(3)
    x = across / math.sqrt(2)
    y = across / math.sqrt(6)
    z = along / math.sqrt(3)
    return np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]])
