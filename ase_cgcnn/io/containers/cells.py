"""A structure in one cell of a table: as an object, as JSON, or as the text of a file."""

import ast
import re
import warnings
from typing import Any

from ase_cgcnn.crystal.checks import checked
from ase_cgcnn.crystal.convert import from_object, occupancy_of
from ase_cgcnn.crystal.crystal import Crystal, Occupancy
from ase_cgcnn.crystal.labels import describe
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.containers.json_stream import loads
from ase_cgcnn.io.formats import json_structures
from ase_cgcnn.io.formats.records import split
from ase_cgcnn.io.text import HEAD, VirtualFile, as_number, cut_short, plain

SHORTEST_STRUCTURE = 30  # characters: a POSCAR of one atom, with nothing to spare

_THREE_NUMBERS = r"(?:[ \t]*+[-+.\d][-+.\deEdD]*+){3}[ \t]*+\r?\n"
_TEXT_FORMATS = {
    "cif": re.compile(r"(?i)(?:^|\s|\\n)_(?:cell[_.]length_a|atom_site[_.]fract_x)\b"),
    "extxyz": re.compile(r"\A\s*+\d++[ \t\r]*\n.*Lattice="),
    "poscar": re.compile(rf"\A.*+\n[ \t]*+[-+.\d].*+\n(?:{_THREE_NUMBERS}){{3}}"),
    "printed": re.compile(r"\A\s*+Full Formula \("),
}
_DOCUMENT = re.compile(
    r"""["'](?:sites|lattice_mat|cartesian_site_positions|positions)["']\s*:""",
)
_LONGEST_LITERAL = 2**20  # characters: Python's parser takes a hundred times that in memory
_PRINTED_OCCUPANT = re.compile(r"([A-Z][a-z]?)[^:, ]*(?:,spin=[^:, ]*)?(?::(\S+?))?(?:,|$)")


def is_structure(cell: Any) -> bool:
    """Whether the cell is one bare structure, in any form."""
    if isinstance(cell, str):
        return len(cell) >= SHORTEST_STRUCTURE and _text_format(cell) is not None
    return json_structures.is_structure(cell) or is_object(cell)


def is_object(cell: Any) -> bool:
    """Whether this is an ASE `Atoms` or a pymatgen `Structure` or `Molecule`."""
    return hasattr(cell, "arrays") or hasattr(cell, "sites")


def is_document_text(cell: Any) -> bool:
    """Whether the cell is a dict that holds a structure, written out as JSON or as Python."""
    return isinstance(cell, str) and cell.startswith("{") and bool(_DOCUMENT.search(cell))


def decode_document(text: str) -> Any:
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


def parse(cell: Any) -> Crystal:
    """From a cell for which `is_structure` holds."""
    if not isinstance(cell, str):
        return parse_object(cell) if is_object(cell) else json_structures.parse(cell)
    kind = _text_format(cell) or "cif"
    if kind == "printed":
        return _parse_printed(cell)
    if "\n" not in cell.strip():  # some programs escape the line ends
        cell = cell.replace("\\r", "").replace("\\n", "\n")
    data = cell.encode(errors="replace")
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


def _text_format(text: str) -> str | None:
    if text.startswith("{"):
        return None
    return next((kind for kind, mark in _TEXT_FORMATS.items() if mark.search(text)), None)


def _parse_printed(text: str) -> Crystal:
    """A pymatgen `Structure` as `print` shows it, which is how pandas writes one into a CSV."""
    from ase.geometry.cell import cellpar_to_cell

    header = re.search(
        r"(?m)^abc *:(.*)\nangles:(.*)\n(?:pbc *:(.*)\n)?(?:.*\n)?Sites \((\d{1,9})\)\n.*\n[- ]+\n",
        plain(text).replace("\r", ""),
    )
    if not header:
        raise cut_short("a printed pymatgen Structure needs abc, angles and a table of sites")
    parameters = _numbers(f"{header[1]} {header[2]}".split(), 6)
    lines = header.string[header.end() :].strip("\n").split("\n")
    if len(lines) != int(header[4]):
        raise cut_short(f"it lists {len(lines)} of its {header[4]} sites")
    species = []
    coordinates = []
    for line in lines:
        # The number of the site, its occupants, and then three coordinates and any properties.
        words = line.replace(", ", ",").split()
        coordinates.append(_numbers(words[2:5], 3))
        species.append(_printed_site(words[1]))
    try:
        cell = cellpar_to_cell(parameters)
    except (AssertionError, ArithmeticError, ValueError) as error:
        raise CGCNNError("its angles make no cell. Correct them.") from error
    periodic = [word != "False" for word in (header[3] or "").split()]
    if len(periodic) != 3:
        periodic = [True, True, True]
    return checked(cell, coordinates, species, fractional=True, periodic=periodic)


def _numbers(words: list[str], count: int) -> list[float]:
    values = [value for value in map(as_number, words) if value is not None]
    if len(values) != count or len(words) != count:
        raise cut_short(f"{' '.join(words)[:40]!r} is not {count} numbers")
    return values


def _printed_site(word: str) -> Occupancy:
    """From `Mg`, `Fe2+` or `Mg:0.750,Ni:0.250`."""
    occupants = _PRINTED_OCCUPANT.findall(word)
    if not occupants or not word[0].isupper():
        raise cut_short(f"{word[:40]!r} names no element")
    occupancies = _numbers([occupancy or "1" for _, occupancy in occupants], len(occupants))
    return occupancy_of(zip((symbol for symbol, _ in occupants), occupancies, strict=True))
