"""Materials Studio's `.xsd`, `.car` and `.arc`. ASE's readers drop their symmetry."""

import re
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np

from ase_cgcnn.crystal.checks import checked_cell, checked_constraints
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import operators
from ase_cgcnn.io.formats.choose_setting import Evidence, best_crystal, crystal_in_named_group
from ase_cgcnn.io.formats.fields import cell_from_parameters, reals, vectors
from ase_cgcnn.io.formats.space_groups import GroupNames, possible_settings
from ase_cgcnn.io.formats.symmetry import AsymmetricUnit
from ase_cgcnn.io.text import cut_short

_CAR_ELEMENT = 7  # its column, after the name, position, residue and force field type


def parse_xsd(text: str) -> Crystal:
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise cut_short(f"it is not valid XML ({error})") from error
    group = next(root.iter("SpaceGroup"), None)
    if group is None:
        raise _not_periodic()
    cell = checked_cell(
        vectors([group.get(f"{axis}Vector", "").split(",") for axis in "ABC"], "the cell")
    )
    atoms = [atom for atom in root.iter("Atom3d") if "ImageOf" not in atom.attrib]
    unit = AsymmetricUnit(
        names=[atom.get("ID", "") for atom in atoms],
        numbers=[_xsd_element(atom) for atom in atoms],
        # An attribute that has its default is left out.
        fractions=vectors([atom.get("XYZ", "0,0,0").split(",") for atom in atoms], "the atoms"),
        occupancies=reals([atom.get("Occupancy", "1") for atom in atoms], "the occupancies"),
    )
    name = group.get("LongName") or group.get("GroupName", "")
    names = GroupNames(name=name, number=group.get("ITNumber", ""))
    settings = possible_settings(_xsd_operators(group.get("Operators", "")), names, cell)
    crystal = best_crystal(unit, cell, settings, Evidence())
    if len(crystal.numbers) == len(atoms):
        fixed = [["XYZ" in atom.get("RestrictedProperties", "")] for atom in atoms]
        crystal.constraints = checked_constraints(fixed, "cell")
    return crystal


def _not_periodic() -> CGCNNError:
    return CGCNNError(
        "has no cell that repeats in three directions, so it is not a crystal. "
        "Build one in Materials Studio, as a crystal or a vacuum slab."
    )


def _xsd_element(atom: ElementTree.Element) -> int:
    components = atom.get("Components", "")
    if not components.isalpha() or "Composition" in atom.attrib:
        raise CGCNNError(
            f"has a mixture atom ({components[:40]}), which is not read. Export it as a CIF."
        )
    return strict_element_of(components)


def _xsd_operators(text: str) -> np.ndarray | None:
    """Each is twelve numbers: three rows of a rotation, each with its shift."""
    if not text:
        return None
    triplets = []
    for operator in text.split(":"):
        entries = reals(operator.split(","), "the symmetry operators")
        if len(entries) != 12:
            raise cut_short("a symmetry operator is not twelve numbers")
        rows = np.reshape(entries, (3, 4)).tolist()
        triplets.append(",".join(map(_triplet_part, rows)))
    return operators.from_triplets(tuple(triplets))


def _triplet_part(row: list[float]) -> str:
    *factors, shift = row
    terms = [f"{factor:+g}*{axis}" for factor, axis in zip(factors, "xyz", strict=True) if factor]
    return "".join(terms) + f"{shift:+.4f}"


def split_car(text: str) -> list[str]:
    """Each frame from its date on. An `.arc` has many."""
    if not re.search(r"(?m)^PBC=ON", text):
        raise _not_periodic()
    return re.split(r"(?m)^!DATE.*\n", text)[1:]


def parse_car(frame: str) -> Crystal:
    cell_line, *lines = frame.strip().split("\n")
    cell_words = re.sub(r"(?<=\.)(\d*)\(", r"\1 (", cell_line).split()  # the group may touch gamma
    parameters = reals(cell_words[1:7], "the cell")
    # Each molecule has an end, and the frame has another.
    rows = [words for line in lines if (words := line.split())]
    ends = [index for index, pair in enumerate(pairwise(rows)) if pair == (["end"], ["end"])]
    if len(parameters) < 6 or not ends:
        raise cut_short("a frame lacks its cell or its end")
    cell = cell_from_parameters(parameters[:3], parameters[3:])
    atoms = [row for row in rows[: ends[0]] if row != ["end"]]
    if any(len(atom) <= _CAR_ELEMENT for atom in atoms):
        raise cut_short("an atom's line ends before its element")
    unit = AsymmetricUnit(
        names=[atom[0] for atom in atoms],
        numbers=[strict_element_of(atom[_CAR_ELEMENT]) for atom in atoms],
        fractions=vectors([atom[1:] for atom in atoms], "the atoms") @ np.linalg.inv(cell),
        occupancies=[1.0] * len(atoms),
    )
    group = " ".join(cell_words[7:])
    if group.startswith("("):
        group = group[1:].rpartition(")")[0] or group
    return crystal_in_named_group(unit, cell, group or "P 1")
