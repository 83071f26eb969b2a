"""What many crystals are made of, as flat arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS, FORMULA_RANK, SYMBOLS
from ase_cgcnn.crystal.formula import write_formula

# Fractions that agree to one part in this many are the same composition.
_FRACTION_STEPS = 2**20
_FORMULA_ORDER = np.array(sorted(FORMULA_RANK, key=FORMULA_RANK.__getitem__))


@dataclass
class Compositions:
    """The elements of C crystals, with T terms in all. None is empty.

    Crystal `i` has the terms from `offsets[i]` up to `offsets[i + 1]`, by rising atomic number.
    """

    offsets: np.ndarray  # (C + 1,) int64
    numbers: np.ndarray  # (T,) int64 atomic numbers
    amounts: np.ndarray  # (T,) float64 atoms in the cell or the formula, all positive

    @classmethod
    def of_sites(cls, numbers: np.ndarray, site_counts: np.ndarray) -> "Compositions":
        """From the atomic numbers of all the sites, where crystal `i` has `site_counts[i]`."""
        crystal = np.repeat(np.arange(len(site_counts)), site_counts)
        terms, amounts = np.unique(crystal * ELEMENTS + numbers, return_counts=True)
        offsets = np.searchsorted(terms, np.arange(len(site_counts) + 1) * ELEMENTS)
        return cls(offsets, terms % ELEMENTS, amounts.astype(np.float64))

    @classmethod
    def of_table(cls, amounts: np.ndarray) -> "Compositions":
        """From a (C, ELEMENTS) array of amounts by atomic number."""
        terms = (amounts > 0).ravel().nonzero()[0]
        offsets = terms.searchsorted(np.arange(0, amounts.size + 1, ELEMENTS))
        return cls(offsets, terms % ELEMENTS, amounts.take(terms).astype(np.float64))

    @classmethod
    def of_dicts(cls, compositions: Iterable[Mapping[int, float]]) -> "Compositions":
        """From each crystal's amounts by atomic number."""
        offsets = [0]
        numbers: list[int] = []
        amounts: list[float] = []
        for composition in compositions:
            for number in sorted(composition):
                if composition[number] > 0:
                    numbers.append(number)
                    amounts.append(composition[number])
            offsets.append(len(numbers))
        return cls(np.array(offsets), np.array(numbers, np.int64), np.array(amounts, np.float64))

    @classmethod
    def join(cls, parts: Sequence["Compositions"]) -> "Compositions":
        return cls(
            offsets_of(np.concatenate([part.sizes for part in parts])),
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.amounts for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, i: int) -> dict[int, float]:
        terms = slice(self.offsets[i], self.offsets[i + 1])
        return dict(zip(self.numbers[terms].tolist(), self.amounts[terms].tolist(), strict=True))

    def __iter__(self) -> Iterator[dict[int, float]]:
        return map(self.__getitem__, range(len(self)))

    @property
    def sizes(self) -> np.ndarray:
        """(C,) how many elements each crystal has."""
        return self.offsets[1:] - self.offsets[:-1]

    @property
    def owners(self) -> np.ndarray:
        """(T,) the crystal of each term."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @cached_property
    def fractions(self) -> np.ndarray:
        """(T,) atom fractions, which sum to 1 in each crystal."""
        return self.amounts / np.repeat(self.sums(self.amounts), self.sizes)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """(C,) the sum over each crystal of a value for each term."""
        return np.add.reduceat(terms, self.offsets[:-1])

    def take(self, indices: np.ndarray) -> "Compositions":
        sizes = self.offsets[indices + 1] - self.offsets[indices]
        offsets = offsets_of(sizes)
        terms = np.repeat(self.offsets[indices] - offsets[:-1], sizes) + np.arange(offsets[-1])
        return Compositions(offsets, self.numbers[terms], self.amounts[terms])

    def keys(self) -> np.ndarray:
        """(C,) uint64 hashes, equal for crystals with the same elements in the same proportions."""
        steps = np.rint(self.fractions * _FRACTION_STEPS).astype(np.int64)
        return self.sums(_scrambled((steps * ELEMENTS + self.numbers).astype(np.uint64)))

    def formulas(self) -> list[str]:
        """As `write_formula` gives them."""
        table = np.zeros((len(self), ELEMENTS))
        table[self.owners, self.numbers] = self.amounts
        return write_formulas(table)


def write_formulas(compositions: np.ndarray) -> list[str]:
    """`write_formula` for each row of (C, ELEMENTS) atoms by atomic number, many times quicker."""
    if len(compositions) == 1:  # for which the passes below cost more than they save
        numbers = compositions[0].nonzero()[0].tolist()
        return [write_formula({number: compositions.item(0, number) for number in numbers})]
    in_order = compositions.take(_FORMULA_ORDER, axis=1)
    rows, places = in_order.nonzero()
    amounts = in_order[rows, places]
    counts = amounts.astype(np.int64)
    divisors = np.zeros(len(compositions), dtype=np.int64)
    np.gcd.at(divisors, rows, counts)
    reduced = counts // np.maximum(divisors, 1)[rows]

    formulas = [""] * len(compositions)
    terms = zip(rows.tolist(), _FORMULA_ORDER[places].tolist(), reduced.tolist(), strict=True)
    for row, number, count in terms:
        formulas[row] += SYMBOLS[number] if count == 1 else f"{SYMBOLS[number]}{count}"
    for row in set(rows[counts != amounts].tolist()):
        own = compositions[row].tolist()
        formulas[row] = write_formula({n: amount for n, amount in enumerate(own) if amount})
    return formulas


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of some consecutive runs begins, and where the last ends."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def _scrambled(values: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, after which sums of different terms do not collide."""
    values = (values ^ (values >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> 27)) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> 31)
