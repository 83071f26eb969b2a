"""Whether a run had the Materials Project's settings, as far as its output states them."""

from collections.abc import Collection

from ase_cgcnn.crystal.calculation import Calculation
from ase_cgcnn.energies.mp2020 import hubbard_u

# The Materials Project has moved on to Yb_3, but the hull and the elements' energies have not.
YTTERBIUM_POTCAR = "Yb_2"
_U_ROUNDING = 0.01  # eV


def differing_settings(run: Calculation, symbols: Collection[str]) -> list[str]:
    """Each difference in a few words, for a crystal of these elements."""
    from pymatgen.io.vasp.sets import MPRelaxSet

    if run.program not in ("VASP", ""):
        return [f"{run.program}, not VASP"]
    differences = []
    if run.functional not in ("PBE", ""):
        differences.append(f"{run.functional}, not PBE")
    expected_u = hubbard_u(symbols)
    potcars = MPRelaxSet.CONFIG["POTCAR"] | {"Yb": YTTERBIUM_POTCAR}
    for symbol in symbols:
        expected = expected_u.get(symbol, 0)
        used = expected if run.hubbard_u is None else run.hubbard_u.get(symbol, 0)
        if abs(used - expected) > _U_ROUNDING:
            differences.append(f"U = {used:g} eV on {symbol}, not {expected:g}")
        potcar = potcars.get(symbol, symbol)
        if run.pseudopotentials.get(symbol, potcar) != potcar:
            differences.append(f"the POTCAR {run.pseudopotentials[symbol]}, not {potcar}")
    return differences
