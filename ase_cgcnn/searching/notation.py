"""How a user writes what to search: `Na,K-Ti-O`, `Li4Ti5O12` and `Sr=Ca,Sr0.75Ba0.25`."""

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.searching.candidates import system_name

Replacements = Mapping[str, str | Iterable[str]] | str | Iterable[str]
Choices = list[list[int]]  # for each place in a system, the atomic numbers that it may hold
Formula = tuple[tuple[int, int], ...]  # atomic numbers, ascending, with the least whole amounts
# What fills the sites of one element: atomic numbers, ascending, each with its share of the sites.
# The rest are vacant.
Filling = tuple[tuple[int, Fraction], ...]

# 0.33 means a third, and 0.167 a sixth.
_LARGEST_ROUNDED_DENOMINATOR = 12
_ROUNDING = 0.004


def parse_targets(texts: Iterable[str]) -> tuple[list[Choices], list[Formula]]:
    """The chemical systems and the formulas among these."""
    systems = []
    formulas = []
    for text in texts:
        amounts = parse_formula(text)
        if amounts is None:
            context = f"the system {text!r}"
            places = [place.split(",") for place in text.split("-")]
            systems.append([[_element(symbol, context) for symbol in place] for place in places])
        elif len(amounts) == 1:
            systems.append([list(amounts)])
        else:
            formulas.append(whole_formula(amounts))
    return systems, list(dict.fromkeys(formulas))


def whole_formula(amounts: Mapping[int, float]) -> Formula:
    """`Li0.5CoO2` is `LiCo2O4`."""
    exact = {number: _fraction(amounts[number]) for number in sorted(amounts)}
    multiple = math.lcm(*(amount.denominator for amount in exact.values()))
    divisor = math.gcd(*(int(amount * multiple) for amount in exact.values()))
    return tuple((number, int(amount * multiple) // divisor) for number, amount in exact.items())


def replacement_texts(replacements: Replacements) -> list[str]:
    """Each in the form `Sr=Ca,Ba`."""
    if isinstance(replacements, str):
        return [replacements]
    if isinstance(replacements, Mapping):
        return [
            f"{old}={new if isinstance(new, str) else ','.join(map(str, new))}"
            for old, new in replacements.items()
        ]
    return list(replacements)


def parse_replacements(texts: list[str]) -> dict[int, list[Filling]]:
    """By the atomic number that is replaced, what may stand for it."""
    if not texts:
        raise CGCNNError("--template needs at least one --replace, such as --replace Sr=Ca,Sr,Ba.")
    choices: dict[int, list[Filling]] = {}
    for text in texts:
        context = f"--replace {text}"
        old, equals, new = text.partition("=")
        if not equals or "," in old:
            raise CGCNNError(f"{context}: write one element, =, and a list: Sr=Ca,Sr,Ba.")
        fillings = choices.setdefault(_element(old, context), [])
        fillings += [_filling(part, context) for part in new.split(",")]
    return {number: list(dict.fromkeys(fillings)) for number, fillings in choices.items()}


def _filling(text: str, context: str) -> Filling:
    amounts = parse_formula(text)
    if amounts is None or not any(map(str.isdigit, text)):
        return ((_element(text, context), Fraction(1)),)
    filling = tuple((number, _fraction(amounts[number])) for number in sorted(amounts))
    if sum(share for _, share in filling) > 1:
        raise CGCNNError(
            f"{context}: the shares in {text} add up to {sum(amounts.values()):g}. Give each "
            "element's share of the sites, at most 1 in all, such as Sr0.75Ba0.25."
        )
    return filling


def _fraction(amount: float) -> Fraction:
    simple = Fraction(amount).limit_denominator(_LARGEST_ROUNDED_DENOMINATOR)
    return simple if simple and abs(simple - amount) < _ROUNDING else Fraction(f"{amount:.9g}")


def _element(text: str, context: str) -> int:
    """Its atomic number. `context` starts the message of an error."""
    symbol = text.strip()
    if symbol in NUMBERS:
        return NUMBERS[symbol]
    formula = parse_formula(symbol)
    if not symbol:
        cause = "an element is missing. Write a symbol, such as Mn, on each side of every - and ,"
    elif symbol.capitalize() in NUMBERS:
        cause = f"{symbol!r} is not an element. Did you mean {symbol.capitalize()}?"
    elif formula and len(formula) > 1 and context.startswith("--replace"):
        cause = f"{symbol!r} is not an element. Write a list as Ca,Ba and a mixture as Ca0.5Ba0.5."
    elif formula and len(formula) > 1:
        cause = (
            f"{symbol!r} is a formula, not an element. Give it on its own, or give its chemical "
            f"system, {system_name(tuple(formula))}."
        )
    else:
        cause = f"{symbol!r} is not an element. Write symbols with their capitals, such as Mn."
    raise CGCNNError(f"{context}: {cause}")
