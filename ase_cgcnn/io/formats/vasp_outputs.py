"""The ionic steps in VASP's OUTCAR and vasprun.xml, and how their run ended.

Only the structure, its energy, its moments and a few settings are read. ASE reads every result,
and fails on a run that lacks one.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.crystal.checks import check_count, checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.crystal import Constraints, Crystal
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import fixed_width_words, integer, is_count, vectors
from ase_cgcnn.io.formats.outputs import add_label, calculated, final_status, no_structure
from ase_cgcnn.io.formats.vasp_settings import (
    POTENTIAL,
    from_tags,
    is_on,
    is_relaxation,
    numbers_of,
    reached_limit,
)
from ase_cgcnn.io.text import cut_short, too_large
from ase_cgcnn.runtime.limits import MAX_FILE_BYTES

_EV_PER_KBAR_CUBIC_ANGSTROM = 6.241509074e-4
_OUTCAR_KEY = re.compile(
    r"\s*+(POTCAR:|TITEL|ions per type|direct lattice vectors|position of ions in cart|POSITION\s"
    r"|free  energy +TOTEN|energy  without|magnetization \([xyz]\)|number of electron "
    r"|reached required accuracy|General timing and acc|LDA\+U is selected"
    r"|-++ (?:Iteration|aborting loop EDIFF was not)|.{,20} for each species LDAU[LUJ]"
    r"|(?:GGA|METAGGA|XC|LHFCALC|HFSCREEN|IVDW|LUSE_VDW|NELM|NSW|IBRION)(?= *=))"
)


def read_outcar(lines: Iterator[str]) -> Iterator[Crystal]:
    """Each ionic step, or the starting structure of a run that has none."""
    outcar = _Outcar(lines)
    step = None  # waits for its energy, which follows its positions
    for line in lines:
        match = _OUTCAR_KEY.match(line)
        if match is None or not line.endswith("\n"):
            continue
        key = match[1]
        if key.startswith("POSITION"):
            positions = outcar.table(heading=1)
            if positions is not None:
                if step is not None:
                    yield calculated(step, outcar.calculation(Status.EARLIER_STEP))
                step = outcar.crystal(positions)
                if "(ML)" in line:
                    step.left_out.append("the force field's energy")
        elif key.startswith(("free", "energy")):
            name = "free_energy" if key.startswith("free") else "energy"
            if step is not None:
                add_label(step, name, line.rpartition("=")[2].replace("eV", ""))
        else:
            outcar.read(key, line[match.end() :])
    last = step or outcar.start
    if last is None:
        raise no_structure()
    last.magmoms = outcar.magmoms()  # some runs give them only at the very end
    yield calculated(last, outcar.calculation(outcar.status()))


class _Outcar:
    """What an OUTCAR has said so far."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._potentials: dict[str, list[str]] = {"POTCAR:": [], "TITEL": []}
        self._titles: list[str] = []  # of the potentials, one for each species
        self._tags: dict[str, str] = {}
        self._numbers = np.empty(0, dtype=np.int64)
        self._cell: np.ndarray | None = None
        self._total_moment = ""
        self._moments: dict[str, list[str]] = {}  # by axis
        self._is_finished = False
        self._electrons_converged = True
        self._ions_converged = False
        self.start: Crystal | None = None

    def read(self, key: str, rest: str) -> None:
        """Take in a line that starts with `key`, and any table under it."""
        if key in self._potentials:
            self._potentials[key].append(rest.replace("=", ""))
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
        elif key.startswith("magnetization"):
            if (rows := self._rows(len(self._numbers), heading=3)) is not None:
                self._moments[key[-2]] = ["".join(row[-1:]) for row in rows]
        elif key.startswith(("-", "reached", "General")):
            self._read_progress(key, rest)
        elif key.startswith("LDA+U"):
            self._tags["LDAU"] = "T"
        elif "non-selfconsistent" in rest:  # METAGGA again, as a flag that hides its name
            self._tags.setdefault(key, rest.strip("= "))
        else:
            self._tags[key.split()[-1]] = rest.strip("= ").upper()

    def _read_progress(self, key: str, rest: str) -> None:
        self._is_finished = key.startswith("General")
        if key.endswith("Iteration"):
            # VASP 5 says that EDIFF is reached even when it has only run out of iterations.
            iteration = rest.partition("(")[2].partition(")")[0].strip()
            is_last = is_count(iteration) and reached_limit(self._tags, "NELM", int(iteration))
            self._electrons_converged = not is_last
        elif key.endswith("was not"):
            self._electrons_converged = False
        elif key.startswith("reached"):
            self._ions_converged = True

    def status(self) -> Status:
        ions_converged = self._ions_converged or not is_relaxation(self._tags)
        return final_status(self._is_finished, self._electrons_converged, ions_converged)

    def calculation(self, status: Status) -> Calculation:
        return from_tags(self._tags, self._titles, status)

    def magmoms(self) -> np.ndarray | None:
        """A run that is not collinear has a table for each axis. Any other has only that of x."""
        tables = list(self._moments.values())
        moments = tables[0] if len(tables) == 1 else list(zip(*tables, strict=False))
        return checked_magmoms(moments, len(self._numbers))

    def _elements(self, count_words: list[str]) -> np.ndarray:
        counts = [integer(word, "the ions per type") for word in count_words]
        check_count(sum(map(abs, counts)))
        # Each potential is named twice after POTCAR, and once, in most versions, after TITEL.
        titles = self._potentials["TITEL"]
        if len(titles) != len(counts):
            titles = self._potentials["POTCAR:"][: len(counts)]
        self._titles = titles
        symbols = [match["symbol"] for match in map(POTENTIAL.search, titles) if match]
        if len(symbols) != len(counts) or min(counts) < 0:
            raise cut_short("its potentials and its ions per type do not match")
        return np.repeat([strict_element_of(symbol) for symbol in symbols], counts)

    def _rows(self, count: int, heading: int = 0) -> list[list[str]] | None:
        """The words of a table's lines, or None if the file ends among them."""
        lines = list(islice(self._lines, heading, heading + count))
        if len(lines) < count or not all(line.endswith("\n") for line in lines[-1:]):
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
        crystal.magmoms = self.magmoms()
        add_label(crystal, "magmom", self._total_moment)
        return crystal


def read_vasprun(lines: Iterator[str]) -> Iterator[Crystal]:
    """Each ionic step, or the last structure of a run that has none."""
    numbers: list[int] = []
    titles: list[str] = []  # of the potentials
    tags: dict[str, str] = {}
    constraints = None
    named = None  # the initial or the final structure
    step = None  # waits until it is known whether it is the last
    ionic_steps = 0
    electronic_steps = 0  # of the last ionic step
    is_whole = False
    for element, depth in _ended_elements(lines):
        is_whole = depth == 0
        if element.tag == "atominfo":
            types = element.findall("array[@name='atomtypes']/set/rc")
            titles = ["".join(_texts(kind)[-1:]) for kind in types]
            numbers = _elements(element, titles)
        elif element.tag in ("incar", "parameters"):
            for tag in element.findall(".//*[@name]"):  # the first counts: GW has a NELM too
                tags.setdefault(tag.attrib["name"], (tag.text or "").strip().upper())
        elif element.tag == "structure" and element.get("name") in ("initialpos", "finalpos"):
            constraints = constraints or _selective_dynamics(element, len(numbers))
            named = _structure(element, numbers, constraints)
        elif element.tag == "structure" and element.get("name") is None:
            if step is not None:
                yield calculated(step, from_tags(tags, titles, Status.EARLIER_STEP))
            step = _structure(element, numbers, constraints)
        elif element.tag == "calculation" and step is not None and not step.labels:
            ionic_steps += 1
            electronic_steps = len(element.findall("scstep"))
            if electronic_steps or not is_on(tags, "ML_LMLFF"):
                _add_energies(step, element, pressure=sum(numbers_of(tags, "PSTRESS")[:1]))
    last = step or named
    if last is None:
        raise no_structure()
    # The file does not state convergence, so it is judged as pymatgen does: by steps to spare.
    status = final_status(
        is_whole,
        electrons_converged=not reached_limit(tags, "NELM", electronic_steps),
        ions_converged=not (is_relaxation(tags) and reached_limit(tags, "NSW", ionic_steps)),
    )
    yield calculated(last, from_tags(tags, titles, status))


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


def _elements(atominfo: Element, titles: list[str]) -> list[int]:
    numbers = []
    for atom in atominfo.findall("array[@name='atoms']/set/rc"):
        symbol, kind, *_ = [*_texts(atom), "", ""]
        # VASP writes X for Xe and r for Zr; the potential's name is right.
        if symbol not in NUMBERS and is_count(kind) and 0 < int(kind) <= len(titles):
            potential = POTENTIAL.search(titles[int(kind) - 1])
            symbol = potential["symbol"] if potential else symbol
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
    """As the OUTCAR has them, given the pressure in kbar.

    The step's own entry includes pressure times volume. In VASP 5 its energy at zero smearing is
    wrong, so that correction is from the last electronic step.
    """
    enthalpy = _value(calculation, "energy/i[@name='e_fr_energy']")
    if enthalpy is None:
        return
    volume = abs(np.linalg.det(step.cell))
    free_energy = enthalpy - pressure * volume * _EV_PER_KBAR_CUBIC_ANGSTROM
    smeared = _value(calculation, "scstep/energy/i[@name='e_fr_energy']")
    unsmeared = _value(calculation, "scstep/energy/i[@name='e_0_energy']")
    if smeared is not None and unsmeared is not None:
        add_label(step, "energy", free_energy + unsmeared - smeared)
    add_label(step, "free_energy", free_energy)
