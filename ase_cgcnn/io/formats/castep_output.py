"""The structures in a `.castep` output. ASE's reader fails on a header that it does not know."""

import re

import numpy as np
from ase.units import GPa

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.crystal.checks import checked, checked_constraints, checked_magmoms
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.formula import strict_element_of
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import fixed_width_words, length_unit, real, vectors
from ase_cgcnn.io.formats.outputs import add_label, calculated, final_status, no_structure

# A table matches only if it is whole.
_SECTION = re.compile(
    r"(?m)^[ \t]*+(?:Real Lattice ?\((?P<unit>\w+)\).*\n(?P<cell>(?:.*\n){3})"
    r"|x.*Fractional coord.*\n.*\n.*\n(?P<atoms>(?:[ \t]*+x\s.*\n)++)[ \t]*+xxx"
    r"|\*++ [\w ]*Forces \*.*\n(?P<forces>(?:[ \t]*+\*.*\n)++)"
    r"|Species\s+Ion\s.*Total.*Spin ?\((?P<spin_unit>.*)\).*\n.*\n(?P<spins>(?:.*\d.*\n)++)"
    r"|\*\s++Pressure:\s*+(?P<pressure>\S+)"
    r"|(?P<name>(?:NB |Final |Dispersion |Total energy corr)[^=\n]*+)=\s*+(?P<energy>\S+)\s+eV)"
)
# Each energy as it is printed also has a label of its own, spelled as ASE's reader spells it.
_ENERGY_LABELS = {
    "Final energy": "energy_without_dispersion_correction",
    "Final free energy": "free_energy_without_dispersion_correction",
    "NB est. 0K energy": "energy_zero_without_dispersion_correction",
    "Dispersion corrected final energy": "energy_with_dispersion_correlation",
    "Dispersion corrected final free energy": "free_energy_with_dispersion_correlation",
    "NB dispersion corrected est. 0K energy": "energy_zero_with_dispersion_correlation",
    "Total energy corrected for finite basis set": "energy_with_finite_basis_set_correction",
}


def read(text: str) -> list[Crystal]:
    """Each structure of the last run that was given an energy, or else its starting one."""
    runs = re.split(r"(?m)^[ \t]*\|.*CASTEP version", text)  # a run appends to the last one's file
    run = next((run for run in reversed(runs) if "Fractional coord" in run), "")
    if re.search(r"(?m)^[ \t]*x\s+Mixture\b", run):
        raise CGCNNError("has mixed sites, which are not read from an output. Give its .cell file.")
    steps = _steps(run)
    electrons_failed = run.rfind("has not reached the ground") > run.rfind("<-- SCF")
    is_relaxation = re.search(r"type of calculation\s*: geometry opt", run)
    is_relaxed = re.search("optimization completed successfully|nothing to optimise", run)
    status = final_status(
        finished=re.search(r"Finalisation time|Total time\s*=", runs[-1]) is not None,
        electrons_converged=not electrons_failed,
        ions_converged=bool(is_relaxed or not is_relaxation),
    )
    earlier = [calculated(step, Calculation("CASTEP", Status.EARLIER_STEP)) for step in steps[:-1]]
    return [*earlier, calculated(steps[-1], Calculation("CASTEP", status))]


def _steps(run: str) -> list[Crystal]:
    cell = None
    atoms: list[list[str]] = []
    latest = None
    steps: list[Crystal] = []
    has_forces = False  # any later energy is that of displaced atoms, which are not listed
    for section in _SECTION.finditer(run):
        if section["cell"]:
            cell = vectors(_rows(section["cell"]), "the cell") * length_unit(section["unit"])
        elif section["atoms"]:
            atoms = _rows(section["atoms"])
        elif section["energy"] and latest is not None and not has_forces:
            if section["name"].startswith("Final energy") and not latest.labels:
                steps.append(latest)
            _add_energy(latest, section["name"], section["energy"])
        elif section["forces"] and steps:
            has_forces = True
            _add_constraints(steps[-1], section["forces"])
        elif section["pressure"] and steps:
            add_label(steps[-1], "pressure", section["pressure"], GPa)
        elif section["spins"] and steps:
            _add_moments(steps[-1], section["spins"], section["spin_unit"])
        if (section["cell"] or section["atoms"]) and cell is not None and atoms:
            numbers = [strict_element_of("".join(atom[1:2])) for atom in atoms]
            positions = vectors([atom[3:] for atom in atoms], "the positions")
            latest = checked(cell, positions, numbers, fractional=True)
            has_forces = False
    if latest is None:
        raise no_structure()
    return steps or [latest]


def _rows(table: str) -> list[list[str]]:
    return list(map(fixed_width_words, table.splitlines()))


def _add_energy(step: Crystal, name: str, value: str) -> None:
    """Later lines refine earlier ones: to zero smearing, and with dispersion."""
    for start, label in _ENERGY_LABELS.items():
        if name.startswith(start):
            add_label(step, label, value)
    name = name.lower()
    is_smeared = step.labels.get("energy") != step.labels.get("free_energy")
    if "final energy" in name or "0k energy" in name or ("basis" in name and not is_smeared):
        add_label(step, "energy", value)
    if "final energy" in name or "free energy" in name:
        add_label(step, "free_energy", value)


def _add_constraints(step: Crystal, forces: str) -> None:
    rows = [re.findall(r"\d\.\d+\s*(\(cons)?", line) for line in forces.splitlines()]
    fixed = [list(map(bool, row)) for row in rows if len(row) == 3]
    if len(fixed) == len(step.numbers):
        step.constraints = checked_constraints(fixed, "cartesian")


def _add_moments(step: Crystal, populations: str, unit: str) -> None:
    """Mulliken's. A second line for an atom, that of its down spin, starts with its number."""
    spins = [real(row[-1]) for row in _rows(populations) if row[0][0].isalpha()]
    moments = np.array(spins, dtype=np.float64) * (2 if unit == "hbar" else 1)
    step.magmoms = checked_magmoms(moments, len(step.numbers))
