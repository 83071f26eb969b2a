"""One CIF data block as a crystal."""

import math
import re
from contextlib import suppress

import gemmi
import numpy as np

from ase_cgcnn.elements import NUMBERS, SYMBOLS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.crystal import Crystal
from ase_cgcnn.io.formats import space_groups, symmetry
from ase_cgcnn.io.formats.cif_syntax import read_block
from ase_cgcnn.io.formula import element_of, formula_mismatch, parse_formula
from ase_cgcnn.io.text import cut_short

_OPERATORS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_Hall", "_symmetry_space_group_name_Hall")
_NAME = ("_space_group_name_H-M_alt", "_symmetry_space_group_name_H-M")
_NUMBER = ("_space_group_IT_number", "_symmetry_Int_Tables_number")
_MIXTURE = re.compile(r"(\d*\.\d+|\d+)\s*([A-Z][a-z]?)")
_IDENTITY = ("x,y,z",)


def parse(text: str) -> Crystal:
    block = read_block(text)
    lengths = [_item(block, f"_cell_length_{axis}") for axis in "abc"]
    if not any(lengths):
        raise CGCNNError("has no cell. Check that it is a whole CIF of a crystal.")
    angles = [_item(block, f"_cell_angle_{axis}") for axis in ("alpha", "beta", "gamma")]
    cell = symmetry.cell_from_parameters(_numbers(lengths), _numbers([a or "90" for a in angles]))
    warnings = [] if all(angles) else ["cell angles that are not given were taken as 90°"]
    formula = _item(block, "_chemical_formula_sum")
    listed = _listed_sites(block, cell, formula, warnings)
    units = _numbers([_item(block, "_cell_formula_units_Z")])[0]

    # Where the file allows several readings, its formula and multiplicities choose.
    readings: list[tuple[int, str, Crystal, str | None]] = []
    candidates = _candidates(block, cell, warnings)
    for name, ops in candidates:
        with suppress(*([CGCNNError] if readings or name != candidates[-1][0] else [])):
            crystal = symmetry.expand(listed, ops, cell)
            mismatch = formula_mismatch(crystal, formula, units if units > 0 else None)
            faults = bool(mismatch) + (
                len(candidates) > 1 and _against_multiplicities(block, crystal)
            )
            readings.append((faults, name, crystal, mismatch))
    fewest = min(faults for faults, *_ in readings)
    best = sorted((r for r in readings if r[0] == fewest), key=lambda r: len(r[2].numbers))
    _, name, crystal, mismatch = best[0]
    if any(not _same_sites(crystal, other) for _, _, other, _ in best[1:]):
        warnings.append(f"its symmetry is ambiguous and was read as {name}; list the operators")
    crystal.warnings += warnings + ([mismatch] if mismatch else [])
    return crystal


def _item(block: gemmi.cif.Block, *tags: str) -> str:
    """The first of these that has a value, unquoted."""
    for tag in tags:
        value = block.find_value(tag)
        if value is not None and not gemmi.cif.is_null(value):
            return gemmi.cif.as_string(value).strip()
    return ""


def _numbers(words: list[str]) -> list[float]:
    """NaN where a word is no number. Uncertainties such as `(3)` are dropped."""
    values = [gemmi.cif.as_number(word) for word in words]
    if math.isnan(sum(values)):
        values = [
            _unusual_number(w) if math.isnan(v) else v for w, v in zip(words, values, strict=True)
        ]
    return values


def _unusual_number(word: str) -> float:
    text = re.sub(r"\([\d.]*\)$", "", word.strip("'\"")).lower().replace("d", "e")
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        return math.nan


def _listed_sites(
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
    fractions = np.array([_numbers(axis) for axis in axes]).T
    if cartesian:
        fractions = fractions @ np.linalg.inv(cell)
    shares = _numbers(["1" if word in "?." else word for word in occupancies]) or [1.0] * count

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
    if any(re.match(r"(?i)wat|o-?h|nh\d", n) for n in names) and 1 not in numbers and not formula:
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


def _candidates(
    block: gemmi.cif.Block, cell: np.ndarray, warnings: list[str]
) -> list[space_groups.Setting]:
    if len(block.find_values("_space_group_symop_magn_operation_xyz")) or any(
        len(block.find_values(tag))
        for tag in (
            "_space_group_symop_magn_operation.xyz",
            "_space_group_symop_ssg_operation_algebraic",
        )
    ):
        raise CGCNNError(
            "is a magnetic or modulated CIF, whose symmetry is not read. Export it in P1."
        )
    triplets = next(
        (tuple(map(gemmi.cif.as_string, c)) for t in _OPERATORS if len(c := block.find_values(t))),
        (),
    )
    stated = [_item(block, *tags) for tags in (_HALL, _NAME, _NUMBER)]
    named = space_groups.settings(*stated)
    if any(triplets):
        ops = symmetry.operators(triplets)
        if len(ops) > 1 and not symmetry.fits_cell(ops, cell):
            warnings.append("its symmetry operators do not fit its cell")
        # Some files list too few operators for the group that they name.
        fuller = [s for s in named if len(s[1]) > len(ops) and symmetry.fits_cell(s[1], cell)]
        return [("the listed operators", ops), *fuller]
    if not any(stated):
        warnings.append("no symmetry is given: read as P1")
        return [("P1", symmetry.operators(_IDENTITY))]
    fitting = [setting for setting in named if symmetry.fits_cell(setting[1], cell)]
    if not fitting:
        raise CGCNNError(
            f"the space group {next(filter(None, stated))[:40]!r} is unknown or does not fit the "
            "cell. Correct it, or list the symmetry operators."
        )
    return fitting


def _against_multiplicities(block: gemmi.cif.Block, crystal: Crystal) -> bool:
    counts = _numbers(list(block.find_values("_atom_site_symmetry_multiplicity")))
    shares = _numbers(list(block.find_values("_atom_site_occupancy"))) or [1.0] * len(counts)
    stated = sum(count * share for count, share in zip(counts, shares, strict=False))
    return stated > 0 and not math.isclose(stated, crystal.filling().sum(), rel_tol=0.02)


def _same_sites(one: Crystal, other: Crystal) -> bool:
    if len(one.numbers) != len(other.numbers):
        return False
    inverse = np.linalg.inv(one.cell)
    waves = [
        np.exp(2j * np.pi * c.positions @ inverse @ _PROBES).T @ c.numbers for c in (one, other)
    ]
    return bool(np.allclose(waves[0], waves[1], atol=0.05 * len(one.numbers)))


# Two sets of sites with the same structure factors at all of these are, in practice, the same.
_PROBES = np.indices((5, 5, 5)).reshape(3, -1)
