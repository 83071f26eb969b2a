"""The atom sites that a CIF block lists."""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat

import numpy as np

from ase_cgcnn.crystal.elements import HYDROGEN, NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import HEAVIEST_IN_LABELS, SPELLINGS, DeclaredFormula, element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.cif_syntax import Block, column, columns, item, numbers_in, unquoted
from ase_cgcnn.io.formats.symmetry import AsymmetricUnit
from ase_cgcnn.io.text import cut_short

Occupants = tuple[tuple[int, float], ...]  # atomic numbers, each with its part of a site

_TAGS = [
    f"_atom_site_{name}"
    for name in ("fract_x", "fract_y", "fract_z", "label", "type_symbol", "occupancy", "calc_flag")
]
_NO_POSITION = -1.0  # all three coordinates of an atom that was not located
_HOLDS_HYDROGEN = re.compile(r"(?i)(?<![a-z])(wat|o-?[hd]|nh(\d|<)|[hd](<sub>)?[23](</sub>)?o$)")
_MIXTURE_TERM = re.compile(r"(\d*\.\d+|\d+)(?:\(\d+\))?\s*([^\s+\d(][^\s+]*)")
_WATER = re.compile(r"[HD][23]O")
_METRIC_TOLERANCE = 0.02  # between a cell and a matrix that is written with few digits


@dataclass(slots=True)
class Sites:
    """The sites that have positions, and what was noticed on the way."""

    unit: AsymmetricUnit
    warnings: list[str] = field(default_factory=list)
    unplaced: set[int] = field(default_factory=set)  # elements with a site that has no position


def read_sites(block: Block, cell: np.ndarray, formula: DeclaredFormula | None) -> Sites:
    x, y, z, labels, symbols, occupancy_words, flags = columns(block, _TAGS)
    is_cartesian = not x
    if is_cartesian:
        x, y, z = (column(block, f"_atom_site_Cartn_{axis}") for axis in "xyz")
    count = len(x)
    labels = unquoted(labels)
    symbols = unquoted(symbols)
    if not count or not (any(labels) or any(symbols)):
        raise CGCNNError("lists no atom sites. Use a CIF that has the atoms' coordinates.")
    optional = filter(None, (labels, symbols, occupancy_words, flags))
    if any(len(words) != count for words in (y, z, *optional)):
        raise cut_short("its atom site columns differ in length")

    words = x + y + z
    values = numbers_in(words)
    if has_gaps := math.isnan(sum(values)):  # old ICSD files write a zero as a dot
        values = [0.0 if word == "." else value for word, value in zip(words, values, strict=True)]
    coordinates = np.array(values).reshape(3, count).T
    fractions = _from_cartesian(block, coordinates, cell) if is_cartesian else coordinates
    labels = labels or [""] * count
    symbols = symbols or [""] * count
    occupancies = _occupancies(occupancy_words, count)
    sites = Sites(AsymmetricUnit(labels, [], fractions, occupancies))

    if flags or has_gaps or _NO_POSITION in values:
        for row in _rows_without_position(words, coordinates, flags, symbols, labels):
            _leave_out(sites, row, symbols[row] or labels[row])
    _assign_elements(sites, symbols, formula)
    if formula is None and HYDROGEN not in sites.unit.numbers:
        attached = numbers_in(column(block, "_atom_site_attached_hydrogens"))
        if any(hydrogens > 0 for hydrogens in attached):
            sites.warnings.append("hydrogen is declared but has no sites")
        elif any(map(_implies_hydrogen, {*labels, *symbols})):
            sites.warnings.append("site names imply hydrogen, but it has no sites")
    return sites


@lru_cache(maxsize=4096)
def _implies_hydrogen(name: str) -> bool:
    return _HOLDS_HYDROGEN.search(name) is not None


def _occupancies(words: list[str], count: int) -> list[float]:
    if not words:
        return [1.0] * count
    if words.count(words[0]) == count > 1:
        return _occupancies(words[:1], 1) * count
    return numbers_in(["1" if word in ("?", ".") else word for word in words])


def _rows_without_position(
    words: list[str],
    coordinates: np.ndarray,
    flags: list[str],
    symbols: list[str],
    labels: list[str],
) -> list[int]:
    """`words` holds every x, then every y, then every z."""
    count = len(labels)
    marked = (coordinates == _NO_POSITION).all(axis=1)
    # A program that does not wrap atoms into the cell may put one at -1, -1, -1.
    are_wrapped = not (coordinates[~marked] < _NO_POSITION / 2).any()
    dots_are_zeros = any(0 < words[row::count].count(".") < 3 for row in range(count))
    rows = []
    for row in range(count):
        position = words[row::count]
        is_hydrogen = _element_or_none(symbols[row] or labels[row]) == HYDROGEN
        if (
            (flags and flags[row].lower() == "dum")
            or "?" in position
            or (marked[row] and (is_hydrogen or are_wrapped))
            or (is_hydrogen and position.count(".") == 3 and not dots_are_zeros)
        ):
            rows.append(row)
    return rows


def _element_or_none(name: str) -> int | None:
    try:
        return element_of(name)
    except CGCNNError:
        return None


def _leave_out(sites: Sites, row: int, symbol: str) -> None:
    number = _element_or_none(symbol)
    if sites.unit.occupancies[row] != 0:
        name = sites.unit.names[row] or symbol
        sites.warnings.append(f"the dummy site {name} has no position and was left out")
        if number:
            sites.unplaced.add(number)
    sites.unit.occupancies[row] = 0


def _assign_elements(sites: Sites, symbols: list[str], formula: DeclaredFormula | None) -> None:
    """Give each element of a mixed symbol a row, and drop empty sites."""
    listed = sites.unit
    if all(symbols) and 0 not in listed.occupancies:
        listed.numbers = list(map(NUMBERS.get, symbols, repeat(0)))
        if all(listed.numbers):  # the usual case: bare symbols
            return

    rows = []
    unit = AsymmetricUnit([], [], listed.fractions, [])
    for row, (label, symbol) in enumerate(zip(listed.names, symbols, strict=True)):
        if listed.occupancies[row] == 0:
            continue
        occupants = _in_symbol(symbol) if symbol else ((_in_label(label, formula), 1.0),)
        for term, (number, part) in enumerate(occupants):
            rows.append(row)
            unit.names.append(f"{label} {symbol} {term}")
            unit.numbers.append(number)
            unit.occupancies.append(part * listed.occupancies[row])
    unit.fractions = listed.fractions.take(rows, axis=0)
    sites.unit = unit
    if not any(symbols) and formula is None:
        labels = [listed.names[row] for row in rows]
        if doubtful := _doubtful_label(labels, unit.numbers):
            sites.warnings.append(
                f"the label {doubtful} was read as {SYMBOLS[element_of(doubtful)]}"
            )


@lru_cache(maxsize=4096)
def _in_symbol(symbol: str) -> Occupants:
    """Pauling File symbols can be mixtures and groups: `0.6(2)OH<sub>2</sub> + 0.4F`."""
    text = re.sub(r"<sup>.*?</sup>", "", symbol)
    terms = _MIXTURE_TERM.findall(text) if re.match(r"\d*\.\d|\d+[A-Z].*\+.", text) else []
    if not terms:
        return ((_in_group(text), 1.0),)
    return tuple(
        (_in_group(name), float(part))
        for part, name in terms
        if name[0] != "□" and not name.lower().startswith("vac")
    )


def _in_group(name: str) -> int:
    """The one atom that stands for a group such as H2O or NH4."""
    plain = re.sub(r"</?sub>", "", name)
    if _WATER.match(plain):
        return NUMBERS["O"]
    heavy = set(re.findall("[A-Z][a-z]?", plain)) - {"H", "D"}
    if plain != name and len(heavy) > 1:
        raise CGCNNError(
            f"one site stands for the whole group {plain[:40]}, whose atoms have no positions. "
            "Use a complete structure."
        )
    return element_of(heavy.pop() if plain != name and heavy else plain)


def _in_label(label: str, formula: DeclaredFormula | None) -> int:
    """A label such as CA1 or Ho1 may be carbon or hydrogen; the formula knows."""
    number = element_of(label)
    first = SPELLINGS.get(label[:1].upper())
    if first is None or (formula and number in formula.amounts):
        return number
    if number > HEAVIEST_IN_LABELS or (formula and first in formula.amounts):
        return first
    return number


def _doubtful_label(labels: list[str], numbers: list[int]) -> str | None:
    """Among carbon atoms CA may be one more, and HO a hydroxyl's hydrogen."""
    for label in labels:
        if re.match(r"[HCNO][A-Z]", label) and not label.startswith("CL"):
            first = NUMBERS[label[0]]
            if element_of(label) != first and (first == HYDROGEN or first in numbers):
                return label
    return None


def _from_cartesian(block: Block, positions: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Fractions, by the block's own axes. If it gives none, a is along x and b in the xy plane."""
    if (to_cartesian := _transformation(block, "Cartn")) is not None:
        vectors = to_cartesian[:, :3].T
        origin = to_cartesian[:, 3]
    elif (to_fractions := _transformation(block, "fract")) is not None:
        vectors = np.linalg.pinv(to_fractions[:, :3]).T
        origin = -to_fractions[:, 3] @ vectors
    else:
        axes = item(block, "_atom_sites_Cartn_transform_axes", "_atom_sites_fract_transform_axes")
        is_orthogonal = np.count_nonzero(cell) == 3
        if axes and not is_orthogonal:
            raise CGCNNError(
                f"gives its Cartesian axes only in words ({axes[:60]!r}). "
                "Export it with fractional coordinates."
            )
        return positions @ np.linalg.inv(cell)
    lengths = np.linalg.norm(cell, axis=1)
    difference = np.abs(vectors @ vectors.T - cell @ cell.T)
    if not (difference < _METRIC_TOLERANCE * np.outer(lengths, lengths)).all():
        raise CGCNNError(
            "its Cartesian transformation does not fit its cell. "
            "Export it with fractional coordinates."
        )
    return (positions - origin) @ np.linalg.pinv(vectors)


def _transformation(block: Block, target: str) -> np.ndarray | None:
    """(3, 4): a matrix and a shift, under the tags of core CIF or of mmCIF."""
    core = f"_atom_sites_{target}_tran"
    words = []
    for i in "123":
        words += [item(block, f"{core}_matrix_{i}{j}", f"{core}sf_matrix[{i}][{j}]") for j in "123"]
        words.append(item(block, f"{core}_vector_{i}", f"{core}sf_vector[{i}]"))
    if not any(words):
        return None
    # What is no number becomes a zero, which then does not fit the cell.
    values = np.array(numbers_in([word or "0" for word in words]))
    return np.where(np.abs(values) < 1e6, values, 0).reshape(3, 4)
