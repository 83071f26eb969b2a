"""Element symbols and formulas as files spell them, and as we write them."""

import math
import re
from collections.abc import Mapping
from functools import lru_cache

from ase_cgcnn.crystal.crystal import Crystal, site_name
from ase_cgcnn.crystal.elements import FORMULA_RANK, NUMBERS, SYMBOLS
from ase_cgcnn.errors import CGCNNError

_SPELLINGS = {**NUMBERS, "D": 1}  # not T, which in a crystal is more often a tetrahedral site
# Crystallographers' names for water, hydroxyl, ammonium and the like stand for the heavy atom.
_GROUPS = {"wat": 8, "water": 8, "oh": 8, "ow": 8, "hw": 1, "nh": 7, "ch": 6, "dw": 1}
_HEAVIEST_IN_LABELS = 98
_TERM = re.compile(r"([A-Z][a-z]?|[()\[\]])(\d+\.?\d*|\.\d+)?")
_TOLERANCE = 0.03


def write_formula(amounts: Mapping[int, float], *, reduced: bool = True) -> str:
    """Such as `LiFePO4`, metals first. Fractional amounts are those of the cell."""
    whole = {number: round(amount) for number, amount in amounts.items()}
    if all(whole[n] and abs(amount - whole[n]) < 1e-4 for n, amount in amounts.items()):
        divisor = math.gcd(*whole.values()) if reduced else 1
        amounts = {number: amount // divisor for number, amount in whole.items()}
    return site_name({n: amounts[n] for n in sorted(amounts, key=FORMULA_RANK.__getitem__)})


@lru_cache(maxsize=4096)
def element_of(text: str) -> int:
    """The element in `Fe`, `FE`, `Fe3+`, `Fe_pv/1a2b`, `O1`, `Ow2`, `Wat`, `NH4`, `D` and so on."""
    found = re.match(r"\d{0,3}([A-Za-z]+)", text)
    letters = found.group(1) if found else ""
    if letters.lower() in _GROUPS and letters != "Nh":
        return _GROUPS[letters.lower()]
    if letters.lower().startswith("wat"):
        return 8
    if letters in _SPELLINGS:
        return _SPELLINGS[letters]
    number = NUMBERS.get(letters[:2].capitalize(), 0)
    if 0 < number <= _HEAVIEST_IN_LABELS and not letters.lower().startswith(("vac", "dum")):
        return number
    # A one-letter element with a tag, as in `Oa`, `C1B` or `OH2`, but not a word such as `Vac`.
    first = letters[:1].upper()
    if first in NUMBERS and (first in "HBCNOFPS" or letters[1:].isupper() or len(letters) == 1):
        return NUMBERS[first]
    raise _no_element(text)


@lru_cache(maxsize=4096)
def strict_element_of(text: str) -> int:
    """As `element_of`, for fields that hold a symbol and at most a charge, number or suffix."""
    found = re.match(r"[A-Za-z]+", text)
    number = _SPELLINGS.get(found.group().capitalize()) if found else None
    if not number or (number > _HEAVIEST_IN_LABELS and text != SYMBOLS[number]):
        raise _no_element(text)
    return number


def _no_element(text: str) -> CGCNNError:
    return CGCNNError(
        f"{text[:40]!r} is a dummy or no element. Give each site a real element, or remove it."
    )


def parse_formula(text: str) -> dict[int, float] | None:
    """Amounts by atomic number, or None for text that is not plainly a formula."""
    compact = "".join(text.split())
    if not compact or len(compact) > 500 or _TERM.sub("", compact):
        return None
    stack: list[dict[int, float]] = [{}]
    for token, count in _TERM.findall(compact):
        if token in "([" and not count:
            stack.append({})
            continue
        if token in ")]" and len(stack) > 1:
            part = stack.pop()
        elif token in _SPELLINGS:
            part = {_SPELLINGS[token]: 1.0}
        else:
            return None
        for number, amount in part.items():
            stack[-1][number] = stack[-1].get(number, 0.0) + amount * float(count or 1)
    amounts = {number: amount for number, amount in stack[0].items() if amount > 0}
    return amounts if len(stack) == 1 and amounts else None


def same_proportions(one: Mapping[int, float], other: Mapping[int, float]) -> bool:
    """To 3% of each element's share, with slack for traces that a formula rounds away."""
    total, other_total = sum(one.values()), sum(other.values())
    return all(
        math.isclose(
            one.get(n, 0) / total, other.get(n, 0) / other_total, rel_tol=_TOLERANCE, abs_tol=1e-3
        )
        for n in one.keys() | other.keys()
    )


def formula_mismatch(crystal: Crystal, text: str, units: float | None = None) -> str | None:
    """A warning if the crystal is not what its file declares: `units` times the formula `text`."""
    declared = parse_formula(text)
    if declared is None:
        return None
    read = crystal.composition()
    if declared != read and not same_proportions(declared, read):
        formula = write_formula(read, reduced=False)
        no_sites = ": hydrogen has no sites" if 1 in declared and 1 not in read else ""
        return f"the file declares {text.strip()} but its sites hold {formula}{no_sites}"
    if units:
        atoms, expected = sum(read.values()), sum(declared.values())
        # pymatgen writes the whole cell as the formula, and its common factor as Z.
        whole_cell = all(amount % units == 0 for amount in declared.values())
        cells = [expected * units, *[expected] * whole_cell]
        if not any(math.isclose(atoms, size, rel_tol=0.05) for size in cells):
            formula = write_formula(read, reduced=False)
            return f"the file declares {units:g} × {text.strip()} but its cell holds {formula}"
    return None
