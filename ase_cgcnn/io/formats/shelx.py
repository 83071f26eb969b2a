"""SHELX `.res` and `.ins` files, and those of AIRSS, which may follow one another in a file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ase_cgcnn.crystal.checks import checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import HYDROGEN
from ase_cgcnn.crystal.formula import formula_mismatch, strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import operators, symmetry
from ase_cgcnn.io.formats.fields import cell_from_parameters, integer, is_count, is_real, reals
from ase_cgcnn.io.text import cut_short

_CENTRINGS = dict(enumerate("PIRFABC", start=1))
_KEPT_COMMANDS = ("TITL", "CELL", "LATT", "SYMM", "SFAC", "FVAR", "UNIT")
_OTHER_COMMANDS = frozenset(
    """ABIN ACTA ANIS ANSC ANSR BASF BEDE BIND BLOC BOND BUMP CGLS CHIV CONF CONN DAMP DANG DEFS
    DELU DFIX DISP EADP EGEN EQIV ESEL EXTI EXYZ FEND FIND FLAT FMAP FREE GRID HFIX HOPE HTAB INIT
    ISOR L.S. LAUE LIST LONE MERG MIND MOLE MORE MPLA NCSY NEUT NTRY OMIT PATT PHAN PLAN PLOP PRIG
    RIGU RTAB SADI SAME SHEL SIMU SIZE SPEC STIR SUMP SWAT TEMP TEXP TIME TREF TWIN TWST VECT WGHT
    WIGL WPDB XNPD ZERR""".split()  # noqa: SIM905
)
_FIXED_AT_ONE = 11.0  # the default occupancy, in the code of `_decoded`
_CODE_STEP = 10  # each free variable adds this to a coded value
_ATOM_LINE = re.compile(r"[A-Za-z]\S{0,7}\s+\d+(\s+[-+]?[\d.]+){3}")
_AIRSS_TITLE = re.compile(r"\S+( [-+.\deE]+){3}")  # a name, the pressure, volume and enthalpy


@dataclass(slots=True)
class _Atom:
    """An atom's line, with what the commands before it add."""

    name: str  # with its residue and part, which make it unique
    element: int  # its place in SFAC, from 1
    coded: list[float]  # x, y, z and the occupancy
    move: list[float]  # a shift in x, y and z, and a sign
    is_constrained: bool  # within an AFIX group
    last_column: str  # a displacement, or for AIRSS the spin


@dataclass
class _Instructions:
    commands: dict[str, list[list[str]]] = field(default_factory=lambda: defaultdict(list))
    atoms: list[_Atom] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def words(self, command: str) -> list[str]:
        return [word for line in self.commands[command] for word in line]


def split(text: str) -> list[str]:
    parts = re.split(r"(?im)^(?=[ \t]*TITL\b)", text)
    return parts[1:] or parts


def parse(text: str) -> Crystal:
    instructions = _read(text)
    parameters = instructions.words("CELL")[1:7]
    if len(parameters) < 6:
        raise CGCNNError("has no cell. Give it a CELL line with a wavelength and six numbers.")
    cell = cell_from_parameters(reals(parameters[:3], "CELL"), reals(parameters[3:], "CELL"))
    symbols = [word for word in instructions.words("SFAC") if not is_real(word)]
    unit = _asymmetric_unit(instructions, symbols)
    group = _operators(instructions)
    # SHELX divides an occupancy by the order of the site's symmetry; other writers do not.
    orders = symmetry.site_orders(unit, group, cell)
    unit.occupancies = symmetry.times_site_order(unit.occupancies, orders)
    crystal = symmetry.expand(unit, group, cell)

    crystal.warnings += instructions.warnings
    counts = zip(symbols, instructions.words("UNIT"), strict=False)
    declared = " ".join(symbol.capitalize() + count for symbol, count in counts)
    if mismatch := formula_mismatch(crystal, declared):
        crystal.warnings.append(mismatch)
    if _AIRSS_TITLE.match(" ".join(instructions.words("TITL"))):
        spins = [atom.last_column or "0" for atom in instructions.atoms]
        crystal.magmoms = checked_magmoms(spins, len(crystal.numbers))
    return crystal


def _statements(text: str, warnings: list[str]) -> Iterator[list[str]]:
    """The words of each instruction, up to the last. A line that starts blank is a comment."""
    lines = [line.partition("!")[0].rstrip() for line in text.split("\n")]
    # Some programs, and pasting, indent what is no comment.
    indents_comments = any(map(_ATOM_LINE.match, lines)) and any(
        line.upper().startswith("CELL") for line in lines
    )
    words: list[str] = []
    for line in lines:
        is_indented = line[:1].isspace()
        if words and not is_indented:  # the line before ended with = for nothing
            yield words
            words = []
        if not words and re.match(r"(?i)\s*(END$|HKLF\b)|END\b", line):
            return
        if not words and is_indented and indents_comments:
            if _ATOM_LINE.match(line.strip()):
                warnings.append(f"{line.split()[0]} is indented, and so a comment, not an atom")
            continue
        if not words and line.strip().upper().startswith("REM"):
            continue
        words += line.removesuffix("=").split()
        if words and not line.endswith("="):
            yield words
            words = []
    raise cut_short("it has no END line")


def _read(text: str) -> _Instructions:
    instructions = _Instructions()
    latest: dict[str, list[str]] = {"RESI": [], "PART": [], "AFIX": [], "MOVE": []}
    in_fragment = False  # a model's geometry, which is not in the crystal
    for name, *values in _statements(text, instructions.warnings):
        command = name.upper().partition("_")[0]
        if command == "FRAG" or in_fragment:
            in_fragment = command != "FEND"
        elif command in _KEPT_COMMANDS:
            instructions.commands[command].append(values)
        elif command in latest:
            latest[command] = values
        elif command.startswith("+"):
            instructions.warnings.append(f"the included file {name.lstrip('+')[:60]} was not read")
        elif command in _OTHER_COMMANDS or re.fullmatch(r"Q\d+", command):  # a Q is a map's peak
            continue
        elif instructions.commands["SFAC"]:
            instructions.atoms.append(_atom(name, values, latest))
    return instructions


def _atom(name: str, values: list[str], latest: dict[str, list[str]]) -> _Atom:
    if len(values) < 4 or not is_count(values[0]):
        line = " ".join([name, *values])
        raise cut_short(f"the line {line[:40]!r} is neither a command nor an atom")
    # An occupancy on PART or AFIX overrides the atoms' own, unless it is the default.
    overriding = reals(latest["PART"][1:2] + latest["AFIX"][2:3], "PART or AFIX")
    occupancies = [value for value in overriding if value != _FIXED_AT_ONE]
    occupancies += [*reals(values[4:5], "the atoms"), _FIXED_AT_ONE]
    move = reals(latest["MOVE"][:4], "MOVE")
    return _Atom(
        name=" ".join([name, *latest["RESI"], *latest["PART"][:1]]),
        element=int(values[0]),
        coded=[*reals(values[1:4], "the atoms"), occupancies[0]],
        move=move + [0.0, 0.0, 0.0, 1.0][len(move) :],
        is_constrained=latest["AFIX"][:1] not in ([], ["0"]),
        last_column=values[5] if len(values) > 5 else "",
    )


def _asymmetric_unit(instructions: _Instructions, symbols: list[str]) -> symmetry.AsymmetricUnit:
    atoms = instructions.atoms
    if not atoms or not all(0 < atom.element <= len(symbols) for atom in atoms):
        raise cut_short("it has no atoms, or one whose element is not in SFAC")
    free_variables = reals(instructions.words("FVAR"), "FVAR")
    unit = symmetry.AsymmetricUnit([], [], np.empty(0), [])
    fractions = []
    for atom in atoms:
        number = strict_element_of(symbols[atom.element - 1])
        *position, occupancy = (_decoded(value, free_variables) for value in atom.coded)
        if atom.is_constrained and not any(atom.coded[:3]):  # for the refinement to place
            name = atom.name.split()[0]
            if number != HYDROGEN:
                raise CGCNNError(f"the atom {name} has no position yet. Use the refined .res file.")
            instructions.warnings.append(f"the atom {name} has no position yet and was left out")
        elif occupancy != 0:
            *shift, sign = atom.move
            unit.names.append(atom.name)
            unit.numbers.append(number)
            unit.occupancies.append(occupancy)
            fractions.append([step + sign * x for step, x in zip(shift, position, strict=True)])
    unit.fractions = np.array(fractions)
    return unit


def _decoded(value: float, free_variables: list[float]) -> float:
    """10 + p is a fixed p; 10 m + p is p times free variable m; its negative takes the rest."""
    if not abs(value) >= _CODE_STEP / 2:
        return value
    variable = (abs(value) + _CODE_STEP / 2) // _CODE_STEP
    part = abs(value) - _CODE_STEP * variable
    if variable == 1:
        return part if value > 0 else -part
    if not variable <= len(free_variables):
        raise cut_short(f"an atom uses free variable {variable:.0f}, which FVAR does not give")
    refined = free_variables[int(variable) - 1]
    return part * (refined if value > 0 else 1 - refined)


def _operators(instructions: _Instructions) -> np.ndarray:
    """SYMM, with the inversion (if LATT is positive) and the centring that LATT implies."""
    lattice = integer(next(iter(instructions.words("LATT")), "1"), "LATT")
    if abs(lattice) not in _CENTRINGS:
        raise CGCNNError(f"LATT {lattice} is no lattice type. Use 1 to 7, or -1 to -7.")
    group = operators.from_triplets(("x,y,z", *map("".join, instructions.commands["SYMM"])))
    if lattice > 0:
        group = np.concatenate([group, -group])
    group = operators.products(operators.centring(_CENTRINGS[abs(lattice)]), group)
    group = operators.distinct(group)  # some writers list what LATT implies as well
    if not operators.is_group(group):
        raise CGCNNError(
            "its LATT and SYMM lines are not a group: one is missing or mistyped. Correct them."
        )
    return group
