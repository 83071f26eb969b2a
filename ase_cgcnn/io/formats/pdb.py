"""Protein Data Bank files. ASE's reader drops their space group."""

import re

import numpy as np

from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import SYMBOLS
from ase_cgcnn.crystal.formula import element_of, strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.choose_setting import crystal_in_named_group
from ase_cgcnn.io.formats.fields import cell_from_parameters, reals
from ase_cgcnn.io.formats.symmetry import AsymmetricUnit
from ase_cgcnn.io.text import cut_short

# The format's fixed columns.
_LENGTHS = (slice(6, 15), slice(15, 24), slice(24, 33))
_ANGLES = (slice(33, 40), slice(40, 47), slice(47, 54))
_SPACE_GROUP = slice(55, 66)
_MATRIX_ROW = (slice(10, 20), slice(20, 30), slice(30, 40), slice(45, 55))
_COPY_IS_LISTED = slice(59, 60)
_ATOM_NAME = slice(12, 16)
_RESIDUE = slice(17, 20)
_IDENTITY = slice(6, 27)
_POSITION = (slice(30, 38), slice(38, 46), slice(46, 54))
_OCCUPANCY = slice(54, 60)
_ELEMENT = slice(76, 78)

_ATOM = ("ATOM", "HETATM")
_SHIFTED_ATOM = re.compile(r"(?!REMARK).{1,8}?(ATOM  |HETATM) *\d")
_UNENDED = "END of the file"  # closes a last model that has no END line
_SCALE_TOLERANCE = 0.02  # between the cell and a SCALE matrix, which has few digits


def split(text: str) -> list[str]:
    """Each model's atoms, after the latest cell and matrices."""
    header: dict[str, str] = {}
    atoms: list[str] = []
    models = []
    for line in [*text.split("\n"), _UNENDED]:
        if line.startswith(_ATOM):
            atoms.append(line)
        elif line.startswith(("CRYST1", "SCALE")):
            header[line[:6]] = line
        elif line.startswith("MTRIX") and _is_unlisted_copy(line):
            header["MTRIX"] = line
        elif line.startswith("END") and atoms:
            models.append("\n".join([*header.values(), *atoms, line]))
            atoms = []
        elif _SHIFTED_ATOM.match(line):
            raise cut_short(f"the atom line {line[:30]!r} does not start in the first column")
    return models


def _is_unlisted_copy(line: str) -> bool:
    is_identity = line[7:10].strip() == "1"  # by convention the first
    return not is_identity and not line[_COPY_IS_LISTED].strip()


def parse(model: str) -> Crystal:
    lines = model.split("\n")
    header = {line[:6]: line for line in lines if not line.startswith(_ATOM)}
    atoms = [line for line in lines if line.startswith(_ATOM)]
    crystal_line = header.get("CRYST1", "")
    lengths = _numbers(crystal_line, _LENGTHS, "CRYST1") if crystal_line else []
    if lengths in ([], [1, 1, 1], [0, 0, 0]):  # what programs write for a molecule
        raise CGCNNError("has no cell, so it is not a crystal. Give it a CRYST1 line.")
    if any(record.startswith("MTRIX") for record in header):
        raise CGCNNError(
            "leaves copies of its molecule to MTRIX lines, which are not applied. Export them all."
        )
    cell = cell_from_parameters(lengths, _numbers(crystal_line, _ANGLES, "CRYST1"))

    positions = np.array([_numbers(atom, _POSITION, "an atom") for atom in atoms])
    occupancies = reals([atom[_OCCUPANCY].strip() or "1" for atom in atoms], "the occupancies")
    if not any(occupancies):  # simulation programs leave the column at zero
        occupancies = [1.0] * len(atoms)
    rows = [row for row, occupancy in enumerate(occupancies) if occupancy]
    warnings: list[str] = []
    unit = AsymmetricUnit(
        names=[atoms[row][_IDENTITY] for row in rows],
        numbers=[_element(atoms[row], warnings) for row in rows],
        fractions=_fractions(positions[rows], cell, header),
        occupancies=[occupancies[row] for row in rows],
    )
    crystal = crystal_in_named_group(unit, cell, _space_group(crystal_line))
    crystal.warnings += warnings[:1]
    if lines[-1] == _UNENDED:
        crystal.warnings.append("it has no END line, and may be cut short")
    return crystal


def _numbers(line: str, columns: tuple[slice, ...], what: str) -> list[float]:
    if len(line) < columns[-1].stop - 1:
        raise cut_short(f"the line of {what} ends early")
    return reals([line[column].strip() for column in columns], what)


def _space_group(crystal_line: str) -> str:
    """A long name runs over its columns, up to the spaces before Z."""
    rest = crystal_line[_SPACE_GROUP.start - 1 :].strip()
    name = re.split(r"\s{2,}", rest)[0]
    return name if name[:1].isalpha() else "P 1"


def _element(atom: str, warnings: list[str]) -> int:
    if atom[_ELEMENT].strip().isalpha():
        return strict_element_of(atom[_ELEMENT].strip())
    # The format puts a one-letter element in the second column of the name.
    name = atom[_ATOM_NAME]
    if not name[0].isalpha() and name[1:].isupper() and name.strip() != atom[_RESIDUE].strip():
        number = element_of(name[1:].strip()[0] if name[1] in "HCNOSP" else name.strip())
    else:
        number = element_of(name.strip())
    if re.search("[A-Z]{2}", name):
        warnings.append(
            f"it has no column of elements: {name.strip()} was read as {SYMBOLS[number]}"
        )
    return number


def _fractions(positions: np.ndarray, cell: np.ndarray, header: dict[str, str]) -> np.ndarray:
    """By the SCALE lines where they turn or shift the axes; the cell itself has more digits."""
    standard = np.linalg.inv(cell)
    if not all(f"SCALE{row}" in header for row in "123"):
        return positions @ standard
    matrix = np.array([_numbers(header[f"SCALE{row}"], _MATRIX_ROW, "SCALE") for row in "123"])
    rotation = matrix[:, :3].T @ cell
    if np.allclose(rotation, np.eye(3), atol=_SCALE_TOLERANCE):
        return positions @ standard + matrix[:, 3]
    if np.allclose(rotation @ rotation.T, np.eye(3), atol=_SCALE_TOLERANCE):
        return positions @ matrix[:, :3].T + matrix[:, 3]
    if (matrix[:, :3] == np.eye(3)).all():  # a placeholder
        return positions @ standard
    raise CGCNNError("its SCALE lines do not fit its cell. Correct them, or remove them.")
