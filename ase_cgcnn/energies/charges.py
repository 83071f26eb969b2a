"""How many anions the cations of a compound can charge, from its formula alone."""

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS


def _by_element(symbols_by_value: dict[int, str], others: np.ndarray | int) -> np.ndarray:
    values = np.zeros(ELEMENTS) + others
    for value, symbols in symbols_by_value.items():
        values[[NUMBERS[symbol] for symbol in symbols.split()]] = value
    return values


# By rising electronegativity (Pauling).
ANIONS = np.array(
    [NUMBERS[symbol] for symbol in "Si B Sb Te As P H C Se S I Br N Cl O F".split()]  # noqa: SIM905
)
ANION_RANK = np.zeros(ELEMENTS, np.int64)  # from 1; 0 for a metal
ANION_RANK[ANIONS] = 1 + np.arange(len(ANIONS))
ANION_CHARGE = _by_element({1: "H F Cl Br I", 2: "O S Se Te", 3: "B N P As Sb", 4: "C Si"}, 0)

# The highest oxidation state that an element takes in ordinary oxides and fluorides.
_HIGHEST = _by_element(
    {
        0: "He Ne Ar F",
        1: "H Li Na K Rb Cs Fr",
        2: "Be Mg Ca Sr Ba Ra Zn Cd Hg O Kr",
        4: "C Si Ge Sn Pb Ti Zr Hf Ce Pr Tb Th Co Ni Pd",
        5: "N P As Sb Bi V Nb Ta Pa Rh",
        6: "S Se Te Cr Mo W Fe Ir Pt U Np Pu",
        7: "Cl Br I Mn Tc Re",
        8: "Ru Os Xe",
    },
    others=3,
)
# Beside these anions, which they would oxidise, many elements stay lower.
_REDUCING = np.array([NUMBERS[symbol] for symbol in ("S", "Se", "Te", "Br", "I")])
_HIGHEST_IF_REDUCED = _by_element(
    {
        1: "Cu Ag Tl",
        2: "Mn Ni Pd Pb Eu",
        3: "Cr Fe Co Rh Bi Ce Pr Tb",
        4: "Ru Os Ir Pt Te Se Np Pu",
    },
    others=_HIGHEST,
)


def charged_anions(compositions: Compositions) -> np.ndarray:
    """(T,) for each element of each compound, the most atoms of it that could be anions.

    The less electronegative elements give all the electrons that they can, and the more
    electronegative ones take theirs first. The result is an atom fraction: 0 for a metal and for
    the sulfur of a sulfate, and 1/3 for the selenium of SrSe2, of which there is 2/3.
    """
    numbers = compositions.numbers
    fractions = compositions.fractions
    owners = compositions.owners
    ranks = ANION_RANK[numbers]
    charged = np.zeros(len(numbers))
    for anion in np.intersect1d(numbers, ANIONS).tolist():
        highest = _HIGHEST_IF_REDUCED if anion in _REDUCING else _HIGHEST
        given = np.where(ranks < ANION_RANK[anion], highest[numbers], 0)
        taken = np.where(ranks > ANION_RANK[anion], ANION_CHARGE[numbers], 0)
        electrons = compositions.sums(fractions * (given - taken))
        terms = numbers == anion
        charged[terms] = np.maximum(electrons[owners[terms]], 0) / ANION_CHARGE[anion]
    return charged
