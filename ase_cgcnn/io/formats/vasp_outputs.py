"""The ionic steps in VASP's OUTCAR and vasprun.xml.

Only the structure, its energy and its moments are read. ASE reads every result, and fails on a
run that lacks one.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np

from ase_cgcnn.crystal.checks import check_count, checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.crystal import Constraints, Crystal
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import fixed_width_words, integer, is_count, vectors
from ase_cgcnn.io.formats.runs import UNFINISHED, add_label, no_structure
from ase_cgcnn.io.text import cut_short, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

_EV_PER_KBAR_CUBIC_ANGSTROM = 6.241509074e-4
_OUTCAR_KEY = re.compile(
    r"\s*(POTCAR:|TITEL|ions per type|direct lattice vectors|position of ions in cart|POSITION\s"
    r"|free  energy|energy  without|magnetization \(x\)|number of electron )"
)
_POTENTIAL = re.compile(r"(?<![\w-])([A-Z][a-z]?)(?![A-Za-z])")  # Fe in `PAW_PBE Fe_pv 06Sep2000`


def read_outcar(lines: Iterator[str]) -> Iterator[Crystal]:
    """Each ionic step, or the starting structure of a run that has none."""
    outcar = _Outcar(lines)
    step = None  # waits for its energy, which follows its positions
    for line in lines:
        key = _OUTCAR_KEY.match(line)
        if key is None or not line.endswith("\n"):
            continue
        if key[1].startswith("POSITION"):
            positions = outcar.table(heading=1)
            if positions is not None:
                if step is not None:
                    yield step
                step = outcar.crystal(positions)
        elif key[1].startswith(("free", "energy")):
            name = "free_energy" if key[1].startswith("free") else "energy"
            if step is not None:
                add_label(step, name, line.rpartition("=")[2].replace("eV", ""))
        else:
            outcar.read(key[1], line[key.end() :])
    last = step or outcar.start
    if last is None:
        raise no_structure()
    if outcar.magmoms is not None:  # some runs give them only at the very end
        last.magmoms = checked_magmoms(outcar.magmoms, len(last.numbers))
    if outcar.is_cut:
        last.warnings.append(UNFINISHED)
    yield last


class _Outcar:
    """What an OUTCAR has said so far."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._potentials: dict[str, list[str]] = {"POTCAR:": [], "TITEL": []}
        self._numbers = np.empty(0, dtype=np.int64)
        self._cell: np.ndarray | None = None
        self._total_moment = ""
        self.magmoms: list[str] | None = None
        self.start: Crystal | None = None
        self.is_cut = False

    def read(self, key: str, rest: str) -> None:
        """Take in a line that starts with `key`, and any table under it."""
        if key in self._potentials:
            self._potentials[key].append(rest)
        elif key == "ions per type":
            self._numbers = self._elements(rest.replace("=", " ").split())
        elif key == "direct lattice vectors":
            if (rows := self._rows(3)) is not None:
                self._cell = vectors(rows, "the cell")
        elif key == "position of ions in cart":
            if (positions := self.table(heading=0)) is not None:
                self.start = self.crystal(positions)
        elif key == "number of electron ":
            self._total_moment = rest.partition("magnetization")[2]
        elif (rows := self._rows(len(self._numbers), heading=3)) is not None:
            self.magmoms = ["".join(row[-1:]) for row in rows]

    def _elements(self, count_words: list[str]) -> np.ndarray:
        counts = [integer(word, "the ions per type") for word in count_words]
        check_count(sum(map(abs, counts)))
        # Each potential is named twice after POTCAR, and once, in most versions, after TITEL.
        titles = self._potentials["TITEL"]
        if len(titles) != len(counts):
            titles = self._potentials["POTCAR:"][: len(counts)]
        symbols = [match[1] for match in map(_POTENTIAL.search, titles) if match]
        if len(symbols) != len(counts) or min(counts) < 0:
            raise cut_short("its potentials and its ions per type do not match")
        return np.repeat([strict_element_of(symbol) for symbol in symbols], counts)

    def _rows(self, count: int, heading: int = 0) -> list[list[str]] | None:
        """The words of a table's lines, or None if the file ends among them."""
        lines = list(islice(self._lines, heading, heading + count))
        if len(lines) < count or not all(line.endswith("\n") for line in lines[-1:]):
            self.is_cut = True
            return None
        return list(map(fixed_width_words, lines))

    def table(self, heading: int) -> np.ndarray | None:
        """A position for each atom, after `heading` lines."""
        rows = self._rows(len(self._numbers), heading)
        return None if rows is None else vectors(rows, "the positions")

    def crystal(self, positions: np.ndarray) -> Crystal:
        if self._cell is None or not len(self._numbers):
            raise cut_short("positions come before its cell and its elements")
        crystal = checked(self._cell, positions, self._numbers)
        if self.magmoms is not None:
            crystal.magmoms = checked_magmoms(self.magmoms, len(positions))
        add_label(crystal, "magmom", self._total_moment)
        return crystal


def read_vasprun(lines: Iterator[str]) -> Iterator[Crystal]:
    """Each ionic step, or the last structure of a run that has none."""
    numbers: list[int] = []
    pressure = 0.0  # eV/Å³
    constraints = None
    named = None  # the initial or the final structure
    step = None  # waits until it is known whether the file is whole
    is_whole = False
    for element, depth in _ended_elements(lines):
        is_whole = depth == 0
        if element.tag == "atominfo":
            numbers = _elements(element)
        elif element.tag == "parameters":
            pressure = (_value(element, ".//i[@name='PSTRESS']") or 0) * _EV_PER_KBAR_CUBIC_ANGSTROM
        elif element.tag == "structure" and element.get("name") in ("initialpos", "finalpos"):
            constraints = constraints or _selective_dynamics(element, len(numbers))
            named = _structure(element, numbers, constraints)
        elif element.tag == "structure" and element.get("name") is None:
            if step is not None:
                yield step
            step = _structure(element, numbers, constraints)
        elif element.tag == "calculation" and step is not None and not step.labels:
            _add_energies(step, element, pressure)
    last = step or named
    if last is None:
        raise no_structure()
    if not is_whole:
        last.warnings.append(UNFINISHED)
    yield last


def _ended_elements(lines: Iterator[str]) -> Iterator[tuple[Element, int]]:
    """Each element with its depth, as it ends, until the file does or stops being XML."""
    parser: Any = XMLPullParser(["start", "end"])
    depth = 0
    held = 0  # characters in the top-level element that is open
    for line in lines:
        text = line.strip()
        # Rows of eigenvalues and densities are most of the file, and VASP does not escape titles.
        is_row = text.startswith("<r>") and text.endswith("</r>")
        if is_row or not text or ('name="SYSTEM"' in text and text.count("<i") == 1):
            continue
        held += len(text)
        if held > MAX_FILE_BYTES:
            raise too_large()
        try:
            parser.feed(text + "\n")
            for event, element in parser.read_events():
                depth += 1 if event == "start" else -1
                if event == "end" and depth <= 2:
                    yield element, depth
                if event == "end" and depth == 1:
                    element.clear()
                    held = 0
        except ParseError:
            return


def _elements(atominfo: Element) -> list[int]:
    types = atominfo.findall("array[@name='atomtypes']/set/rc")
    numbers = []
    for atom in atominfo.findall("array[@name='atoms']/set/rc"):
        symbol, kind, *_ = [*_texts(atom), "", ""]
        # VASP writes X for Xe and r for Zr; the potential's name is right.
        if symbol not in NUMBERS and is_count(kind) and 0 < int(kind) <= len(types):
            potential = _POTENTIAL.search("".join(_texts(types[int(kind) - 1])[-1:]))
            symbol = potential[1] if potential else symbol
        numbers.append(strict_element_of(symbol))
    return numbers


def _texts(parent: Element) -> list[str]:
    return [(child.text or "").strip() for child in parent]


def _rows(parent: Element, path: str) -> list[list[str]]:
    return [fixed_width_words(row.text or "") for row in parent.findall(f"{path}/v")]


def _value(parent: Element, path: str) -> float | None:
    """The last of these, if it is a number: one that overflows its width is asterisks."""
    try:
        return float(parent.findall(path)[-1].text or "")
    except (IndexError, ValueError):
        return None


def _structure(structure: Element, numbers: list[int], constraints: Constraints | None) -> Crystal:
    positions = vectors(_rows(structure, "varray[@name='positions']"), "the positions")
    if len(positions) != len(numbers):
        raise CGCNNError(
            f"a structure has {len(positions)} positions for {len(numbers)} atoms. "
            "Use the run's CONTCAR."
        )
    cell = vectors(_rows(structure, "crystal/varray[@name='basis']"), "the cell")
    crystal = checked(cell, positions, numbers, fractional=True)
    crystal.constraints = constraints
    return crystal


def _selective_dynamics(structure: Element, count: int) -> Constraints | None:
    rows = _rows(structure, "varray[@name='selective']")
    if [len(row) for row in rows] != [3] * count:
        return None
    return checked_constraints([[flag == "F" for flag in row] for row in rows], "cell")


def _add_energies(step: Crystal, calculation: Element, pressure: float) -> None:
    """As the OUTCAR has them. The step's own entry includes pressure times volume, and in VASP 5
    its energy at zero smearing is wrong, so that correction is from the last electronic step."""
    enthalpy = _value(calculation, "energy/i[@name='e_fr_energy']")
    if enthalpy is None:
        return
    free_energy = enthalpy - pressure * abs(np.linalg.det(step.cell))
    smeared = _value(calculation, "scstep/energy/i[@name='e_fr_energy']")
    unsmeared = _value(calculation, "scstep/energy/i[@name='e_0_energy']")
    if smeared is not None and unsmeared is not None:
        add_label(step, "energy", free_energy + unsmeared - smeared)
    add_label(step, "free_energy", free_energy)
