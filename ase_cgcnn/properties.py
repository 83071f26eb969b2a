"""The one table of known properties."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Property:
    name: str
    unit: str = ""
    log10: bool = False  # learned and scored as its logarithm
    low: float | None = None  # its physical range, if it has one
    high: float | None = None
    additive: bool = True  # sensibly a mean over sites
    akin_to: str = ""  # fine-tuning a model that lacks this property starts from that one
    nonmetals_only: bool = False  # a metal has no such property


_KNOWN = (
    Property("formation_energy_per_atom", "eV/atom"),
    Property("energy_per_atom", "eV/atom"),
    Property("band_gap", "eV", low=0.0, additive=False),
    Property("band_gap_hse", "eV", low=0.0, additive=False, akin_to="band_gap"),
    Property("band_gap_experiment", "eV", low=0.0, additive=False, akin_to="band_gap"),
    Property("volume_per_atom", "Å³", log10=True),
    Property("efermi", "eV", additive=False),
    Property("bulk_modulus", "GPa", log10=True, additive=False),
    Property("shear_modulus", "GPa", log10=True, additive=False),
    # The physical range is open at -1.
    Property("poisson_ratio", low=-0.999, high=0.5, additive=False),
    Property("is_metal", additive=False),
    Property("refractive_index", log10=True, low=1.0, additive=False, nonmetals_only=True),
    Property("dielectric_constant", log10=True, low=1.0, additive=False, nonmetals_only=True),
    Property("electron_mass", "mₑ", log10=True, additive=False, nonmetals_only=True),
    Property("hole_mass", "mₑ", log10=True, additive=False, nonmetals_only=True),
    Property("magnetization_per_atom", "μB/atom", low=0.0, additive=False),
    Property("heat_of_formation", "eV"),
    Property("energy_above_hull", "eV/atom"),
    Property("energy_above_joint_hull", "eV/atom"),
)
PROPERTIES = {known.name: known for known in _KNOWN}

FORMATION = "formation_energy_per_atom"
VOLUME = "volume_per_atom"
# The targets that can stand for ASE's `energy`, in order of preference.
ENERGIES = (FORMATION, "energy_per_atom")


def lookup(name: str) -> Property:
    """A known property, or an unbounded one with no unit for a user's own target."""
    return PROPERTIES.get(name) or Property(name)


def scored_as(name: str, log10: bool = False) -> str:
    """A target with the unit of its errors. `log10` is for one that a config made logarithmic."""
    known = lookup(name)
    unit = f"log10 {known.unit}".strip() if log10 or known.log10 else known.unit
    return f"{name} ({unit})" if unit else name
