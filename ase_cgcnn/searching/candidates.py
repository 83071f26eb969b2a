"""What the two kinds of search, by elements and by template, have in common."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import FORMULA_RANK, NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.errors import CGCNNError

System = tuple[int, ...]  # a chemical system: its atomic numbers, ascending


class Candidate(NamedTuple):
    """A structure type with elements on it, at the volume that is usual for them."""

    crystal: Crystal
    prototype: str
    space_group: int
    # ln of how likely it is, over the likeliest of its system, before any network has run.
    log_likelihood: float


class Space(Protocol):
    """The candidates of one search, by the chemical system that each belongs to."""

    def candidates(self, system: System) -> list[Candidate]:
        """Those with exactly these elements, likeliest first. No two are equal."""

    def count(self, system: System) -> int:
        """At most how many `candidates` gives, without making them."""

    def is_named(self, system: System) -> bool:
        """Whether the user asked for it, and not only for a system that it is part of."""

    def subsystems(self, system: System) -> list[System]:
        """The smaller systems within this one that have candidates."""


class Plan(NamedTuple):
    """A search that is ready to start."""

    space: Space
    systems: Iterator[System]  # every one that has candidates, once
    total: int  # at most this many candidates
    elements: set[int]


def system_name(system: System) -> str:
    """Such as `Li-Mn-O`."""
    return "-".join(SYMBOLS[number] for number in sorted(system, key=FORMULA_RANK.__getitem__))


def parse_elements(text: str, context: str) -> list[int]:
    """The atomic numbers in `Ca,Sr,Ba`, once each. `context` starts the message of an error."""
    symbols = [symbol.strip() for symbol in text.split(",")]
    for symbol in symbols:
        if symbol not in NUMBERS:
            raise CGCNNError(f"{context}: {_not_an_element(symbol)}")
    return [NUMBERS[symbol] for symbol in dict.fromkeys(symbols)]


def check_size(candidates: int, what: str, limit: int) -> None:
    """Refuse a search of more than `limit` candidates. `what` says where they come from."""
    if candidates > limit:
        raise CGCNNError(
            f"this search has up to {candidates:,} candidates ({what}), and the limit is "
            f"{limit:,}. Ask for fewer, or allow them with --max-candidates {candidates}."
        )


def _not_an_element(symbol: str) -> str:
    if not symbol:
        return "an element is missing. Write a symbol, such as Mn, on each side of every - and ,"
    formula = parse_formula(symbol)
    if formula and len(formula) > 1:
        return (
            f"{symbol!r} is a formula, not an element. Its chemical system is written "
            f"{system_name(tuple(formula))}."
        )
    if symbol.capitalize() in NUMBERS:
        return f"{symbol!r} is not an element. Did you mean {symbol.capitalize()}?"
    return f"{symbol!r} is not an element. Give symbols, such as Mn."
