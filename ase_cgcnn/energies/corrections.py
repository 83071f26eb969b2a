"""The difference between two energy scales, as a function of composition.

Databases correct DFT energies by an amount for each atom. It depends on the element and on the kind
of compound: sulfur is corrected in a sulfide and not in a sulfate, and iron in an oxide (+U) and
not in an alloy. So each atom adds one term for its element, and one for its element and the kind of
compound, which is named by the most electronegative element. A weaker anion beside that one, such
as the selenium of Bi2O2Se, takes the term that it has in its own compounds.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.energies.charges import ANION_RANK, ANIONS, charged_anions

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The Materials Project computes these metals with +U when they meet these anions.
_HUBBARD_METALS = [NUMBERS[s] for s in ("V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu", "Mo", "W")]
_HUBBARD_ANIONS = [NUMBERS["O"], NUMBERS["F"]]
# Those that MP2020 corrects beside a stronger anion too.
_WEAK_ANIONS = [NUMBERS[s] for s in ("Te", "Se", "S", "I", "Br", "N", "Cl", "O")]

_ALLOY = 0  # the kind of compound that has no anion; the next kinds are `ANION_RANK`
ANY_KIND = 1 + len(ANIONS)
SHAPE = (ANY_KIND + 1, ELEMENTS)

# How large terms are expected to be, in eV for an atom.
_USUAL_TERM = 0.05
_ELEMENT_TERM = 0.1
_CORRECTED_TERM = 0.5


@dataclass
class Correction:
    """What to add to energies to move them to another scale."""

    terms: np.ndarray  # SHAPE, in eV for an atom: by kind of compound, then by atomic number

    def __call__(self, compositions: Compositions) -> np.ndarray:
        """(C,) in eV/atom."""
        return term_weights(compositions) @ self.terms.ravel()

    def reversed(self) -> "Correction":
        return Correction(-self.terms)


def term_weights(compositions: Compositions) -> "csr_array":
    """(C, flat SHAPE) the fraction of each crystal's atoms that has each term."""
    from scipy.sparse import csr_array

    numbers = compositions.numbers
    fractions = compositions.fractions
    owners = compositions.owners
    kinds = np.maximum.reduceat(ANION_RANK[numbers], compositions.offsets[:-1])
    kinds = np.where(compositions.sizes > 1, kinds, _ALLOY)[owners]
    is_anion = np.isin(numbers, _WEAK_ANIONS) & (charged_anions(compositions) > fractions / 2)
    kinds = np.where(is_anion, ANION_RANK[numbers], kinds)
    columns = np.concatenate([ANY_KIND * ELEMENTS + numbers, kinds * ELEMENTS + numbers])
    shape = (len(compositions), SHAPE[0] * SHAPE[1])
    return csr_array((np.tile(fractions, 2), (np.tile(owners, 2), columns)), shape)


def expected_terms() -> np.ndarray:
    """SHAPE: the prior standard deviation of each term in eV, and 0 for those that none has."""
    expected = np.zeros(SHAPE)
    expected[ANY_KIND] = _ELEMENT_TERM
    expected[1:ANY_KIND, ANIONS] = _USUAL_TERM
    expected[ANION_RANK[ANIONS], ANIONS] = _CORRECTED_TERM
    expected[ANION_RANK[_HUBBARD_ANIONS, None], _HUBBARD_METALS] = _CORRECTED_TERM
    return expected
