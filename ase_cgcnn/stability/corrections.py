"""The difference between two energy scales, as a function of composition.

Databases correct DFT energies by an amount for each atom. It depends on the element and on the kind
of compound: sulfur is corrected in a sulfide and not in a sulfate, and iron in an oxide (+U) and
not in an alloy. So each atom adds one term for its element, and one for its element and the
compound's anion.
"""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS


def _numbers(symbols: str) -> np.ndarray:
    return np.array([NUMBERS[symbol] for symbol in symbols.split()])


# By rising electronegativity (Pauling). A compound's anion is the last of these that it has.
_ANIONS = _numbers("Si B Sb Te As P H C Se S I Br N Cl O F")
# The Materials Project computes these metals with +U when they meet these anions.
_HUBBARD_METALS = _numbers("V Cr Mn Fe Co Ni Cu Mo W")
_HUBBARD_ANIONS = _numbers("O F")

_KIND = np.zeros(ELEMENTS, np.int64)  # 0 for an alloy
_KIND[_ANIONS] = 1 + np.arange(len(_ANIONS))
_ANY_KIND = 1 + len(_ANIONS)
SHAPE = (_ANY_KIND + 1, ELEMENTS)

# How large terms are expected to be, in eV for an atom. The fit shrinks them to match.
_USUAL_TERM = 0.05
_ELEMENT_TERM = 0.1
_CORRECTED_TERM = 0.5
_REWEIGHTINGS = 6


@dataclass
class Correction:
    """What to add to formation energies to move them to another scale."""

    terms: np.ndarray  # SHAPE, in eV for an atom: by kind of compound, then by atomic number

    def __call__(self, compositions: Compositions) -> np.ndarray:
        """(C,) in eV/atom."""
        each = self.terms.ravel()[_term_indices(compositions)].sum(axis=0)
        return compositions.sums(each * compositions.fractions)

    def reversed(self) -> "Correction":
        return Correction(-self.terms)

    @classmethod
    def fit(cls, compositions: Compositions, shifts: np.ndarray, noise: np.ndarray) -> "Correction":
        """Ridge regression of `shifts`, reweighted so that outliers beyond `noise` count little."""
        from scipy import sparse

        used, columns = np.unique(_term_indices(compositions).ravel(), return_inverse=True)
        expected = _expected_terms().ravel()[used]
        values = np.tile(compositions.fractions, 2) * expected[columns]
        design = sparse.csr_array((values, (np.tile(compositions.owners, 2), columns)))
        design = design[:, expected > 0]

        weights = 1 / noise**2
        for _ in range(_REWEIGHTINGS):
            weighted = design.T * weights
            normal = (weighted @ design).toarray() + np.eye(design.shape[1])
            solution = np.linalg.solve(normal, weighted @ shifts)
            weights = 1 / (noise**2 + (shifts - design @ solution) ** 2)

        terms = np.zeros(SHAPE)
        terms.flat[used[expected > 0]] = solution * expected[expected > 0]
        return cls(terms)


def _term_indices(compositions: Compositions) -> np.ndarray:
    """(2, T) the places in the flat `terms` of each element's two."""
    numbers = compositions.numbers
    kinds = np.maximum.reduceat(_KIND[numbers], compositions.offsets[:-1])
    return np.array(
        [_ANY_KIND * ELEMENTS + numbers, kinds[compositions.owners] * ELEMENTS + numbers]
    )


def _expected_terms() -> np.ndarray:
    """0 for the terms that no scheme of corrections has."""
    expected = np.zeros(SHAPE)
    expected[_ANY_KIND] = _ELEMENT_TERM
    expected[1:_ANY_KIND, _ANIONS] = _USUAL_TERM
    expected[_KIND[_ANIONS], _ANIONS] = _CORRECTED_TERM
    expected[np.ix_(_KIND[_HUBBARD_ANIONS], _HUBBARD_METALS)] = _CORRECTED_TERM
    return expected
