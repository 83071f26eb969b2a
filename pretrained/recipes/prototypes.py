"""Learn the prototypes of `cgcnn search` from the training crystals.

    python pretrained/recipes/prototypes.py DATA

DATA holds `mp/`, `mp-more.extxyz.gz`, `mp-labels.csv.gz`, `wbm/` and `references.csv.gz`. Only
crystals of the `train` split are used. The references give the hull, which says how stable each is.
"""

import argparse
import csv
import gzip
import itertools
import math
import tomllib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import moyopy
import numpy as np
from pymatgen.core import Element
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.matching.overlay import Tolerance
from ase_cgcnn.properties import FORMATION
from ase_cgcnn.searching.chemistry import OXIDATION_STATES, Chemistry
from ase_cgcnn.searching.learning import (
    CRYSTAL_SYMMETRY_TOLERANCE,
    RELATED,
    Example,
    Group,
    Grouping,
    element_counts,
    log_volume_of,
    prototypes_of,
)
from ase_cgcnn.searching.prototypes import MAX_ROLES, SHIPPED, Library, Prototype, save_library
from ase_cgcnn.stability.files import read_calculations
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References

COMMON_NAMES = Path(__file__).with_name("structure_types.toml")
MAX_ATOMS = 100  # in the primitive cell; garnet has 80
MAX_ATOMS_WITHOUT_SYMMETRY = 40  # where every crystal is compared with every other
MIN_MEMBERS = 3
# The type of a stable crystal is kept even if it is rare, as long as one other compound is this
# close to it. A prototype is always a fit to several crystals.
RARE_TYPE = Tolerance(length=0.18, cosine=0.1, shift=0.25)

HEIGHT = "energy_above_hull"
# Heights in eV/atom.
STABLE = 0.015
NEARLY_STABLE = 0.025
NEAR_HULL = 0.1
NEAR_HULL_ELEMENT = 1.0  # wider, as there are few elemental crystals to learn from
NEAR_HULL_SUBSTITUTED = 0.03  # tighter, as these cells are only guesses
WEIGHT_DECAY = 0.05  # a crystal this far above the hull counts 1/e

VOLUME_DAMPING = 0.3  # about the weight that one crystal has on a pair of its elements
SIMILARITY_AXES = 9  # among the descriptors of an element


def training_crystals(*paths: Path) -> Iterator[Crystal]:
    for crystal in read_all([str(path) for path in paths]):
        if not isinstance(crystal, Crystal):
            raise SystemExit(crystal.error)
        small = len(crystal.numbers) <= MAX_ATOMS and len(crystal.composition()) <= MAX_ROLES
        if small and crystal.labels["split"] == "train":
            yield crystal


def with_heights(crystals: list[Crystal], data: Path) -> list[Crystal]:
    """The Materials Project's crystals, each with its height above the hull on today's scale."""
    with gzip.open(data / "mp-labels.csv.gz", "rt") as file:
        today = {row["id"]: row[FORMATION] for row in csv.DictReader(file)}
    # The table lacks `mp-more`, whose own labels are on today's scale.
    energies = [today.get(each.id, each.labels.get(FORMATION)) or math.inf for each in crystals]
    known, _ = read_calculations(data / "references.csv.gz")
    hull = Hull(References(known.compositions, known.energies))
    floors = hull.energies(Compositions.of_dicts(each.composition() for each in crystals))
    for crystal, energy, floor in zip(crystals, energies, floors.tolist(), strict=True):
        crystal.labels[HEIGHT] = float(energy) - floor
    return crystals


def height_of(crystal: Crystal) -> float:
    return max(float(crystal.labels[HEIGHT]), 0)


def is_near_hull(crystal: Crystal) -> bool:
    is_element = len(crystal.composition()) == 1
    return height_of(crystal) <= (NEAR_HULL_ELEMENT if is_element else NEAR_HULL)


def example_of(crystal: Crystal, is_relaxed: bool) -> Example:
    """In a primitive cell. moyopy finds the symmetry, as it is ten times as quick as spglib."""
    weight = math.exp(-min(height_of(crystal), NEAR_HULL * 2) / WEIGHT_DECAY)
    fractions = crystal.positions @ np.linalg.inv(crystal.cell)
    cell = moyopy.Cell(crystal.cell.tolist(), fractions.tolist(), crystal.numbers.tolist())
    try:
        symmetry = moyopy.MoyoDataset(cell, symprec=CRYSTAL_SYMMETRY_TOLERANCE)
    except ValueError:
        return Example(crystal, 1, weight, is_relaxed)
    primitive = symmetry.prim_std_cell
    if len(primitive.numbers) < len(crystal.numbers):
        vectors = np.array(primitive.basis)
        positions = np.array(primitive.positions) @ vectors
        numbers = np.array(primitive.numbers)
        crystal = replace(crystal, cell=vectors, positions=positions, numbers=numbers)
    return Example(crystal, symmetry.number, weight, is_relaxed)


def read_examples(data: Path) -> list[Example]:
    """Every relaxed training crystal, then the unrelaxed candidates that DFT put near the hull."""
    relaxed = with_heights(list(training_crystals(data / "mp", data / "mp-more.extxyz.gz")), data)
    substituted = training_crystals(data / "wbm")
    return [example_of(crystal, is_relaxed=True) for crystal in relaxed] + [
        example_of(crystal, is_relaxed=False)
        for crystal in substituted
        if height_of(crystal) <= NEAR_HULL_SUBSTITUTED
    ]


def common_groups(examples: Iterable[Example]) -> list[Group]:
    """The types that several of these crystals share."""
    grouping = Grouping()
    for example in examples:
        grouping.add(example)

    def is_common(group: Group) -> bool:
        relaxed = sum(member.example.is_relaxed for member in group.members)
        # Substituted cells that are all alike are copies of one crystal, and so is their mean.
        return relaxed >= MIN_MEMBERS or (group.varied and len(group.members) >= MIN_MEMBERS)

    return list(filter(is_common, grouping.groups()))


def rare_groups(examples: list[Example]) -> list[Group]:
    """The types of the stable ones among these crystals, where another compound shares them."""
    grouping = Grouping(RARE_TYPE)
    for example in sorted(examples, key=lambda example: height_of(example.crystal)):
        if height_of(example.crystal) <= STABLE:
            grouping.add(example)
        else:
            grouping.join(example)
    return [group for group in grouping.groups() if len(formulas_in(group)) > 1]


def adopt_strays(groups: list[Group], examples: list[Example]) -> None:
    """A stable crystal that is one of a kind joins a related type, whose shape then reaches it."""
    grouping = Grouping(RELATED, groups)
    for example in examples:
        if example.is_relaxed and height_of(example.crystal) <= NEARLY_STABLE:
            grouping.join(example)


def structure_groups(examples: list[Example]) -> list[Group]:
    """Group by space group and geometry, what is left by geometry alone, and then loosely."""

    def left_over() -> list[Example]:
        used = {member.example.crystal.id for group in groups for member in group.members}
        return [example for example in examples if example.crystal.id not in used]

    groups = common_groups(example for example in examples if is_near_hull(example.crystal))
    groups += common_groups(
        example._replace(space_group=1)
        for example in left_over()
        if is_near_hull(example.crystal)
        and len(example.crystal.numbers) <= MAX_ATOMS_WITHOUT_SYMMETRY
    )
    groups += rare_groups([example for example in left_over() if example.is_relaxed])
    adopt_strays(groups, left_over())
    return groups


def formulas_in(group: Group) -> set[str]:
    return {write_formula(member.example.crystal.composition()) for member in group.members}


def oxidation_states() -> np.ndarray:
    """`Chemistry.oxidation_states`: those that pymatgen lists as frequent in the ICSD."""
    table = np.zeros((ELEMENTS, len(OXIDATION_STATES)), dtype=bool)
    for number in range(1, ELEMENTS):
        element = Element.from_Z(number)
        states = element.icsd_oxidation_states or element.common_oxidation_states
        table[number] = np.isin(OXIDATION_STATES, states)
    return table


def substitution_table(role_counts: np.ndarray) -> np.ndarray:
    """`Chemistry.substitution`, from (roles, ELEMENTS) counts of the crystals that fill each."""
    others = np.maximum(role_counts.sum(axis=1, keepdims=True) - 1, 1)
    weighted = role_counts / others
    with_itself = (weighted * np.minimum(role_counts, 1)).sum(axis=0)
    together = np.maximum(weighted.T @ role_counts - np.diag(with_itself), 0)
    return together / np.maximum(together.sum(axis=1, keepdims=True), 1)


def fit_pair_volumes(
    compositions: list[dict[int, float]], log_volumes: np.ndarray, types: list[int]
) -> np.ndarray:
    """`Chemistry.pair_volumes`, by ridge regression on ln of the volumes per atom in Å³.

    Each element has a term of its own, so that a pair that was never seen gets a fair value. So
    has each structure type, numbered in `types`: else zeolites would make all Al-O cells roomy.
    """
    element_terms = ELEMENTS**2  # the column at which they start
    type_terms = element_terms + ELEMENTS
    rows = list(range(len(types)))
    columns = [type_terms + index for index in types]
    values = [1.0] * len(types)
    for row, composition in enumerate(compositions):
        atoms = sum(composition.values())
        for first, second in itertools.product(composition, repeat=2):
            weight = composition[first] * composition[second] / atoms**2
            rows += [row, row]
            columns += [min(first, second) * ELEMENTS + max(first, second), element_terms + first]
            values += [weight, weight]
    design = coo_array((values, (rows, columns))).tocsr()
    mean = log_volumes.mean()
    terms = lsqr(design, log_volumes - mean, damp=VOLUME_DAMPING)[0]
    pairs = terms[:element_terms].reshape(ELEMENTS, ELEMENTS)
    own = terms[element_terms:type_terms]
    return mean + pairs + np.triu(pairs, 1).T + (own[:, None] + own[None, :]) / 2


def element_descriptors(substitution: np.ndarray, pair_volumes: np.ndarray) -> np.ndarray:
    """`Chemistry.descriptors`. The size varies by 1 among the elements, as do the rest together."""
    seen = substitution.any(axis=1)
    sizes = pair_volumes[:, seen].mean(axis=1)
    vectors, values, _ = np.linalg.svd(np.sqrt(substitution + substitution.T))
    places = (vectors * values)[:, 1 : 1 + SIMILARITY_AXES]  # the first only says how common it is
    spread = np.sqrt(places[seen].var(axis=0).sum())
    return np.column_stack([(sizes - sizes[seen].mean()) / sizes[seen].std(), places / spread])


def chemistry_of(groups: list[Group]) -> Chemistry:
    crystals = []
    types = []
    for index, group in enumerate(groups):
        relaxed = [example.crystal for example, _ in group.members if example.is_relaxed]
        crystals += relaxed
        types += [index] * len(relaxed)
    compositions = [crystal.composition() for crystal in crystals]
    volumes = fit_pair_volumes(compositions, np.array(list(map(log_volume_of, crystals))), types)
    substitution = substitution_table(np.concatenate([element_counts(g.members) for g in groups]))
    descriptors = element_descriptors(substitution, volumes)
    return Chemistry(substitution, volumes, oxidation_states(), descriptors)


def give_common_names(prototypes: dict[Group, Prototype]) -> None:
    """A compound may have several types of one space group. Its most stable one takes the name."""
    lowest: dict[tuple[str, int], list[tuple[float, int]]] = defaultdict(list)
    for group, prototype in prototypes.items():
        for example, _ in group.members:
            key = (write_formula(example.crystal.composition()), prototype.space_group)
            lowest[key].append((height_of(example.crystal), prototype.parent))
    names: dict[tuple[int, int], str] = {}
    for name, (space_group, *formulas) in tomllib.loads(COMMON_NAMES.read_text()).items():
        keys = [(write_formula(parse_formula(formula) or {}), space_group) for formula in formulas]
        parents = [min(lowest[key])[1] for key in keys if key in lowest]
        if not parents:
            print(f"no prototype is {name}")
        for parent in parents:
            if names.setdefault((parent, space_group), name) != name:
                print(f"{name} cannot be told from {names[parent, space_group]}")
    for prototype in prototypes.values():
        prototype.common_name = names.get((prototype.parent, prototype.space_group), "")


def learn(groups: list[Group]) -> Library:
    chemistry = chemistry_of(groups)
    prototypes = prototypes_of(groups, chemistry)
    give_common_names(prototypes)
    # Only now do the roles that can change places hold their elements in one order.
    role_counts = np.concatenate([prototype.element_counts for prototype in prototypes.values()])
    chemistry = replace(chemistry, substitution=substitution_table(role_counts))
    return Library(list(prototypes.values()), chemistry)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    groups = structure_groups(read_examples(parser.parse_args().data))
    print(f"{sum(len(group.members) for group in groups):,} crystals are in the prototypes")
    library = learn(groups)
    save_library(library, SHIPPED)
    by_roles = Counter(len(prototype.element_counts) for prototype in library.prototypes)
    print(f"{len(library.prototypes):,} prototypes in {SHIPPED}")
    print("by number of elements:", dict(sorted(by_roles.items())))


if __name__ == "__main__":
    main()
