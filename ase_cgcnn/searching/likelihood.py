"""Which prototypes are likely for some elements, and with which element in which role.

The likelihood is naive Bayes: how common the prototype is, times how often each role holds its
element or one like it. The constants were chosen on validation systems.
"""

from typing import NamedTuple

import numpy as np

from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.matching.symmetry import lattice_operations
from ase_cgcnn.searching.candidates import System
from ase_cgcnn.searching.chemistry import Chemistry
from ase_cgcnn.searching.prototypes import Prototype, placings

_SIMILAR_CRYSTALS = 20  # what similar elements say of a role weighs as much as this many crystals
_LEAST_PROBABILITY = 1e-4  # so that no element is ruled out of a role
_POPULARITY_POWER = 0.8  # under 1, as the commonest types were also the most often tried
# A distorted member stands for its family only if it is far likelier than a symmetric one.
_SYMMETRY_POWER = 1.5
# Where one of these is present, a formula whose charges can cancel is e times as likely. None is
# left out for its charges, so intermetallics and metal-rich compounds stay.
_ANIONS = frozenset(map(NUMBERS.get, ("H", "N", "O", "S", "Se", "Te", "F", "Cl", "Br", "I")))
_LOG_NEUTRAL_ODDS = 1.0


class Ranked(NamedTuple):
    """n placings of a system's k elements on prototypes, likeliest first."""

    prototypes: np.ndarray  # (n,) indices into `Ranking.prototypes`
    numbers: np.ndarray  # (n, k) the element in each role
    log_likelihoods: np.ndarray  # (n,) over the likeliest
    keys: np.ndarray  # (n,) the same for equal crystals, in any ranking of the system


class Ranking:
    """Ranks T prototypes that all have k roles."""

    def __init__(self, prototypes: list[Prototype], chemistry: Chemistry) -> None:
        self.prototypes = prototypes
        self._chemistry = chemistry
        self.role_sizes = np.array([each.geometry.role_sizes() for each in prototypes])  # (T, k)
        self._placings = placings(self.role_sizes.shape[1])
        self._counts = np.array([each.element_counts for each in prototypes], dtype=np.float32)
        self._members = self._counts[:, :1].sum(axis=2, keepdims=True)  # (T, 1, 1)

        families = np.array([each.family for each in prototypes])
        first_equal = np.array([each.first_equal for each in prototypes])
        self._keys = (families[:, None] * len(self._placings) + first_equal).ravel()
        self.distinct = int(np.count_nonzero(np.bincount(self._keys)))
        operations = np.array([lattice_operations(each.space_group) for each in prototypes])
        self._symmetry_bonus = _SYMMETRY_POWER * np.log(operations).repeat(len(self._placings))
        # (T k!, k): the atoms of each of the system's elements.
        self._amounts = self.role_sizes[:, self._placings.argsort(axis=1)].reshape(
            len(self._keys), -1
        )

    def rank(self, system: System) -> Ranked:
        """Every distinct crystal, each on the member of its family that suits it best."""
        scores = self._log_likelihoods(np.array(system))
        by_preference = np.argsort(-(scores + self._symmetry_bonus), kind="stable")
        keys, firsts = np.unique(self._keys[by_preference], return_index=True)
        totals = np.log(np.bincount(self._keys, np.exp(scores))[keys])
        order = np.argsort(-totals, kind="stable")
        prototypes, rows = np.divmod(by_preference[firsts[order]], len(self._placings))
        numbers = np.array(system)[self._placings[rows]]
        return Ranked(prototypes, numbers, totals[order] - totals.max(), keys[order])

    def _log_likelihoods(self, numbers: np.ndarray) -> np.ndarray:
        """(T k!,), by prototype and then by placing."""
        similar = self._counts @ self._chemistry.substitution[:, numbers] / self._members
        seen = self._counts[:, :, numbers] + _SIMILAR_CRYSTALS * similar
        in_role = np.log(seen / (self._members + _SIMILAR_CRYSTALS) + _LEAST_PROBABILITY)
        roles = np.arange(len(numbers))
        scores = in_role[:, roles, self._placings].sum(axis=2, dtype=np.float64)
        scores = (scores + _POPULARITY_POWER * np.log(self._members[:, 0])).ravel()
        if _ANIONS.intersection(numbers.tolist()):
            scores[self._chemistry.can_be_neutral(numbers, self._amounts)] += _LOG_NEUTRAL_ODDS
        return scores
