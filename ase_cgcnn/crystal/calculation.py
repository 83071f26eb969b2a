"""What the output of a DFT run says of itself: how the run ended, and its settings."""

from dataclasses import dataclass, field
from enum import Enum


class Status(Enum):
    """Whether a structure is the result of its run. Each value is a sentence for the user."""

    CONVERGED = "the run finished and converged"
    EARLIER_STEP = "it is not the last step of its run"
    UNFINISHED = "the output breaks off after this structure: the run did not finish"
    ELECTRONS_UNCONVERGED = "the run's last self-consistent cycle did not converge"
    IONS_UNCONVERGED = "the run's relaxation stopped before it converged"


@dataclass(frozen=True, slots=True)
class Calculation:
    """The run that gave a crystal.

    Attributes:
        program: Such as `VASP` or `pw.x`. Empty for a pymatgen entry that does not show it.
        status: Only a `CONVERGED` structure is a result.
        energy: The total energy of the cell in eV, with no correction. VASP's is that at zero
            smearing, as in the Materials Project. None if the structure was given none by DFT.
        functional: Such as `PBE`, `r2SCAN` or `PBE+vdW`, whatever the U. Empty if not stated.
        hubbard_u: U - J in eV, by the symbol of each element that has one. None if not stated.
        pseudopotentials: By symbol: a POTCAR's name, such as `Fe_pv`, or a file's. Empty if not
            stated.
    """

    program: str
    status: Status
    energy: float | None = None
    functional: str = ""
    hubbard_u: dict[str, float] | None = None
    pseudopotentials: dict[str, str] = field(default_factory=dict)
