"""Element symbols and formulas as files spell them, and as we write them."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal, site_name
from ase_cgcnn.crystal.elements import FORMULA_RANK, HYDROGEN, NUMBERS, SYMBOLS
from ase_cgcnn.errors import CGCNNError

Amounts = Mapping[int, float]  # atoms, by atomic number

HEAVIEST_IN_LABELS = NUMBERS["Cf"]  # beyond it, letters such as Og or Hs are a tagged O or H

SPELLINGS = {**NUMBERS, "D": HYDROGEN}  # not T, which is more often a tetrahedral site
# Crystallographers' names for water, hydroxyl, ammonium and the like stand for the heavy atom.
_GROUPS = {"oh": "O", "ow": "O", "hw": "H", "dw": "H", "nh": "N", "ch": "C"}
_TAGGED = "HDBCNOFPS"  # elements whose labels often go on with letters, as in Oa or Hb
_NO_ATOM = ("vac", "du")
_TERM = re.compile(r"([A-Z][a-z]?|[()\[\]])(\d+\.?\d*|\.\d+)?", re.ASCII)
# What follows the dot of a hydrate or another adduct. A full stop is such a dot only before water
# or ammonia, and not in a count below 1.
_AFTER_DOT = re.compile(r"[·•∙⋅*]\s*(?P<count>\d+\.?\d*)?(?P<adduct>[^·•∙⋅*]+)")
_AFTER_STOP = re.compile(r"(?<!\D0)\.\s*(?P<count>\d*)\s*\(?(?P<adduct>[HD]2O|NH3)\)?\s*(?=$|\.)")
_IN_BRACKETS = r"(\g<adduct>)\g<count>"
# CaSO4.0.5H2O and Al2O3.2SiO2 can each be read in two ways.
_TWO_STOPS = re.compile(r"\.\d+\.\d")
_ANION_TWICE = re.compile(r"(O|S|F|Cl|Br|I)(?:[1-9]\d*)?\.\d+(?=[A-Z])[^(\[]*\1(?![a-z])")
_LONGEST_FORMULA = 500  # characters
_WHOLE = 1e-4  # an amount this near to a whole number is one
_TOLERANCE = 0.03  # of an element's fraction
_TRACE = 1e-3  # of all atoms; a formula may round that much away
_SIZE_TOLERANCE = 0.1  # a wrong symmetry is off by a factor, a rounded formula by far less


def write_formula(amounts: Amounts, *, reduced: bool = True) -> str:
    """Such as `LiFePO4`, metals first. Fractional amounts are those of the cell."""
    whole = {number: round(amount) for number, amount in amounts.items()}
    if all(whole[n] and abs(amount - whole[n]) < _WHOLE for n, amount in amounts.items()):
        divisor = math.gcd(*whole.values()) if reduced else 1
        amounts = {number: amount // divisor for number, amount in whole.items()}
    return site_name({n: amounts[n] for n in sorted(amounts, key=FORMULA_RANK.__getitem__)})


def element_list(numbers: Iterable[int]) -> str:
    """Such as `Fe, O`, in the order of a formula."""
    return ", ".join(SYMBOLS[number] for number in sorted(numbers, key=FORMULA_RANK.__getitem__))


@lru_cache(maxsize=4096)
def element_of(text: str) -> int:
    """The element in `Fe`, `FE`, `Fe3+`, `Fe_pv/1a2b`, `O1`, `Ow2`, `Wat`, `NH4`, `D` and so on."""
    match = re.match(r"\d{0,3}([A-Za-z]+)", text)
    letters = match[1] if match else ""
    if letters in SPELLINGS:
        return SPELLINGS[letters]
    if letters.lower() in _GROUPS:
        return NUMBERS[_GROUPS[letters.lower()]]
    if letters.lower().startswith("wat"):
        return NUMBERS["O"]
    if letters.lower().startswith(_NO_ATOM):
        raise _no_element(text)
    number = NUMBERS.get(letters[:2].capitalize(), 0)
    if 0 < number <= HEAVIEST_IN_LABELS:
        return number
    first = letters[:1].upper()
    if first in SPELLINGS and (first in _TAGGED or letters[1:].isupper() or len(letters) == 1):
        return SPELLINGS[first]
    raise _no_element(text)


@lru_cache(maxsize=4096)
def strict_element_of(text: str) -> int:
    """As `element_of`, for fields that hold a symbol and at most a charge, number or suffix."""
    match = re.match(r"[A-Za-z]+", text)
    number = SPELLINGS.get(match.group().capitalize()) if match else None
    if not number or (number > HEAVIEST_IN_LABELS and text != SYMBOLS[number]):
        raise _no_element(text)
    return number


def _no_element(text: str) -> CGCNNError:
    return CGCNNError(
        f"{text[:40]!r} is a dummy or no element. Give each site a real element, or remove it."
    )


def parse_formula(text: str) -> dict[int, float] | None:
    """Amounts by atomic number, or None for text that is not plainly a formula.

    It may have brackets and fractions, as `Li0.5Co(OH)2` does, or be a hydrate: `CuSO4.5H2O`.
    """
    if len(text) > _LONGEST_FORMULA or _TWO_STOPS.search(text):
        return None
    bracketed = _AFTER_STOP.sub(_IN_BRACKETS, _AFTER_DOT.sub(_IN_BRACKETS, text))
    compact = "".join(bracketed.split())
    terms = _TERM.findall(compact)
    if "".join(map("".join, terms)) != compact or _ANION_TWICE.search(compact):
        return None
    brackets: list[dict[int, float]] = [{}]  # the amounts within each open bracket
    for token, count in terms:
        if number := SPELLINGS.get(token):
            brackets[-1][number] = brackets[-1].get(number, 0.0) + float(count or 1)
        elif token in "([" and not count:
            brackets.append({})
        elif token in ")]" and len(brackets) > 1:
            for number, amount in brackets.pop().items():
                brackets[-1][number] = brackets[-1].get(number, 0.0) + amount * float(count or 1)
        else:
            return None
    amounts = {number: amount for number, amount in brackets[0].items() if 0 < amount < math.inf}
    return amounts if len(brackets) == 1 and amounts else None


def same_proportions(one: Amounts, other: Amounts) -> bool:
    """To 3% of each element's fraction, with slack for traces that a formula rounds away."""
    total = sum(one.values())
    other_total = sum(other.values())
    return all(
        math.isclose(
            one.get(number, 0) / total,
            other.get(number, 0) / other_total,
            rel_tol=_TOLERANCE,
            abs_tol=_TRACE,
        )
        for number in one.keys() | other.keys()
    )


@dataclass(slots=True)
class DeclaredFormula:
    """What a file says that its cell holds, to be compared with what its sites hold."""

    text: str
    amounts: dict[int, float]
    units: float | None  # Z, the formula units in the cell

    @classmethod
    def parse(cls, text: str, units: float | None = None) -> "DeclaredFormula | None":
        amounts = parse_formula(text)
        return cls(text.strip(), amounts, units) if amounts else None

    def _placed(self, held: Amounts) -> Amounts:
        """The formula without hydrogen, if the sites have none: X-rays often cannot place it."""
        if HYDROGEN in held or self.amounts.keys() == {HYDROGEN}:
            return self.amounts
        return {number: amount for number, amount in self.amounts.items() if number != HYDROGEN}

    def has_proportions_of(self, held: Amounts) -> bool:
        return same_proportions(self._placed(held), held)

    def has_size_of(self, held: Amounts) -> bool:
        """Whether Z formula units are as many atoms. True if Z is not given."""
        if not self.units:
            return True
        in_formula = sum(self._placed(held).values())
        sizes = [in_formula * self.units]
        # pymatgen writes the whole cell as the formula, and its common factor as Z.
        if all(amount % self.units == 0 for amount in self.amounts.values()):
            sizes.append(in_formula)
        atoms = sum(held.values())
        return any(math.isclose(atoms, size, rel_tol=_SIZE_TOLERANCE) for size in sizes)

    def describes(self, held: Amounts) -> bool:
        return self.has_proportions_of(held) and self.has_size_of(held)

    def mismatch(self, held: Amounts) -> str | None:
        """A warning that names the elements that differ, or None if the sites agree."""
        if self.amounts != held and not same_proportions(self.amounts, held):
            formula = write_formula(held, reduced=False)
            differences = "; ".join(self._differences(held))
            return f"the file declares {self.text} but its sites hold {formula}: {differences}"
        if not self.has_size_of(held):
            formula = write_formula(held, reduced=False)
            return f"the file declares {self.units:g} × {self.text} but its cell holds {formula}"
        return None

    def _differences(self, held: Amounts) -> list[str]:
        missing = self.amounts.keys() - held.keys()
        undeclared = held.keys() - self.amounts.keys()
        ratios = {n: held[n] / amount for n, amount in self.amounts.items() if n in held}
        weights = [self.amounts[number] for number in ratios] or [1]
        usual = np.quantile([*ratios.values()] or [1], 0.5, weights=weights, method="inverted_cdf")
        # Half the tolerance: fractions also shift because the total does.
        more = [n for n, ratio in ratios.items() if ratio > usual * (1 + _TOLERANCE / 2)]
        less = [n for n, ratio in ratios.items() if ratio < usual * (1 - _TOLERANCE / 2)]
        phrases = {
            "hydrogen has no sites": missing & {HYDROGEN},
            "no sites for {}": missing - {HYDROGEN},
            "undeclared {}": undeclared,
            "more {}": more,
            "less {}": less,
        }
        return [text.format(element_list(numbers)) for text, numbers in phrases.items() if numbers]


def formula_mismatch(crystal: Crystal, text: str) -> str | None:
    """A warning if the crystal does not have the proportions of the formula `text`."""
    declared = DeclaredFormula.parse(text)
    return declared.mismatch(crystal.composition()) if declared else None
