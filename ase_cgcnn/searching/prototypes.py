"""Structure types, and the file in which the shipped ones are kept."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np

from ase_cgcnn.crystal.elements import FORMULA_RANK
from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.searching.chemistry import Chemistry
from ase_cgcnn.searching.shapes import Flexibility

# Beyond five elements, the ways to place them outnumber what is known about any of them.
MAX_ROLES = 5
SHIPPED = Path(str(files("ase_cgcnn_pretrained") / "prototypes.npz"))
_WITH_ANTITYPES = ("fluorite", "perovskite")


@dataclass(slots=True)
class Prototype:
    """A structure type with k roles: the mean of the crystals that have it.

    Prototypes that are small distortions of one another have the same *parent*, the most symmetric
    of them, and number their roles alike.
    """

    name: str  # such as AB2C4_cF56_227
    common_name: str  # such as spinel; empty for most
    space_group: int
    geometry: Geometry  # of the primitive cell, with the atoms sorted by role
    flexibility: Flexibility
    # (k, ELEMENTS): how many compounds have each element in each role. Unstable ones count less.
    element_counts: np.ndarray
    log_volume: float  # ln of its volume over what is usual for the composition
    parent: int  # parents are numbered as they first appear in the library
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


def structure_type(common_name: str, amounts: Mapping[int, float]) -> str:
    """The name for a compound of this type: Li2O is not fluorite but antifluorite."""
    if common_name.endswith(_WITH_ANTITYPES):
        anion = max(amounts, key=FORMULA_RANK.__getitem__)
        if amounts[anion] < max(amounts.values()):
            *adjectives, noun = common_name.split()
            return " ".join([*adjectives, f"anti{noun}"])
    return common_name


def save_library(library: Library, path: Path) -> None:
    """Write the prototypes end to end, as plain arrays."""
    types = library.prototypes
    chemistry = library.chemistry
    np.savez_compressed(
        path,
        names=[each.name for each in types],
        common_names=[each.common_name for each in types],
        space_groups=[each.space_group for each in types],
        parents=[each.parent for each in types],
        log_volumes=np.array([each.log_volume for each in types], dtype=np.float32),
        role_counts=[len(each.element_counts) for each in types],
        atom_counts=[len(each.geometry.roles) for each in types],
        metrics=np.array([each.geometry.metric for each in types]),
        fractions=np.concatenate([each.geometry.fractions for each in types], dtype=np.float32),
        roles=np.concatenate([each.geometry.roles for each in types]).astype(np.uint8),
        element_counts=np.concatenate([each.element_counts for each in types], dtype=np.float32),
        first_equal=np.concatenate([each.first_equal for each in types]).astype(np.uint8),
        mode_counts=[len(each.flexibility.modes) for each in types],
        modes=np.concatenate([each.flexibility.modes for each in types], None, dtype=np.float32),
        slopes=np.concatenate([each.flexibility.slopes for each in types], None, dtype=np.float16),
        descriptors=chemistry.descriptors.astype(np.float32),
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
        arrays["common_names"].tolist(),
        arrays["space_groups"].tolist(),
        geometries,
        _flexibilities(arrays),
        _cut(arrays["element_counts"], role_counts),
        arrays["log_volumes"].tolist(),
        arrays["parents"].tolist(),
        _cut(arrays["first_equal"], list(map(math.factorial, role_counts))),
    )
    chemistry = Chemistry(*(arrays[table.name] for table in fields(Chemistry)))
    return Library(list(prototypes), chemistry)


@cache
def shipped_library() -> Library:
    """The prototypes that were learned from the training crystals."""
    return load_library(SHIPPED)


def _flexibilities(arrays: dict[str, np.ndarray]) -> Iterator[Flexibility]:
    counts = arrays["mode_counts"]
    mode_rows = 3 + arrays["atom_counts"]
    slope_rows = 1 + arrays["role_counts"] * arrays["descriptors"].shape[1]
    modes = _cut(arrays["modes"], (counts * mode_rows * 3).tolist())
    slopes = _cut(arrays["slopes"].astype(np.float32), (slope_rows * counts).tolist())
    for i, count in enumerate(counts.tolist()):
        yield Flexibility(
            modes[i].reshape(count, mode_rows[i], 3), slopes[i].reshape(slope_rows[i], count)
        )


def _cut(array: np.ndarray, lengths: list[int]) -> list[np.ndarray]:
    ends = itertools.accumulate(lengths, initial=0)
    return [array[start:stop] for start, stop in itertools.pairwise(ends)]
