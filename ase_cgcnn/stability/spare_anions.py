"""What a crystal gains from the MP2020 correction on anions that nothing can charge.

The correction lowers every anion of a compound, but not the element. So a known salt with some more
of its anion, such as SrSe2, comes out below that salt and the element, though no bond was gained.
Anions count as spare only if all of these hold:

- The hull at that composition holds the free element. Among known polysulfides, the rivals have
  the same gain, and the comparison is fair.
- The cations cannot charge them, even in their highest oxidation states.
- The composition is new. Pyrite and barium peroxide are real, whatever they gain.
- They are not the oxygen of a peroxide or superoxide, which has a correction of its own.
"""

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.energies.charges import charged_anions
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.simplex import NO_PHASE

# In eV for each anion, as in pymatgen, which is too slow to import for every screening.
ANION_CORRECTIONS = {
    **{"H": 0.179, "N": 0.361, "O": 0.687, "S": 0.503, "Se": 0.472, "Te": 0.422},
    **{"F": 0.462, "Cl": 0.614, "Br": 0.534, "I": 0.379},
}
_GAINS = np.zeros(ELEMENTS)
_GAINS[[NUMBERS[symbol] for symbol in ANION_CORRECTIONS]] = list(ANION_CORRECTIONS.values())
_PEROXIDE_BOND = 1.56  # Å, the longest
_ROUNDING = 1e-9


def spare_anion_gains(crystals: Crystals, rows: np.ndarray, hull: Hull) -> np.ndarray:
    """In eV/atom, for the crystals at these rows, none of which failed. Most gain 0."""
    gains = np.zeros(len(rows))
    if not len(rows):
        return gains
    compositions = Compositions.of_table(crystals.compositions()[rows])
    numbers = compositions.numbers
    owners = compositions.owners
    charged = charged_anions(compositions)
    is_anion = (charged > 0) & (_GAINS[numbers] > 0)
    spare = np.where(is_anion, np.maximum(compositions.fractions - charged, 0), 0)
    if not (spare > _ROUNDING).any():
        return gains

    competing = hull.competing_phases(compositions)
    phases = competing.phases
    is_free = phases < ELEMENTS  # an element's phase is its atomic number
    free = np.zeros((len(rows), ELEMENTS))
    np.add.at(free, (owners[is_free], phases[is_free]), competing.weights[is_free])
    spare = np.minimum(spare, free[owners, numbers]) * (competing.same == NO_PHASE)[owners]
    for term in np.flatnonzero((numbers == NUMBERS["O"]) & (spare > _ROUNDING)).tolist():
        if _has_peroxide(crystals, rows[owners[term]]):
            spare[term] = 0
    return compositions.sums(spare * _GAINS[numbers])


def _has_peroxide(crystals: Crystals, row: int) -> bool:
    from ase.geometry import get_distances

    sites = crystals.sites_of(row)
    oxygen = crystals.positions[sites][crystals.numbers[sites] == NUMBERS["O"]]
    _, distances = get_distances(oxygen, cell=crystals.cells[row], pbc=True)
    return bool((distances[np.triu_indices(len(oxygen), 1)] < _PEROXIDE_BOND).any())
