"""The atom sites that a CIF block lists."""

import re
from functools import lru_cache

import gemmi
import numpy as np

from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import element_of, parse_formula
from ase_cgcnn.io.formats import symmetry
from ase_cgcnn.io.formats.cif_syntax import column, columns, numbers_in
from ase_cgcnn.io.text import cut_short

Occupants = tuple[tuple[int, float], ...]  # atomic numbers, and their parts of a site

_TAGS = [
    f"_atom_site_{name}"
    for name in ("fract_x", "fract_y", "fract_z", "label", "type_symbol", "occupancy", "calc_flag")
]
_HOLDS_HYDROGEN = re.compile(r"wat|o-?h|nh\d", re.IGNORECASE)
_MIXTURE = re.compile(r"(\d*\.\d+|\d+)\s*([A-Z][a-z]?)")


def listed_sites(
    block: gemmi.cif.Block, cell: np.ndarray, formula: str, warnings: list[str]
) -> symmetry.Listed:
    *axes, labels, symbols, occupancies, flags = columns(block, _TAGS)
    cartesian = not axes[0]
    if cartesian:
        axes = [column(block, f"_atom_site_Cartn_{axis}") for axis in "xyz"]
    count = len(axes[0])
    labels, symbols = (list(map(gemmi.cif.as_string, quoted)) for quoted in (labels, symbols))
    if not count or not (labels or symbols):
        raise cut_short("it lists no atom sites")
    if any(len(c) != count for c in (*axes, *filter(None, (labels, symbols, occupancies, flags)))):
        raise cut_short("its atom site columns differ in length")
    coordinates = numbers_in(axes[0] + axes[1] + axes[2])
    fractions = np.array(coordinates).reshape(3, count).T
    if cartesian:
        fractions = fractions @ np.linalg.inv(cell)
    shares = numbers_in(["1" if word in "?." else word for word in occupancies]) or [1.0] * count

    declared = parse_formula(formula) if not symbols else None
    has_symbols, blank = bool(symbols), [""] * count
    labels, symbols = labels or blank, symbols or blank
    if flags:
        dummies = [row for row in range(count) if flags[row].lower() == "dum"]
    else:
        suspects = range(count) if -1 in coordinates else ()
        dummies = [r for r in suspects if labels[r][:1] in "HD" and (fractions[r] == -1).all()]
    for row in dummies:
        shares[row], name = 0, labels[row] or symbols[row]
        warnings.append(f"the dummy site {name} has no position and was left out")

    rows, numbers, amounts = [], [], []
    for row, (label, symbol, share) in enumerate(zip(labels, symbols, shares, strict=True)):
        if share == 0:
            continue
        for number, part in _in_symbol(symbol) if symbol else _in_label(label, declared):
            rows.append(row)
            numbers.append(number)
            amounts.append(part * share)
    names = [f"{labels[row]} {symbols[row]}" for row in rows]
    if not has_symbols and not declared and (doubtful := _doubtful_label(labels, numbers)):
        warnings.append(f"the label {doubtful} was read as {SYMBOLS[element_of(doubtful)]}")
    if not formula and any(v not in "0?." for v in column(block, "_atom_site_attached_hydrogens")):
        warnings.append("hydrogen is declared but has no sites")
    if not formula and 1 not in numbers and any(map(_HOLDS_HYDROGEN.match, names)):
        warnings.append("site names imply hydrogen, but it has no sites")
    return symmetry.Listed(names, numbers, fractions.take(rows, axis=0), np.array(amounts))


def _doubtful_label(labels: list[str], numbers: list[int]) -> str | None:
    """Among carbon atoms CA may be one more, and HO a hydroxyl's hydrogen."""
    for label in (label for label in labels if re.match(r"[HCNO][A-Z]", label)):
        first = NUMBERS[label[0]]
        if element_of(label) not in (first, 17) and (first == 1 or first in numbers):
            return label
    return None


@lru_cache(maxsize=4096)
def _in_symbol(symbol: str) -> Occupants:
    if "+" in symbol[:-1] and len(parts := _MIXTURE.findall(symbol)) > 1:  # 0.8Nb + 0.2Zr
        return tuple((element_of(name), float(share)) for share, name in parts)
    return ((element_of(symbol), 1.0),)


def _in_label(label: str, declared: dict[int, float] | None) -> Occupants:
    """A label such as CA1 or Ho1 may be carbon or hydrogen; the formula knows."""
    number, first = element_of(label), NUMBERS.get(label[:1].upper())
    if declared and number not in declared and first in declared:
        number = first
    return ((number, 1.0),)
