"""Where a formation energy came from, and which scale a user's energies are on."""

from typing import Literal, get_args

from ase_cgcnn.runtime.schema import unknown

ENERGY_SOURCE = "energy_source"  # the column
# Its values. Any other is the name of a potential.
PREDICTED = "predicted"
CALCULATED = "calculated"

LOWEST_ENERGY = -6.0  # eV/atom; the most stable known compounds are near -4.5

UNCONVERGED = "did not converge in"  # begins that warning of `relax`, whose row is then no result

EnergyScale = Literal["auto", "mp", "fit"]
USE_FIT = "For another code, functional or potential, give --energy-scale fit"


def check_energy_scale(choice: str) -> None:
    if choice not in get_args(EnergyScale):
        raise unknown("--energy-scale", choice, get_args(EnergyScale))
