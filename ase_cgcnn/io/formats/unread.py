"""Formats that we know and do not read, so that a user is told the way out."""

import re
from dataclasses import dataclass

from ase_cgcnn.errors import CGCNNError

_EXPORT = "Export it as CIF, POSCAR or extxyz."


@dataclass(frozen=True)
class _Unread:
    """It is known by a pattern in its first text or, where that is empty, by its suffix."""

    description: str
    way_out: str = _EXPORT
    pattern: str = ""
    suffixes: tuple[str, ...] = ()


_UNREAD = {
    "vesta": _Unread(
        "a VESTA file", "In VESTA, choose File, Export Data and CIF.", r"\A#VESTA_FORMAT"
    ),
    "gulp": _Unread(
        "a GULP input",
        "Add `output cif` to it and run GULP.",
        r"(?im)^[ \t]*(frac|cart|sfrac)\w*.*\n\s*[A-Z]\w*\s+(core|shel)",
        (".gin", ".grs"),
    ),
    "fdf": _Unread(
        "a SIESTA input",
        "Give the run's .XV or .STRUCT_OUT file.",
        r"(?i)%block\s+Atomic.?Coordinates.?And",
        (".fdf",),
    ),
    "openmx": _Unread("an OpenMX input", pattern=r"(?i)<Atoms\.SpeciesAndCoordinates"),
    "abacus": _Unread("an ABACUS STRU file", pattern=r"(?m)^LATTICE_CONSTANT\b"),
    "mlip": _Unread("an MLIP .cfg file, with atom types for elements", pattern=r"(?m)^BEGIN_CFG"),
    "espresso-xml": _Unread(
        "Quantum ESPRESSO's XML", "Give the text output of pw.x.", r"<qes:espresso\b"
    ),
    "espresso-other": _Unread(
        "the output of a Quantum ESPRESSO program other than pw.x",
        "Give the input or output of pw.x.",
        r"(?m)^[ \t]*Program (?!PWSCF)[A-Z][\w-]* +v\.",
    ),
    "phonopy": _Unread(
        "a phonopy YAML file",
        "Give the POSCAR that it was made from.",
        r"(?m)^(phonopy|unit_cell):",
    ),
    "msi-xtl": _Unread("an MSI .xtl file", pattern=r"\ATITLE.*\n(DIMENSION.*\n)?CELL\s*\n"),
    "pdffit": _Unread("a PDFfit or DISCUS structure", suffixes=(".stru", ".rstr")),
    "cssr": _Unread("a CSSR file", suffixes=(".cssr",)),
    "mol2": _Unread("a Tripos MOL2 file", suffixes=(".mol2",)),
    "cml": _Unread("a Chemical Markup Language file", suffixes=(".cml",)),
    "crystalmaker": _Unread("a CrystalMaker file", suffixes=(".cmdf", ".cmdx", ".cmtx")),
    "crystal-input": _Unread("a CRYSTAL input", suffixes=(".d12",)),
    "wannier90": _Unread("a Wannier90 input", "Give the run's .wout file.", suffixes=(".win",)),
    "xtd": _Unread("a Materials Studio trajectory", "Give its .arc file.", suffixes=(".xtd",)),
    "pickle": _Unread(
        "a pickle, which can run code when it is opened",
        "If you trust it, load it in Python and pass the structures, or write them as extxyz.",
        suffixes=(".pkl", ".pickle", ".pckl", ".trj", ".pt", ".pth"),
    ),
}


def recognise(text: str, suffix: str) -> str | None:
    """The name of such a format, from a file's first text and its lower-case suffix."""
    for name, unread in _UNREAD.items():
        if suffix in unread.suffixes or (unread.pattern and re.search(unread.pattern, text)):
            return name
    return None


def refuse_if_unread(name: str) -> None:
    if unread := _UNREAD.get(name):
        raise CGCNNError(f"is {unread.description}, and that format is not read. {unread.way_out}")
