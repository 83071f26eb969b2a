"""The atom sites that a CIF block lists."""

import re

import gemmi
import numpy as np

from ase_cgcnn.elements import NUMBERS, SYMBOLS
from ase_cgcnn.io.formats import symmetry
from ase_cgcnn.io.formats.cif_syntax import numbers_in
from ase_cgcnn.io.formula import element_of, parse_formula
from ase_cgcnn.io.text import cut_short

_MIXTURE = re.compile(r"(\d*\.\d+|\d+)\s*([A-Z][a-z]?)")


def listed_sites(
    block: gemmi.cif.Block, cell: np.ndarray, formula: str, warnings: list[str]
) -> symmetry.Listed:
    def column(name: str) -> list[str]:
        return list(block.find_values(f"_atom_site_{name}"))

    axes = [column(f"fract_{axis}") for axis in "xyz"]
    cartesian = not axes[0]
    if cartesian:
        axes = [column(f"Cartn_{axis}") for axis in "xyz"]
    count = len(axes[0])
    labels, symbols = column("label"), column("type_symbol")
    occupancies, flags = column("occupancy"), column("calc_flag")
    if not count or not (labels or symbols):
        raise cut_short("it lists no atom sites")
    if any(len(c) != count for c in (*axes, *filter(None, (labels, symbols, occupancies, flags)))):
        raise cut_short("its atom site columns differ in length")
    fractions = np.array([numbers_in(axis) for axis in axes]).T
    if cartesian:
        fractions = fractions @ np.linalg.inv(cell)
    shares = numbers_in(["1" if word in "?." else word for word in occupancies]) or [1.0] * count

    declared = parse_formula(formula) if not symbols else None
    rows, names, numbers, amounts = [], [], [], []
    for row in range(count):
        label = gemmi.cif.as_string(labels[row]) if labels else ""
        symbol = gemmi.cif.as_string(symbols[row]) if symbols else ""
        is_dummy = bool(flags) and flags[row].lower() == "dum"
        if is_dummy or (label[:1] in "HD" and not flags and (fractions[row] == -1).all()):
            warnings.append(f"the dummy site {label or symbol} has no position and was left out")
        elif shares[row] != 0:
            for number, part in _occupants(symbol, label, declared):
                rows.append(row)
                names.append(f"{label} {symbol}")
                numbers.append(number)
                amounts.append(part * shares[row])
    if not symbols and not declared and (doubtful := _doubtful_label(labels, numbers)):
        warnings.append(f"the label {doubtful} was read as {SYMBOLS[element_of(doubtful)]}")
    if not formula and any(v not in "0?." for v in column("attached_hydrogens")):
        warnings.append("hydrogen is declared but has no sites")
    if not formula and 1 not in numbers and any(re.match(r"(?i)wat|o-?h|nh\d", n) for n in names):
        warnings.append("site names imply hydrogen, but it has no sites")
    return symmetry.Listed(names, numbers, fractions[rows], np.array(amounts))


def _doubtful_label(labels: list[str], numbers: list[int]) -> str | None:
    """Among carbon atoms CA may be one more, and HO a hydroxyl's hydrogen."""
    for label in (label for label in labels if re.match(r"[HCNO][A-Z]", label)):
        first = NUMBERS[label[0]]
        if element_of(label) not in (first, 17) and (first == 1 or first in numbers):
            return label
    return None


def _occupants(
    symbol: str, label: str, declared: dict[int, float] | None
) -> list[tuple[int, float]]:
    if "+" in symbol[:-1] and len(parts := _MIXTURE.findall(symbol)) > 1:  # 0.8Nb + 0.2Zr
        return [(element_of(name), float(share)) for share, name in parts]
    number = element_of(symbol or label)
    # Without a symbol, a label such as CA1 or Ho1 may be carbon or hydrogen; the formula knows.
    first = NUMBERS.get(label[:1].upper())
    if declared and number not in declared and first in declared:
        number = first
    return [(number, 1.0)]
