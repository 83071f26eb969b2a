"""The symmetry that a CIF block states, under any of its tags, and the moments that follow it."""

import re

import numpy as np

from ase_cgcnn.crystal.checks import checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import operators
from ase_cgcnn.io.formats.cif_syntax import (
    Block,
    column,
    columns,
    item,
    numbers_in,
    tags_of,
    unquoted,
)
from ase_cgcnn.io.formats.space_groups import GroupNames, Setting, possible_settings
from ase_cgcnn.runtime.limits import MAX_ATOMS

_OPERATORS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL = ("_space_group_name_Hall", "_symmetry_space_group_name_Hall")
_NAME = (
    "_space_group_name_H-M_alt",
    "_symmetry_space_group_name_H-M",
    "_space_group_name_H-M_full",
    "_space_group_name_H-M_ref",
)
_NUMBER = ("_space_group_IT_number", "_symmetry_Int_Tables_number")
_CHOICE = "_space_group_IT_coordinate_system_code"
_MAGNETIC_OPERATORS = "_space_group_symop_magn_operation_xyz"
_MAGNETIC_CENTRING = "_space_group_symop_magn_centering_xyz"
_MODULATED = re.compile(r"(?i)_space_group_symop_(magn_)?ssg|_space_group_ssg")
_ABOUT_SYMMETRY = re.compile(r"(?i)_(symmetry|space_?group)")
_NAMES_A_GROUP = re.compile(r"(?i)name|number|xyz")
_SAME_SITE = 0.02  # Å between a site and the image of a listed moment


def read_settings(block: Block, cell: np.ndarray) -> list[Setting]:
    """Every setting that the block's operators and names allow."""
    triplets = _triplets(block, *_OPERATORS)
    names = GroupNames(item(block, *_HALL), _name(block), item(block, *_NUMBER))
    if magnetic := _triplets(block, _MAGNETIC_OPERATORS):
        # The other tags may describe the parent cell, which is often smaller.
        spatial, _ = _magnetic_group(block, magnetic)
        return possible_settings(operators.distinct(spatial), GroupNames(), cell)
    if len(block.find_values("_space_group_symop_ssg_operation_algebraic")):
        raise _modulated()
    if not triplets and not names.hall and not names.name:
        triplets, names = _under_unusual_tags(block, names.number)
    return possible_settings(operators.from_triplets(triplets) if triplets else None, names, cell)


def _triplets(block: Block, *tags: str) -> tuple[str, ...]:
    for tag in tags:
        if triplets := tuple(filter(None, unquoted(column(block, tag)))):
            return triplets
    return ()


def _name(block: Block) -> str:
    name = item(block, *_NAME)
    choice = item(block, _CHOICE)[:1]
    return f"{name}:{choice}" if name and choice in ("1", "2") and ":" not in name else name


def _modulated() -> CGCNNError:
    return CGCNNError(
        "is a modulated structure, whose superspace symmetry is not read. "
        "Export a commensurate supercell in P1."
    )


def _under_unusual_tags(block: Block, number: str) -> tuple[tuple[str, ...], GroupNames]:
    """Programs misspell these tags in many ways. To miss one would give a cell of too few atoms."""
    tags = [tag for tag in tags_of(block) if _ABOUT_SYMMETRY.match(tag) and _triplets(block, tag)]
    if any(map(_MODULATED.match, tags)):
        raise _modulated()

    def matching(pattern: str) -> list[str]:
        return [tag for tag in tags if re.search(pattern, tag, re.IGNORECASE)]

    triplets = _triplets(block, *matching("(as|operation)_xyz"))
    names = GroupNames(
        item(block, *matching("hall")),
        item(block, *matching(r"(name|group)_h[-_]?m|(?<!point_)group(_name)?$")),
        number or item(block, *matching(r"(it|tables?|(?<!point_)group)_number_?$")),
    )
    unread = [tag for tag in tags if _NAMES_A_GROUP.search(tag)]
    if unread and not triplets and names == GroupNames():
        raise CGCNNError(
            f"gives its symmetry only as {unread[0][:60]}, which is not read. "
            "List the symmetry operators, or export it in P1."
        )
    return triplets, names


def _magnetic_group(block: Block, triplets: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The operators, and for each -1 if it also reverses time, else 1."""
    centring = _triplets(block, _MAGNETIC_CENTRING) or ("x,y,z,+1",)
    if len(triplets) * len(centring) > MAX_ATOMS:
        raise CGCNNError("lists too many symmetry operators. Export it in P1.")
    shifts, shift_signs = _with_time_reversal(centring)
    rotations, signs = _with_time_reversal(triplets)
    return operators.products(shifts, rotations), np.outer(shift_signs, signs).ravel()


def _with_time_reversal(texts: tuple[str, ...]) -> tuple[np.ndarray, list[int]]:
    """From text such as `-x,y,-z,-1`."""
    parts = [text.split(",") for text in texts]
    spatial = [operators.from_triplets((",".join(part[:3]),))[0] for part in parts]
    signs = [-1 if "-" in "".join(part[3:4]) else 1 for part in parts]
    return np.array(spatial), signs


def read_magmoms(block: Block, crystal: Crystal) -> np.ndarray | None:
    """(n, 3) Cartesian moments of a magnetic CIF, for the crystal that was read from it."""
    moment_labels = column(block, "_atom_site_moment_label")
    if not moment_labels:
        return None
    components = [column(block, f"_atom_site_moment_crystalaxis_{axis}") for axis in "xyz"]
    labels, *axes = columns(block, ["_atom_site_label", *(f"_atom_site_fract_{a}" for a in "xyz")])
    positions = dict(zip(labels, zip(*map(numbers_in, axes), strict=False), strict=False))
    group, signs = _magnetic_group(block, _triplets(block, _MAGNETIC_OPERATORS) or ("x,y,z,+1",))
    rotations = group[:, :, :3]
    signs = signs * np.linalg.det(rotations)  # a moment is an axial vector

    cell = crystal.cell
    fractions = crystal.fractions()
    magmoms = np.zeros_like(fractions)
    for label, *moment in zip(moment_labels, *map(numbers_in, components), strict=False):
        if label not in positions:
            continue
        # The components are along unit vectors, and the operators act on whole cell vectors.
        turned = signs[:, None] * (rotations @ (moment / np.linalg.norm(cell, axis=1))) @ cell
        images = operators.applied(group, np.array([positions[label]]))[0]
        for image, vector in zip(images, turned, strict=True):
            offsets = fractions - image
            distances = np.linalg.norm((offsets - np.rint(offsets)) @ cell, axis=1)
            magmoms[distances < _SAME_SITE] = vector
    return checked_magmoms(magmoms, len(fractions))
