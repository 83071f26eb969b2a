"""pymatgen's guess of oxidation states, in a time that does not explode with the elements.

`Composition.oxi_state_guesses` lists every neutral assignment, which can take minutes. Only the
best is needed, and its score is a sum over atoms, so dynamic programming over the charge finds it.
"""

from collections.abc import Mapping
from functools import cache

_MOST_ATOMS = 20  # in a formula unit; the MP2020 scheme makes no guess for a larger one


def likeliest_oxidation_states(formula: Mapping[str, int]) -> dict[str, float]:
    """Each element's mean oxidation state, or an empty dict if no assignment is neutral.

    Args:
        formula: The atoms in one formula unit, by symbol.
    """
    if sum(formula.values()) > _MOST_ATOMS:
        return {}
    # By total charge so far: the best score, and the state of each atom that gives it.
    best: dict[int, tuple[int, tuple[int, ...]]] = {0: (0, ())}
    symbols = [symbol for symbol, count in formula.items() for _ in range(count)]
    for symbol in symbols:
        earlier = best
        best = {}
        for charge, (score, states) in earlier.items():
            for state, occurrences in _occurrences(symbol).items():
                rival = best.get(charge + state)
                if rival is None or score + occurrences > rival[0]:
                    best[charge + state] = (score + occurrences, (*states, state))
    if 0 not in best:
        return {}
    sums = dict.fromkeys(formula, 0)
    for symbol, state in zip(symbols, best[0][1], strict=True):
        sums[symbol] += state
    return {symbol: sums[symbol] / count for symbol, count in formula.items()}


@cache
def _occurrences(symbol: str) -> dict[int, int]:
    """How often the ICSD has each oxidation state of an element."""
    from pymatgen.analysis.bond_valence import PRIOR_PROB
    from pymatgen.core import Element, Species

    element = Element(symbol)
    states = element.icsd_oxidation_states or element.common_oxidation_states
    return {state: PRIOR_PROB.get(Species(symbol, state), 0) for state in states}
