"""A structure in one cell of a table: as an object, as JSON, or as the text of a file."""

import ast
import re
import warnings
from collections.abc import Mapping
from typing import Any

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.json_stream import loads
from ase_cgcnn.io.formats import json_structures, printed_structure
from ase_cgcnn.io.formats.records import split
from ase_cgcnn.io.text import HEAD, VirtualFile

DEEPEST = 3  # documents within each other, as in a row's entry's output's structure
SHORTEST_STRUCTURE = 30  # characters: a POSCAR of one atom, with nothing to spare

_THREE_NUMBERS = r"(?:[ \t]*+[-+.\d][-+.\deEdD]*+){3}[ \t]*+\r?\n"
_TEXT_FORMATS = {
    "cif": re.compile(r"(?i)(?:^|\s)_(?:cell[_.]length_a|atom_site[_.]fract_x)\b"),
    "extxyz": re.compile(r"\A\s*+\d++[ \t\r]*\n.*Lattice="),
    "poscar": re.compile(rf"\A.*+\n[ \t]*+[-+.\d].*+\n(?:{_THREE_NUMBERS}){{3}}"),
    "printed": re.compile(r"\A\s*+Full Formula \("),
}
_DOCUMENT = re.compile(
    r"""["'](?:sites|lattice_mat|(?:cartesian|fractional)_site_positions|positions)["']\s*:""",
)
_LONGEST_LITERAL = 2**20  # characters: Python's parser takes a hundred times that in memory


def holds_structure(value: Any, depth: int = 0) -> bool:
    """Whether this is a structure, or a document with one in it."""
    if isinstance(value, str):
        return is_structure(value) or _is_document_text(value)
    if value is None or isinstance(value, int | float | list):
        return False
    if is_structure(value) or _is_entry(value):
        return True
    if not isinstance(value, Mapping) or depth >= DEEPEST:
        return False
    return any(holds_structure(inner, depth + 1) for inner in value.values())


def is_structure(cell: Any) -> bool:
    """Whether the cell is one bare structure, in any form."""
    if isinstance(cell, str):
        return len(cell) >= SHORTEST_STRUCTURE and bool(_text_format(_with_line_ends(cell)))
    return json_structures.is_structure(cell) or is_object(cell)


def is_object(cell: Any) -> bool:
    """Whether this is an ASE `Atoms` or a pymatgen `Structure` or `Molecule`."""
    return hasattr(cell, "arrays") or hasattr(cell, "sites")


def as_document(cell: Any) -> Any:
    """The dict that a cell stands for, if it is one written out or an entry. Else the cell."""
    if _is_document_text(cell):
        return _decoded(cell)
    return cell.as_dict() if _is_entry(cell) else cell


def parse(cell: Any) -> Crystal:
    """From a cell for which `is_structure` holds."""
    if not isinstance(cell, str):
        return parse_object(cell) if is_object(cell) else json_structures.parse(cell)
    text = _with_line_ends(cell)
    kind = _text_format(text) or "cif"
    if kind == "printed":
        return printed_structure.parse(text)
    data = text.encode(errors="replace")
    records = list(split(VirtualFile.of("cell", data), kind, data[:HEAD]))
    if len(records) != 1:
        raise CGCNNError(f"its cell holds {len(records)} structures. Give each a row of its own.")
    ((parse_content, content),) = records
    return parse_content(content)


def parse_object(structure: Any) -> Crystal:
    """ASE's readers move a file's energy from `info` into a calculator, which only holds results.

    Those are labels here as they are in the file, unless the atoms have changed since.
    """
    crystal = from_object(structure)
    calculator = getattr(structure, "calc", None)
    if calculator is not None and type(calculator).__name__.startswith("SinglePoint"):
        results = {} if calculator.check_state(structure) else calculator.results
        describe(crystal, {name: results[name] for name in results if name not in crystal.labels})
    return crystal


def _with_line_ends(text: str) -> str:
    """Some programs escape them."""
    if "\n" in text.strip():
        return text
    return text.replace("\\r", "").replace("\\n", "\n")


def _text_format(text: str) -> str | None:
    if text.startswith("{"):
        return None
    return next((kind for kind, mark in _TEXT_FORMATS.items() if mark.search(text)), None)


def _is_entry(cell: Any) -> bool:
    """Whether this is a pymatgen `ComputedStructureEntry`, or the like."""
    return hasattr(cell, "structure") and hasattr(cell, "as_dict")


def _is_document_text(cell: Any) -> bool:
    """Whether the cell is a dict that holds a structure, written out as JSON or as Python."""
    return isinstance(cell, str) and cell.startswith("{") and bool(_DOCUMENT.search(cell))


def _decoded(text: str) -> Any:
    """pandas writes a dict into a CSV as Python prints it. That is read as data, never run."""
    if not re.match(r"\{\s*'", text) or len(text) > _LONGEST_LITERAL:
        return loads(text)
    text = re.sub(r"\bnp\.(?:float|int|str_)\d*\(([^()]*)\)", r"\1", text)
    text = re.sub(r"\bnp\.(True|False)_", r"\1", text)
    text = re.sub(r"(?<=: )nan(?=[,}])", "None", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        raise CGCNNError(
            "its structure is a Python dict that is cut short, or holds more than plain data. "
            "Write the column with `json.dumps`, or as CIF text."
        ) from error
