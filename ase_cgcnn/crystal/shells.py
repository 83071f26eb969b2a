"""Each site's first shell of neighbours, for people to read. The network has its own graph."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from ase.neighborlist import primitive_neighbor_list

from ase_cgcnn.crystal.crystal import Crystal, site_name
from ase_cgcnn.crystal.elements import SYMBOLS

# A shell ends at this many times the nearest distance. That holds a distorted octahedron, and
# parts the 12 O about Sr in SrTiO3 from the Ti at 1.22 times their distance.
SHELL_RATIO = 1.2
# Å. Sites closer than this are two positions of one disordered atom, and no neighbours.
CLOSEST_NEIGHBOUR = 0.7
_FIRST_CUTOFF = 4.0  # Å; enough for most crystals, and raised for the rest


@dataclass
class Bonds:
    """Directed pairs, by site, of which at least one is in the other's first shell."""

    site: np.ndarray  # (bonds,)
    other: np.ndarray  # (bonds,)
    vector: np.ndarray  # (bonds, 3) Å, from the site to the other
    in_own_shell: np.ndarray  # (bonds,) bool: the other is in the site's shell


def find_bonds(crystal: Crystal) -> Bonds:
    cutoff = _FIRST_CUTOFF
    while True:
        site, other, distance, vector = primitive_neighbor_list(
            "ijdD", [True] * 3, crystal.cell, crystal.positions, cutoff
        )
        apart = distance >= CLOSEST_NEIGHBOUR
        radius = np.full(len(crystal.numbers), np.inf)
        np.minimum.at(radius, site[apart], SHELL_RATIO * distance[apart])
        if radius.max() < cutoff:
            break
        cutoff *= 1.5
    bonded = apart & (distance <= np.maximum(radius[site], radius[other]))
    in_own_shell = distance <= radius[site]
    return Bonds(site[bonded], other[bonded], vector[bonded], in_own_shell[bonded])


def site_names(crystal: Crystal) -> list[str]:
    """Such as `O`, or `Cu0.5Au0.5` for a shared site."""
    if crystal.occupancies is None:
        return [SYMBOLS[number] for number in crystal.numbers]
    return [site_name(species) for species in crystal.occupancies]


def describe_shells(crystal: Crystal, bonds: Bonds) -> list[str]:
    """For each site, text such as `2 F, 4 O at 1.95-2.02 Å`."""
    names = site_names(crystal)
    own = bonds.in_own_shell
    boundaries = np.cumsum(np.bincount(bonds.site[own]))[:-1]
    neighbours = np.split(bonds.other[own], boundaries)
    # Rounded twice, so that equal bonds of 1.965 Å do not fall on both sides by their last bit.
    distances = np.split(np.linalg.norm(bonds.vector[own], axis=1).round(5), boundaries)

    shells = []
    for others, lengths in zip(neighbours, distances, strict=True):
        counts = Counter(sorted(names[other] for other in others))
        species = ", ".join(f"{count} {name}" for name, count in counts.items())
        ends = dict.fromkeys(f"{length:.2f}" for length in (lengths.min(), lengths.max()))
        shells.append(f"{species} at {'-'.join(ends)} Å")
    return shells
