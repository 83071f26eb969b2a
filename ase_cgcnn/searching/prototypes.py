"""Structure types, and the file in which the shipped ones are kept."""

import itertools
import math
from dataclasses import dataclass, fields
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np

from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.searching.chemistry import Chemistry

# Beyond five elements, the ways to place them outnumber what is known about any of them.
MAX_ROLES = 5
SHIPPED = Path(str(files("ase_cgcnn_pretrained") / "prototypes.npz"))


@dataclass(slots=True)
class Prototype:
    """A structure type with k roles: the mean of the crystals that have it.

    Prototypes that are distortions of one another form a *family* and number their roles alike.
    A search tries one member of a family for each placing of the elements.
    """

    name: str
    space_group: int
    geometry: Geometry  # of the primitive cell, with the atoms sorted by role
    element_counts: np.ndarray  # (k, ELEMENTS): how many compounds have each element in each role
    log_volume: float  # ln of its volume over what is usual for the composition
    family: int
    # (k!,): for each row of `placings(k)`, the first row that gives an equal crystal.
    first_equal: np.ndarray


@dataclass(frozen=True)
class Library:
    """Prototypes, and the chemistry that was learned with them."""

    prototypes: list[Prototype]
    chemistry: Chemistry


@cache
def placings(roles: int) -> np.ndarray:
    """(k!, k): the ways to give each of k roles one of k elements."""
    return np.array(list(itertools.permutations(range(roles))))


def save_library(library: Library, path: Path) -> None:
    """Write the prototypes end to end, as plain arrays."""
    types = library.prototypes
    chemistry = library.chemistry
    np.savez_compressed(
        path,
        names=[each.name for each in types],
        space_groups=[each.space_group for each in types],
        families=[each.family for each in types],
        log_volumes=np.array([each.log_volume for each in types], dtype=np.float32),
        role_counts=[len(each.element_counts) for each in types],
        atom_counts=[len(each.geometry.roles) for each in types],
        metrics=np.array([each.geometry.metric for each in types]),
        fractions=np.concatenate([each.geometry.fractions for each in types], dtype=np.float32),
        roles=np.concatenate([each.geometry.roles for each in types]).astype(np.uint8),
        element_counts=np.concatenate([each.element_counts for each in types]).astype(np.uint16),
        first_equal=np.concatenate([each.first_equal for each in types]).astype(np.uint8),
        substitution=chemistry.substitution.astype(np.float32),
        pair_volumes=chemistry.pair_volumes.astype(np.float32),
        oxidation_states=chemistry.oxidation_states,
    )


def load_library(path: Path) -> Library:
    """Read what `save_library` wrote."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    role_counts = arrays["role_counts"].tolist()
    atom_counts = arrays["atom_counts"].tolist()
    geometries = map(
        Geometry,
        arrays["metrics"],
        _cut(arrays["fractions"].astype(np.float64), atom_counts),
        _cut(arrays["roles"].astype(np.int64), atom_counts),
    )
    prototypes = map(
        Prototype,
        arrays["names"].tolist(),
        arrays["space_groups"].tolist(),
        geometries,
        _cut(arrays["element_counts"], role_counts),
        arrays["log_volumes"].tolist(),
        arrays["families"].tolist(),
        _cut(arrays["first_equal"], list(map(math.factorial, role_counts))),
    )
    chemistry = Chemistry(*(arrays[table.name] for table in fields(Chemistry)))
    return Library(list(prototypes), chemistry)


@cache
def shipped_library() -> Library:
    """The prototypes that were learned from the training crystals."""
    return load_library(SHIPPED)


def _cut(array: np.ndarray, lengths: list[int]) -> list[np.ndarray]:
    ends = itertools.accumulate(lengths, initial=0)
    return [array[start:stop] for start, stop in itertools.pairwise(ends)]
