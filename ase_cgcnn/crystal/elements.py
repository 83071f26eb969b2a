"""The periodic table, as far as this package needs it."""

from ase.data import atomic_numbers, chemical_symbols, covalent_radii

SYMBOLS: list[str] = list(chemical_symbols)
NUMBERS: dict[str, int] = {symbol: number for symbol, number in atomic_numbers.items() if number}
ELEMENTS = len(SYMBOLS)  # rows of a table indexed by atomic number
RADII = covalent_radii  # Cordero et al., 2008; Å

# The order in which formulas list them, after every metal (IUPAC, 2005).
NON_METALS = tuple(
    NUMBERS[symbol]
    for symbol in "He Ne Ar Kr Xe B Si C Sb As P N H Te Se S O I Br Cl F".split()  # noqa: SIM905
)
_ROW_STARTS = (1, 3, 11, 19, 37, 55, 87, ELEMENTS)


def table_position(number: int) -> tuple[int, int]:
    """Row and column from 1, with the lanthanides and actinides as rows 8 and 9."""
    row = next(row for row, start in enumerate(_ROW_STARTS) if start > number)
    from_left, from_right = number - _ROW_STARTS[row - 1] + 1, 19 - (_ROW_STARTS[row] - number)
    if from_left <= 2 and number != 2:
        return row, from_left
    if row >= 6 and from_left <= 17:
        return row + 2, from_left
    return row, from_right


def _formula_rank(number: int) -> tuple[int, int, int]:
    if number in NON_METALS:
        return 19, NON_METALS.index(number), 0
    row, column = table_position(number)
    return 3 if row > 7 else column, -row, number


FORMULA_RANK = {number: _formula_rank(number) for number in NUMBERS.values()}
