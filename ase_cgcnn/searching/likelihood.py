"""Which prototypes are likely for some elements, and with which element in which role.

The likelihood is naive Bayes: how common the prototype is, times how often each role holds its
element or one like it. Stable crystals tend to be simple, so that is multiplied by the symmetry of
the lattice over the atoms in the cell. The constants were chosen on validation crystals.
"""

from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.matching.symmetry import lattice_operations
from ase_cgcnn.searching.candidates import System, better_polymorphs
from ase_cgcnn.searching.chemistry import Chemistry
from ase_cgcnn.searching.notation import Formula
from ase_cgcnn.searching.prototypes import Prototype, placings

_SIMILAR_CRYSTALS = 6  # what similar elements say of a role weighs as much as this many crystals
_LEAST_PROBABILITY = 1e-4  # so that no element is ruled out of a role
# Where one of these is present, a formula whose charges can cancel is e times as likely. None is
# left out for its charges, so intermetallics and metal-rich compounds stay.
_ANIONS = frozenset(map(NUMBERS.get, ("H", "N", "O", "S", "Se", "Te", "F", "Cl", "Br", "I")))
_LOG_NEUTRAL_ODDS = 1.0
# A distorted type stands for its parent only if it is far likelier than a symmetric one.
_SYMMETRY_POWER = 2.5
_SPACE_GROUPS = 231  # more than the largest number


class Ranked(NamedTuple):
    """n placings of a system's k elements on prototypes, likeliest first."""

    prototypes: list[Prototype]
    numbers: np.ndarray  # (n, k) the element in each role
    log_likelihoods: np.ndarray  # (n,) over the likeliest
    keys: np.ndarray  # (n,) the same for equal crystals, whichever prototypes are ranked


class PrototypeRanker:
    """Ranks T prototypes that all have k roles."""

    def __init__(self, prototypes: list[Prototype], chemistry: Chemistry) -> None:
        self._prototypes = prototypes
        self._chemistry = chemistry
        role_sizes = np.array([each.geometry.role_sizes() for each in prototypes])
        self._placings = placings(role_sizes.shape[1])
        self._counts = np.array([each.element_counts for each in prototypes], dtype=np.float32)
        self._members = self._counts[:, :1].sum(axis=2, keepdims=True)  # (T, 1, 1)
        operations = np.array([lattice_operations(each.space_group) for each in prototypes])
        self._log_priors = np.log(self._members.ravel() * operations / role_sizes.sum(axis=1))

        # From here on, an array has a row for each of the T k! placings on a prototype.
        ways = len(self._placings)
        parents = np.array([each.parent for each in prototypes])
        first_equal = np.array([each.first_equal for each in prototypes])
        self._parent_keys = (parents[:, None] * ways + first_equal).ravel() * _SPACE_GROUPS
        self._keys = self._parent_keys + np.repeat([p.space_group for p in prototypes], ways)
        self.distinct = len(np.unique(self._parent_keys))  # the most that a system has
        self._symmetry_bonus = _SYMMETRY_POWER * np.log(operations).repeat(ways)
        reduced = role_sizes // np.gcd.reduce(role_sizes, axis=1, keepdims=True)
        self._amounts = reduced[:, self._placings.argsort(axis=1)].reshape(len(self._keys), -1)
        self._formulas = np.ravel_multi_index(tuple(self._amounts.T), self._amounts.max(axis=0) + 1)

    def for_system(self, system: System, count: int, taken: np.ndarray) -> Ranked:
        """The likeliest `count`, without the keys that are `taken`.

        Of the distortions of one parent, only the one that suits the elements best is among them.
        """
        return self._rank(system, np.arange(len(self._keys)), self._parent_keys, count, taken)

    def for_formula(self, formula: Formula, count: int, taken: np.ndarray) -> Ranked:
        """As `for_system`, but with a distortion of each parent in every space group."""
        system = tuple(number for number, _ in formula)
        return self._rank(system, self._rows_of(formula), self._keys, count, taken)

    def distinct_with(self, formula: Formula) -> int:
        """The most that `for_formula` gives."""
        return len(np.unique(self._keys[self._rows_of(formula)]))

    def _rows_of(self, formula: Formula) -> np.ndarray:
        return np.flatnonzero((self._amounts == [amount for _, amount in formula]).all(axis=1))

    def _rank(
        self, system: System, rows: np.ndarray, keys: np.ndarray, count: int, taken: np.ndarray
    ) -> Ranked:
        """Rows with one key are one candidate: the best of them, as likely as all together."""
        scores = self._log_likelihoods(np.array(system))
        rows = rows[np.argsort(-(scores + self._symmetry_bonus)[rows], kind="stable")]
        distinct, best, owners = np.unique(keys[rows], return_index=True, return_inverse=True)
        totals = np.log(np.bincount(owners, np.exp(scores[rows])))
        # A formula's third polymorph counts a third, or a few formulas would use up the budget.
        totals -= np.log1p(better_polymorphs(self._formulas[rows[best]], -totals))
        order = np.argsort(-totals, kind="stable")
        order = order[~np.isin(distinct[order], taken)][:count]
        types, ways = np.divmod(rows[best[order]], len(self._placings))
        return Ranked(
            [self._prototypes[i] for i in types.tolist()],
            np.array(system)[self._placings[ways]],
            totals[order] - totals.max(initial=-np.inf),
            distinct[order],
        )

    def _log_likelihoods(self, numbers: np.ndarray) -> np.ndarray:
        """(T k!,), by prototype and then by placing."""
        similar = self._counts @ self._chemistry.substitution[:, numbers] / self._members
        seen = self._counts[:, :, numbers] + _SIMILAR_CRYSTALS * similar
        in_role = np.log(seen / (self._members + _SIMILAR_CRYSTALS) + _LEAST_PROBABILITY)
        roles = np.arange(len(numbers))
        scores = in_role[:, roles, self._placings].sum(axis=2, dtype=np.float64)
        scores = (scores + self._log_priors[:, None]).ravel()
        if _ANIONS.intersection(numbers.tolist()):
            scores[self._chemistry.can_be_neutral(numbers, self._amounts)] += _LOG_NEUTRAL_ODDS
        return scores
