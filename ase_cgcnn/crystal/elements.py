"""The periodic table, as far as this package needs it."""

from ase.data import atomic_numbers, chemical_symbols, covalent_radii

SYMBOLS: list[str] = list(chemical_symbols)
NUMBERS: dict[str, int] = {symbol: number for symbol, number in atomic_numbers.items() if number}
ELEMENTS = len(SYMBOLS)  # rows of a table indexed by atomic number
HYDROGEN = 1
RADII = covalent_radii  # Cordero et al., 2008; Å

# The order in which formulas list them, after every metal (IUPAC, 2005).
NON_METALS = tuple(
    NUMBERS[symbol]
    for symbol in "He Ne Ar Kr Xe B Si C Sb As P N H Te Se S O I Br Cl F".split()  # noqa: SIM905
)
_ROW_STARTS = (1, 3, 11, 19, 37, 55, 87, ELEMENTS)  # the atomic number that begins each period
_COLUMNS = 18
_PERIODS = 7
_LAST_F_COLUMN = 17  # La to Lu, and Ac to Lr, lie in columns 3 to 17 of their own rows


def table_position(number: int) -> tuple[int, int]:
    """Row and column from 1, with the lanthanides and actinides as rows 8 and 9."""
    row = next(row for row, start in enumerate(_ROW_STARTS) if start > number)
    from_left = number - _ROW_STARTS[row - 1] + 1
    if from_left <= 2 and SYMBOLS[number] != "He":
        return row, from_left
    if row >= 6 and from_left <= _LAST_F_COLUMN:
        return row + 2, from_left
    elements_after = _ROW_STARTS[row] - number - 1
    return row, _COLUMNS - elements_after


def _formula_rank(number: int) -> tuple[int, int, int]:
    """Metals by group, the heaviest first and the f block as group 3; then the non-metals."""
    if number in NON_METALS:
        return _COLUMNS + 1, NON_METALS.index(number), 0
    row, column = table_position(number)
    group = 3 if row > _PERIODS else column
    return group, -row, number


FORMULA_RANK = {number: _formula_rank(number) for number in NUMBERS.values()}
