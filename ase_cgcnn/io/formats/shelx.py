"""SHELX `.res` and `.ins` files, and those of AIRSS, which may follow one another in a file."""

import re

import gemmi
import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import formula_mismatch, strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import symmetry
from ase_cgcnn.io.text import as_number, cut_short, numbers

_CENTRINGS = dict(enumerate("PIRFABC", start=1))
_COMMANDS = frozenset(
    """ABIN ACTA AFIX ANIS ANSC ANSR BASF BIND BLOC BOND BUMP CGLS CHIV CONF CONN DAMP DANG DEFS
    DELU DFIX DISP EADP EQIV EXTI EXYZ FEND FLAT FMAP FRAG FREE GRID HFIX HOPE HTAB ISOR L.S. LAUE
    LIST MERG MOLE MORE MOVE MPLA NCSY NEUT OMIT PART PLAN PRIG REM RESI RIGU RTAB SADI SAME SHEL
    SIMU SIZE SPEC STIR SUMP SWAT TEMP TIME TITL TWIN TWST WGHT WIGL WPDB XNPD ZERR""".split()  # noqa: SIM905
)


def split(text: str) -> list[str]:
    parts = re.split(r"(?im)^(?=[ \t]*TITL\b)", text)
    return parts[1:] or parts


def parse(text: str) -> Crystal:
    cards: dict[str, list[list[str]]] = {
        name: [] for name in ("CELL", "LATT", "SYMM", "SFAC", "FVAR", "UNIT")
    }
    atoms: list[list[str]] = []
    part_share: list[str] = []
    for line in re.sub(r"=[ \t]*\n[ \t]", " ", text).split("\n"):
        words = line.partition("!")[0].split()
        command = words[0].upper().partition("_")[0] if words else "REM"
        if command in ("END", "HKLF"):
            break
        if command in cards:
            cards[command].append(words[1:])
        elif command == "PART":
            part_share = words[2:3]
        elif command not in _COMMANDS and cards["SFAC"] and not re.fullmatch(r"Q\d+", command):
            if len(words) < 5 or not words[1].isdigit():
                raise cut_short(f"the line {line[:40]!r} is neither a command nor an atom")
            atoms.append(words[:5] + (part_share or words[5:6] or ["11"]))
    else:
        raise cut_short("it has no END line")
    if not cards["CELL"] or len(cards["CELL"][0]) < 7:
        raise CGCNNError("has no cell. Give it a CELL line with a wavelength and six numbers.")
    parameters = numbers(cards["CELL"][0][1:7], "the cell")
    cell = symmetry.cell_from_parameters(parameters[:3], parameters[3:])
    symbols = [word for card in cards["SFAC"] for word in card if as_number(word) is None]
    if not atoms or not all(0 < int(atom[1]) <= len(symbols) for atom in atoms):
        raise cut_short("it has no atoms, or one whose element is not in SFAC")

    free = numbers([word for card in cards["FVAR"] for word in card], "FVAR")
    values = np.array([[_decoded(v, free) for v in numbers(a[2:], "the atoms")] for a in atoms])
    listed = symmetry.Listed(
        [atom[0] for atom in atoms],
        [strict_element_of(symbols[int(atom[1]) - 1]) for atom in atoms],
        values[:, :3],
        np.ones(len(atoms)),
    )
    ops = _operators(cards)
    # SHELX divides an occupancy by the order of the site's symmetry; other writers do not.
    order = len(ops) / np.bincount(symmetry.images(listed, ops, cell)[1])
    scaled = np.round(values[:, 3] * order, 3)
    listed.shares = np.where(scaled > 1.05, values[:, 3], scaled)
    crystal = symmetry.expand(listed, ops, cell)
    if cards["UNIT"]:
        declared = " ".join(
            s.capitalize() + n for s, n in zip(symbols, cards["UNIT"][0], strict=False)
        )
        crystal.warnings += filter(None, [formula_mismatch(crystal, declared)])
    return crystal


def _decoded(value: float, free: list[float]) -> float:
    """10 + p is a fixed p; 10 m + p is p times free variable m; its negative takes the rest."""
    if not abs(value) >= 5:
        return value
    variable = int((min(abs(value), 1e6) + 5) // 10)
    part = abs(value) - 10 * variable
    if variable == 1:
        return part if value > 0 else -part
    if variable > len(free):
        raise cut_short(f"an atom uses free variable {variable}, which FVAR does not give")
    return part * (free[variable - 1] if value > 0 else 1 - free[variable - 1])


def _operators(cards: dict[str, list[list[str]]]) -> np.ndarray:
    lattice = int(cards["LATT"][0][0]) if cards["LATT"] else 1
    if abs(lattice) not in _CENTRINGS:
        raise CGCNNError(f"LATT {lattice} is no lattice type. Use 1 to 7, or -1 to -7.")
    ops = symmetry.operators(("x,y,z", *("".join(card) for card in cards["SYMM"])))
    if lattice > 0:
        ops = np.concatenate([ops, -ops])
    shifts = np.array(gemmi.symops_from_hall(f"{_CENTRINGS[abs(lattice)]} 1").cen_ops)
    moves = np.zeros((len(shifts), 1, 3, 4))
    moves[:, 0, :, 3] = shifts / gemmi.Op.DEN
    return (ops + moves).reshape(-1, 3, 4)
