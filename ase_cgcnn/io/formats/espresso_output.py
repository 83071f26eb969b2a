"""The structures in the output of `pw.x`. ASE reads every result too, and fails on many."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.crystal.checks import check_count, checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import element_of
from ase_cgcnn.io.formats.espresso import card_option, fixed_coordinates, positioned
from ase_cgcnn.io.formats.fields import (
    BOHR,
    HARTREE,
    fixed_width_words,
    integer,
    real,
    reals,
    vectors,
)
from ase_cgcnn.io.formats.outputs import (
    add_label,
    calculated,
    final_status,
    functional_name,
    no_structure,
)
from ase_cgcnn.io.text import cut_short

_KEY = re.compile(
    r"\s*(number of atoms/cell|celldm\(1\)=|crystal axes:|atomic species\s+valence|CELL_PARAMETERS"
    r"|site n\.\s+atom\s+positions \((?:alat|a_0)|ATOMIC_POSITIONS(?!:)|!+\s+total energy"
    r"|atom:?\s+\d+(?=.*magn[:=])|Exchange-correlation\s*=|PseudoPot\. #|atomic species\s+L\s+U"
    r"|U\(|Dispersion Correction|DFT-D3 Dispersion|(?:scf )?convergence threshold\s*="
    r"|estimated scf accuracy\s*<)"
)
# How a run says that it ends. One that fails or is told to stop still ends with JOB DONE.
_ENDING = re.compile(
    r"\s*+(?:(?P<start>Program PWSCF)|(?P<done>JOB DONE)|(?P<electrons>convergence NOT achieved)"
    r"|(?P<stopped>Maximum CPU time exceeded|Program stopped by user request)"
    r"|(?P<ions>The maximum number of steps|Maximum number of iterations reached|bfgs failed)"
    r"|(?P<dynamics>End of molecular dynamics))"
)
_SPECIES = re.compile(r"\s*(\S+)\s+[\d.]+\s+[\d.]+\s+([A-Za-z]{1,2})\s*\(")
_RYDBERG = HARTREE / 2
_PRINTED_ACCURACY = 1e-8  # Ry


@dataclass
class _Run:
    """What the output has said so far."""

    lines: Iterator[str]
    count: int = 0
    alat: float = 0.0  # Å
    cell: np.ndarray | None = None
    elements: dict[str, str] = field(default_factory=dict)  # symbols by species label
    functional: str = ""
    has_dispersion: bool = False
    hubbard_u: dict[str, float] = field(default_factory=dict)  # eV, by species label
    pseudopotentials: dict[str, str] = field(default_factory=dict)  # by symbol
    threshold: float = math.inf  # Ry, of self-consistency
    accuracy: float = 0.0  # Ry, of the last iteration
    endings: set[str | None] = field(default_factory=set)  # the groups of `_ENDING` that were met

    def table(self, count: int) -> list[str]:
        """The next lines, or none if the file ends among them."""
        lines = list(islice(self.lines, count))
        if len(lines) == count and all(line.endswith("\n") for line in lines[-1:]):
            return lines
        return []

    def status(self) -> Status:
        # With scf_must_converge off, a cycle that ran out of iterations is called converged.
        is_accurate = self.accuracy <= self.threshold + _PRINTED_ACCURACY
        return final_status(
            finished="done" in self.endings and "stopped" not in self.endings,
            electrons_converged=is_accurate and "electrons" not in self.endings,
            ions_converged="ions" not in self.endings or "dynamics" in self.endings,
        )

    def calculation(self, status: Status) -> Calculation:
        return Calculation(
            "pw.x",
            status,
            functional=functional_name(self.functional, self.has_dispersion),
            hubbard_u={
                self.elements[label]: u
                for label, u in self.hubbard_u.items()
                if u and label in self.elements
            },
            pseudopotentials=dict(self.pseudopotentials),
        )


def read(lines: Iterator[str]) -> Iterator[Crystal]:
    """Each structure that was given an energy, or else the starting one."""
    run = _Run(lines)
    latest = None
    computed = None  # waits for its moments, and for the energy of a hybrid's last cycle
    moments: dict[str, str] = {}
    for line in lines:
        if ending := _ENDING.match(line):
            if ending["start"]:  # a restart may be appended to the same file
                run.endings.clear()
            run.endings.add(ending.lastgroup)
        key = _KEY.match(line)
        if key is None or not line.endswith("\n"):
            continue
        name = key[1]
        rest = line[key.end() :]
        if name.startswith(("site", "ATOMIC")):
            read_structure = _starting_structure if name.startswith("site") else _moved_structure
            latest = read_structure(run, rest) or latest
            moments = {}
        elif name.startswith("!") and latest is not None:
            if computed is not None and computed is not latest:
                yield calculated(computed, run.calculation(Status.EARLIER_STEP))
            computed = latest
            for label in ("energy", "free_energy"):
                add_label(
                    computed, label, rest.replace("=", "").lower().replace("ry", ""), _RYDBERG
                )
            computed.magmoms = checked_magmoms(list(moments.values()), len(computed.numbers))
        elif name.startswith("atom") and "magn" in rest:
            moments[name] = "".join(rest.partition("magn")[2][1:].split()[:1])
        else:
            _read_header(run, name, rest)
    last = computed or latest
    if last is None:
        raise no_structure()
    yield calculated(last, run.calculation(run.status()))


def _read_header(run: _Run, key: str, rest: str) -> None:
    if key.startswith("number"):
        run.count = integer(rest.replace("=", "").strip(), "the number of atoms")
        check_count(run.count)
    elif key.startswith("celldm"):
        run.alat = reals([rest.partition("celldm")[0]], "celldm(1)")[0] * BOHR
    elif key.startswith("crystal") and (lines := run.table(3)):
        run.cell = vectors(list(map(_bracketed, lines)), "the cell") * run.alat
    elif key.startswith("CELL") and (lines := run.table(3)):
        unit, _, alat = card_option(rest).partition("=")
        if alat:
            run.alat = reals([alat], "CELL_PARAMETERS")[0] * BOHR
        scale = {"angstrom": 1.0, "bohr": BOHR}.get(unit, run.alat)
        run.cell = vectors(list(map(fixed_width_words, lines)), "the cell") * scale
    elif key.endswith("valence"):
        while species := _SPECIES.match(next(run.lines, "")):
            run.elements[species[1]] = species[2]
    else:
        _read_setting(run, key, rest)


def _read_setting(run: _Run, key: str, rest: str) -> None:
    number = real("".join(rest.rpartition("=")[2].split()[:1]))
    if key.startswith("Exchange"):
        run.functional = rest.partition("(")[0]
    elif "Dispersion" in key:
        run.has_dispersion = True
    elif key.startswith("Pseudo") and (element := re.search(r"for +(\w+) +read from file", rest)):
        path = rest.partition("file")[2].strip(": \n") or next(run.lines, "").strip()
        run.pseudopotentials[element[1].capitalize()] = re.split(r"[/\\]", path)[-1]
    elif key.startswith("atomic"):  # up to version 7.0: a table of species, L and U
        while len(words := next(run.lines, "").split()) > 2:
            run.hubbard_u[words[0]] = real(words[2]) or 0.0
    elif key == "U(" and number is not None:  # since then: U(Fe-3d) = 5.3
        run.hubbard_u[re.split(r"[-)]", rest)[0].strip()] = number
    elif "threshold" in key and number is not None:
        run.threshold = number
    elif "accuracy" in key and number is not None:
        run.accuracy = number


def _bracketed(line: str) -> list[str]:
    """The numbers of `a(1) = ( 0.5 0.0 0.5 )`."""
    return fixed_width_words(line.rpartition("(")[2].replace(")", " "))


def _starting_structure(run: _Run, _: str) -> Crystal | None:
    lines = run.table(run.count)
    labels = ["".join(line.split()[1:2]) for line in lines]
    return _crystal(run, labels, list(map(_bracketed, lines)), "alat") if lines else None


def _moved_structure(run: _Run, option: str) -> Crystal | None:
    if run.cell is None:  # the input, echoed
        return None
    rows = [fixed_width_words(line) or [""] for line in run.table(run.count)]
    if not rows:
        return None
    unit = card_option(option) or "alat"
    crystal = _crystal(run, [row[0] for row in rows], [row[1:] for row in rows], unit)
    crystal.constraints = fixed_coordinates(rows)
    return crystal


def _crystal(run: _Run, labels: list[str], positions: list[list[str]], unit: str) -> Crystal:
    if run.cell is None:
        raise cut_short("positions come before its cell")
    coordinates = vectors(positions, "the positions")
    numbers = [element_of(run.elements.get(label, label)) for label in labels]
    return positioned(run.cell, coordinates, numbers, unit, run.alat)
