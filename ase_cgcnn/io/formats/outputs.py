"""What the readers of DFT outputs have in common: energies, functionals and how a run ended."""

import math
from dataclasses import replace

from ase_cgcnn.crystal.calculation import Calculation, Status
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.formats.fields import real

# How VASP, pymatgen and pw.x spell each functional. pymatgen's GGA is PBE.
_SPELLINGS = {
    "LDA": ("CA", "PZ", "SLA PZ NOGX NOGC", "SLA PW NOGX NOGC"),
    "PBE": ("PE", "GGA", "SLA PW PBX PBC", "SLA PW PBE PBE"),
    "PBEsol": ("PS", "SLA PW PSX PSC"),
    "PW91": ("91", "SLA PW GGX GGC"),
    "revPBE": ("RE",),
    "RPBE": ("RP",),
    "r2SCAN": ("R2SCA",),
    "HSE": ("HSE03", "HSE06"),
}
_FUNCTIONALS = {
    spelling: name for name, others in _SPELLINGS.items() for spelling in (name.upper(), *others)
}


def functional_name(spelling: str, has_dispersion: bool = False) -> str:
    """One name for a functional, whichever program spelled it."""
    words = " ".join(spelling.upper().replace("SLA-", "SLA ").split())
    if words.startswith("SLA "):
        words = words.replace("-", " ")
    name = _FUNCTIONALS.get(words, words)
    return f"{name}+vdW" if name and has_dispersion else name


def add_label(crystal: Crystal, name: str, value: str | float, unit: float = 1.0) -> None:
    """Keep a result if it is one number. A run's results are no reason to lose its structure."""
    number = real(value.strip()) if isinstance(value, str) else float(value)
    if number is not None and math.isfinite(number * unit):
        crystal.labels[name] = number * unit


def final_status(finished: bool, electrons_converged: bool, ions_converged: bool) -> Status:
    """That of a run's last structure. `finished` is whether the program's closing mark is there."""
    if not finished:
        return Status.UNFINISHED
    if not electrons_converged:
        return Status.ELECTRONS_UNCONVERGED
    return Status.CONVERGED if ions_converged else Status.IONS_UNCONVERGED


def calculated(step: Crystal, calculation: Calculation) -> Crystal:
    """The step with its run's description, its own energy, and a warning if the run failed."""
    energy = step.labels.get("energy")
    step.calculation = replace(calculation, energy=None if energy is None else float(energy))
    if calculation.status not in (Status.CONVERGED, Status.EARLIER_STEP):
        step.warnings.append(calculation.status.value)
    return step


def no_structure() -> CGCNNError:
    return CGCNNError(
        "is the output of a run that stopped, or was cut short, before it gave a structure. "
        "Use the run's input."
    )
