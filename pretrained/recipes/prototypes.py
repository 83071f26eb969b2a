"""Learn the prototypes of `cgcnn search` from the training crystals.

    python pretrained/recipes/prototypes.py DATA

DATA holds `mp/`, `mp-more.extxyz.gz`, `wbm/` and `references.csv.gz`. Only crystals of the `train`
split that lie near the hull are used; of the references, only the ids are read.
"""

import argparse
import csv
import gzip
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import moyopy
import numpy as np
from pymatgen.core import Element

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.searching.chemistry import (
    OXIDATION_STATES,
    Chemistry,
    fit_pair_volumes,
    substitution_table,
)
from ase_cgcnn.searching.learning import CRYSTAL_SYMMETRY_TOLERANCE, Group, Grouping, prototypes_of
from ase_cgcnn.searching.prototypes import MAX_ROLES, SHIPPED, Library, save_library

MAX_ATOMS = 40  # larger types are seldom shared by several crystals, and are slow to predict
MIN_MEMBERS = 3  # a prototype is a mean, never one crystal
# In eV/atom. The references, which reach 0.1 above the hull, say which relaxed compounds are used.
HIGHEST_ELEMENT = 1.0  # wider, as there are few elemental crystals to learn from
HIGHEST_SUBSTITUTED = 0.03  # tighter, as these cells are only guesses


def training_crystals(*paths: Path) -> Iterator[Crystal]:
    """Those that are small enough to be prototypes."""
    for crystal in read_all([str(path) for path in paths]):
        if not isinstance(crystal, Crystal):
            raise SystemExit(crystal.error)
        small = len(crystal.numbers) <= MAX_ATOMS and len(crystal.composition()) <= MAX_ROLES
        if small and crystal.labels["split"] == "train":
            yield crystal


def relaxed_crystals(data: Path) -> Iterator[Crystal]:
    """The Materials Project's training crystals that are near the hull."""
    with gzip.open(data / "references.csv.gz", "rt") as file:
        near_hull = {row["id"] for row in csv.DictReader(file)}
    for crystal in training_crystals(data / "mp", data / "mp-more.extxyz.gz"):
        is_element = len(crystal.composition()) == 1
        energy = float(crystal.labels.get(FORMATION, np.inf))
        if crystal.id in near_hull or (is_element and energy <= HIGHEST_ELEMENT):
            yield crystal


def oxidation_states() -> np.ndarray:
    """`Chemistry.oxidation_states`: those that pymatgen lists as frequent in the ICSD."""
    table = np.zeros((ELEMENTS, len(OXIDATION_STATES)), dtype=bool)
    for number in range(1, ELEMENTS):
        element = Element.from_Z(number)
        states = element.icsd_oxidation_states or element.common_oxidation_states
        table[number] = np.isin(OXIDATION_STATES, states)
    return table


def substituted_crystals(data: Path) -> Iterator[Crystal]:
    """The unrelaxed training candidates that DFT put near the hull."""
    for crystal in training_crystals(data / "wbm"):
        if float(crystal.labels["energy_above_hull"]) <= HIGHEST_SUBSTITUTED:
            yield crystal


def space_group(crystal: Crystal) -> int:
    """By moyopy, which is ten times as quick as spglib here."""
    fractions = crystal.positions @ np.linalg.inv(crystal.cell)
    cell = moyopy.Cell(crystal.cell.tolist(), fractions.tolist(), crystal.numbers.tolist())
    try:
        return moyopy.MoyoDataset(cell, symprec=CRYSTAL_SYMMETRY_TOLERANCE).number
    except ValueError:
        return 1


def large_groups(
    crystals: list[Crystal], relaxed_ids: set[str], symmetry: Callable[[Crystal], int]
) -> tuple[dict[Group, int], list[Crystal]]:
    """Groups that can be prototypes, with their counts of relaxed members, and what is left."""
    grouping = Grouping()
    homes = [(crystal, grouping.add(crystal, symmetry(crystal))) for crystal in crystals]
    relaxed = Counter(group for crystal, group in homes if crystal.id in relaxed_ids)
    # Substituted cells that are all alike are copies of one parent, and so is their mean.
    groups = {
        group: relaxed[group]
        for group in grouping.groups()
        if relaxed[group] >= MIN_MEMBERS or (group.varied and len(group.members) >= MIN_MEMBERS)
    }
    return groups, [crystal for crystal, group in homes if group not in groups]


def pair_volumes(groups: dict[Group, int]) -> np.ndarray:
    """Fitted to the relaxed members, which come first in each group."""
    compositions = []
    volumes = []
    types = []
    for index, (group, relaxed) in enumerate(groups.items()):
        sizes = group.geometry.role_sizes().tolist()
        for member in group.members[:relaxed]:
            compositions.append(dict(zip(member.numbers.tolist(), sizes, strict=True)))
            volumes.append(member.volume)
            types.append(index)
    return fit_pair_volumes(compositions, np.array(volumes), types)


def learn(data: Path) -> Library:
    """Group by space group and geometry, and then what is left over by geometry alone."""
    relaxed = list(relaxed_crystals(data))
    relaxed_ids = {crystal.id for crystal in relaxed}
    groups, rest = large_groups([*relaxed, *substituted_crystals(data)], relaxed_ids, space_group)
    groups |= large_groups(rest, relaxed_ids, lambda crystal: 1)[0]
    print(f"{sum(len(group.members) for group in groups):,} crystals are in the prototypes")

    chemistry = Chemistry(np.eye(ELEMENTS), pair_volumes(groups), oxidation_states())
    prototypes = list(prototypes_of(groups, chemistry).values())
    role_counts = np.concatenate([prototype.element_counts for prototype in prototypes])
    return Library(prototypes, replace(chemistry, substitution=substitution_table(role_counts)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    library = learn(parser.parse_args().data)
    save_library(library, SHIPPED)
    by_roles = Counter(len(prototype.element_counts) for prototype in library.prototypes)
    families = {prototype.family for prototype in library.prototypes}
    print(f"{len(library.prototypes):,} prototypes of {len(families):,} families in {SHIPPED}")
    print("by number of elements:", dict(sorted(by_roles.items())))


if __name__ == "__main__":
    main()
