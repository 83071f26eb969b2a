"""What a search knows about the elements before any network has run."""

import itertools
from dataclasses import dataclass

import numpy as np

OXIDATION_STATES = np.arange(-4, 9)  # from carbide to OsO4


@dataclass(frozen=True)
class Chemistry:
    """Tables by atomic number."""

    # (ELEMENTS, ELEMENTS): where the row's element fills a role, how often the column's does too.
    substitution: np.ndarray
    # (ELEMENTS, ELEMENTS): with atomic fractions x, the volume per atom is exp(x @ this @ x) Å³.
    pair_volumes: np.ndarray
    # (ELEMENTS, len(OXIDATION_STATES)) bool: the states in which each element is often found.
    oxidation_states: np.ndarray
    # (ELEMENTS, D): an element's size, and its place among the elements that can stand for it.
    descriptors: np.ndarray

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
