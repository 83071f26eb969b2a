"""What ASE's readers would drop or mistake, mended or refused before it makes a wrong crystal."""

import math
import re
from typing import TYPE_CHECKING, Any

from ase_cgcnn.crystal.elements import NUMBERS, SYMBOLS
from ase_cgcnn.crystal.formula import HEAVIEST_IN_LABELS
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats import lammps
from ase_cgcnn.io.text import cut_short

if TYPE_CHECKING:
    from ase import Atoms

BINARY = ("traj", "cp2k-dcd")

# For each format, a pattern for text that ASE passes over, and what that text means.
_OVERLOOKED = {
    "cfg": (r"(?m)^[ \t]*A\s*=\s*(?!1(\.0*)?(e\+?0+)?\s)\S", "a unit of length other than 1 Å"),
    "crystal": (r"\A(?:.*\n){4}\s*+(?!1\s)", "symmetry operators"),
    "cube": (r"\A(?:.*\n){3}\s*-", "a grid in Å"),
    "dftb": (
        r"(?i)(LatticeVectors|TypesAndCoordinates)\s*+(?!\[\s*(angstrom|aa)\s*\])",
        "lengths that are not in Å",
    ),
    "elk": (r"(?im)^molecule\s+\.t", "Cartesian positions"),
    "nwchem-in": (r"(?im)^[ \t]*symmetry\s+(?!(group\s+)?[cp]1\b)", "symmetry"),
    "turbomole": (r"(?m)^\$periodic\s+[123]", "a periodic cell"),
    "v-sim": (
        r"(?is)\A(?=.*keyword[^\n]*angdeg)(?=.*keyword[^\n]*(bohr|atomic))",
        "a cell in bohr",
    ),
}
# Where each format names its atoms. ASE takes SI for sulfur, and NA for nitrogen.
_ATOM_NAMES = {
    "gromacs": r"(?m)^[ \d]{5}.{5} *([A-Z]{2})(?![A-Za-z])",
    "gromos": r"(?m)^[ \t]*\d+ +\S+ +([A-Z]{2})(?![A-Za-z])",
    "dlp4": r"\n *([A-Z]{2})(?![A-Za-z])",
    "dlp-history": r"\n *([A-Z]{2})(?![A-Za-z])",
}
# Where each format states its number of atoms. ASE sets memory aside for that many.
_ATOM_COUNTS = {
    "cfg": r"Number of particles *= *(\d+)",
    "cube": r"\A.*\n.*\n[ \t]*-?(\d+)",
    "jsv": r"(?i)\[natom\]\s*(\d+)",
    "lammps-data": r"(?m)^[ \t]*(\d+)[ \t]+atoms\b",
}
_ALWAYS_PERIODIC = ("eon", "mustem", "sys")  # ASE leaves pbc false


def prepared(name: str, text: str) -> tuple[str, dict[str, Any]]:
    """The text to give to ASE's reader of that name, and the reader's options."""
    if name in _OVERLOOKED and re.search(_OVERLOOKED[name][0], text):
        raise CGCNNError(
            f"has {_OVERLOOKED[name][1]}, which ASE's {name} reader does not apply. "
            "Export it as CIF, POSCAR or extxyz."
        )
    for atom in set(re.findall(_ATOM_NAMES[name], text)) if name in _ATOM_NAMES else ():
        if 0 < NUMBERS.get(atom.capitalize(), 0) <= HEAVIEST_IN_LABELS:
            raise CGCNNError(
                f"names an atom {atom}, which may be {atom.capitalize()} or a kind of {atom[0]}. "
                "Write its element as a symbol, or convert the file to extxyz."
            )
    if name in _ATOM_COUNTS:
        _check_counts(text, _ATOM_COUNTS[name])
    if name == "json":
        _check_array_sizes(text)
    if name == "lammps-data":
        return text, lammps.data_options(text)
    if name == "lammps-dump-text":
        return lammps.with_dump_elements(text), {}
    if name == "struct":
        return _wien2k(text), {}
    if name == "xsf":  # the first version of the format says 3 for CRYSTAL
        return re.sub(r"DIM-GROUP\s+3\s+\d+", "CRYSTAL", text, count=1), {}
    return text, {}


def _check_counts(text: str, pattern: str) -> None:
    counts = [float(count) for count in re.findall(pattern, text)]
    lines = text.count("\n") + 1
    if sum(counts) > lines:
        raise cut_short(f"it declares {sum(counts):,.0f} atoms but has only {lines:,} lines")


def _check_array_sizes(text: str) -> None:
    """ASE's JSON states each array's shape, and ASE repeats the entries until they fill it."""
    for shape in re.findall(r'"__ndarray__"\s*:\s*\[\s*\[([^\]]*)', text):
        if math.prod(map(float, re.findall(r"\d+", shape))) > len(text):
            raise cut_short("an array has fewer entries than it declares")


def _wien2k(text: str) -> str:
    """WIEN2k goes by the lattice's letter and by Z, and ASE by the angles and the atoms' names."""
    lines = text.split("\n")
    if len(lines) > 3 and lines[1].startswith(("R", "H")):
        lines[3] = lines[3][:30].ljust(30) + " 90.000000 90.000000120.000000"

    def renamed(atom: re.Match[str]) -> str:
        number = int(atom[2])
        return SYMBOLS[number if number < len(SYMBOLS) else 0].ljust(2) + atom[1]

    return re.sub(r"(?m)^..(.*NPT=.*Z: *(\d{1,3}))", renamed, "\n".join(lines))


def check_atoms(name: str, atoms: "Atoms") -> None:
    """Mend or refuse what ASE's reader of that name gave."""
    if name in _ALWAYS_PERIODIC:
        atoms.pbc = True
    if name == "netcdftrajectory":
        kinds = sorted(set(atoms.numbers.tolist()))
        if kinds == list(range(1, len(kinds) + 1)):
            raise CGCNNError("has atom types, not elements. Convert it to extxyz with symbols.")
