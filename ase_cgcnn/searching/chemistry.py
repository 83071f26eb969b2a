"""What a search knows about the elements before any network has run."""

import itertools
from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.elements import ELEMENTS

OXIDATION_STATES = np.arange(-4, 9)  # from carbide to OsO4
_VOLUME_DAMPING = 0.3  # about the weight that one crystal has on a pair of its elements


@dataclass(frozen=True)
class Chemistry:
    """Tables by atomic number."""

    # (ELEMENTS, ELEMENTS): where the row's element fills a role, how often the column's does too.
    substitution: np.ndarray
    # (ELEMENTS, ELEMENTS): with atomic fractions x, the volume per atom is exp(x @ this @ x) Å³.
    pair_volumes: np.ndarray
    # (ELEMENTS, len(OXIDATION_STATES)) bool: the states in which each element is often found.
    oxidation_states: np.ndarray

    def log_volumes(self, numbers: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """ln of the usual volume per atom in Å³, from (..., k) elements and their amounts."""
        fractions = amounts / amounts.sum(axis=-1, keepdims=True)
        pairs = self.pair_volumes[numbers[..., :, None], numbers[..., None, :]]
        return np.einsum("...i,...ij,...j->...", fractions, pairs, fractions)

    def can_be_neutral(self, numbers: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For (n, k) amounts of k elements, whether one usual state for each gives no charge."""
        states = (OXIDATION_STATES[self.oxidation_states[number]] for number in numbers)
        neutral = np.zeros(len(amounts), dtype=bool)
        atoms = amounts.astype(np.float32)  # exact, and quicker to multiply than integers
        for charges in itertools.product(*states):
            neutral |= atoms @ np.array(charges, dtype=np.float32) == 0
        return neutral


def substitution_table(role_counts: np.ndarray) -> np.ndarray:
    """`Chemistry.substitution`, from (roles, ELEMENTS) counts of the crystals that fill each."""
    others = np.maximum(role_counts.sum(axis=1, keepdims=True) - 1, 1)
    weighted = role_counts / others
    together = weighted.T @ role_counts - np.diag(weighted.sum(axis=0))
    return together / np.maximum(together.sum(axis=1, keepdims=True), 1)


def fit_pair_volumes(
    compositions: list[dict[int, float]], volumes: np.ndarray, types: list[int]
) -> np.ndarray:
    """`Chemistry.pair_volumes`, by ridge regression on volumes per atom in Å³.

    Each element has a term of its own, so that a pair that was never seen gets a fair value. So
    has each structure type, numbered in `types`: else zeolites would make all Al-O cells roomy.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.linalg import lsqr

    element_terms = ELEMENTS**2  # the column at which they start
    type_terms = element_terms + ELEMENTS
    rows = list(range(len(types)))
    columns = [type_terms + index for index in types]
    values = [1.0] * len(types)
    for row, composition in enumerate(compositions):
        atoms = sum(composition.values())
        for first, second in itertools.product(composition, repeat=2):
            weight = composition[first] * composition[second] / atoms**2
            rows += [row, row]
            columns += [min(first, second) * ELEMENTS + max(first, second), element_terms + first]
            values += [weight, weight]
    design = coo_array((values, (rows, columns))).tocsr()
    mean = np.log(volumes).mean()
    terms = lsqr(design, np.log(volumes) - mean, damp=_VOLUME_DAMPING)[0]
    pairs = terms[:element_terms].reshape(ELEMENTS, ELEMENTS)
    own = terms[element_terms:type_terms]
    return mean + pairs + np.triu(pairs, 1).T + (own[:, None] + own[None, :]) / 2
