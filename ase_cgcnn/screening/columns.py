"""How the terminal and the report present the columns of a short list."""

from ase_cgcnn.properties import FORMATION, lookup

# What decides whether a candidate is worth DFT, in that order. The other columns follow.
DECIDING = (
    "stable_probability",
    "energy_above_hull",
    "known",
    "space_group_symbol",
    "structure_type",
    "energy_above_joint_hull",
    "band_gap",
    FORMATION,
)


def column_unit(name: str) -> str:
    """What stands under a column's name. It is empty for a column with no unit."""
    return "atom fractions" if name == "decomposition" else lookup(name).unit
