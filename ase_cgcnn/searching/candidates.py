"""What the two kinds of search, by elements and by template, have in common."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import FORMULA_RANK, SYMBOLS
from ase_cgcnn.errors import CGCNNError

System = tuple[int, ...]  # a chemical system: its atomic numbers, ascending


class Candidate(NamedTuple):
    """A structure type with elements on it, in the shape and volume that are usual for them."""

    crystal: Crystal
    prototype: str
    structure_type: str  # the common name, or empty
    space_group: int
    # ln of how likely it is, over the likeliest that was asked for, before any network has run.
    log_likelihood: float
    is_named: bool = True  # else it was made only to compete with what the user asked for


class Space(Protocol):
    """The candidates of one search, by the chemical system that each belongs to."""

    total: int  # there are at most this many
    elements: set[int]

    def systems(self) -> Iterable[System]:
        """Every one that has candidates, once."""

    def candidates(self, system: System) -> list[Candidate]:
        """Those with exactly these elements. No two are equal."""

    def count(self, system: System) -> int:
        """At most how many `candidates` gives, without making them."""

    def subsystems(self, system: System) -> list[System]:
        """The smaller systems within this one that have candidates."""


def system_name(system: System) -> str:
    """Such as `Li-Mn-O`."""
    return "-".join(SYMBOLS[number] for number in sorted(system, key=FORMULA_RANK.__getitem__))


def better_polymorphs(formulas: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """(n,) for each row, how many rows with the same key in `formulas` have lower `costs`."""
    order = np.lexsort((costs, formulas))
    in_order = formulas[order]
    counts = np.empty(len(order), np.int64)
    counts[order] = np.arange(len(order)) - np.searchsorted(in_order, in_order)
    return counts


def check_size(candidates: int, what: str, limit: int) -> None:
    """Refuse a search of more than `limit` candidates. `what` says where they come from."""
    if candidates > limit:
        raise CGCNNError(
            f"this search has up to {candidates:,} candidates ({what}), and the limit is "
            f"{limit:,}. Ask for fewer, or allow them with --max-candidates {candidates}."
        )
