"""The files that a DFT calculation leaves, and which of them holds its result."""

import re
from typing import NamedTuple

# Files that have these names in every run, so the folder is the run. Later ones are more final.
_INPUTS = (
    *("FW.json", "transformations.json"),  # atomate's notes on where the input came from
    *("relax.in", "vc-relax.in", "pw.in", "espresso.pwi", "geometry.in", "POSCAR"),
)
_OUTPUTS = (
    # Before VASP's, since its log may have such a name too.
    *("relax.out", "vc-relax.out", "pw.out", "espresso.pwo", "geometry.in.next_step", "aims.out"),
    *("AECCAR0", "AECCAR1", "AECCAR2", "PARCHG", "CHG", "CHGCAR", "LOCPOT", "ELFCAR", "XDATCAR"),
)
# The CONTCAR has no energy, and only the OUTCAR says whether the ions converged.
_VASP_RESULTS = ("CONTCAR", "vasprun.xml", "OUTCAR")
# Files that share a stem, as `mgo.pwi` and `mgo.pwo` do. Again, later ones are more final.
STEM_SUFFIXES = (".in", ".pwi", ".cell", ".geom", ".castep", ".out", ".pwo")

_FOLDER_ORDER = {
    name.lower(): (group, position)
    for group, names in enumerate((_INPUTS, _OUTPUTS, _VASP_RESULTS))
    for position, name in enumerate(names)
}
# atomate and custodian keep the first input as `.orig`, and number the relaxations.
_STAGE = re.compile(r"\.(?:orig|relax(\d{1,3}))$")
_LAST_STAGE = 1000
_FAILED_ATTEMPT = re.compile(r"error\.\d+\.tar")  # as custodian keeps one


class RunFile(NamedTuple):
    """A file's part in a calculation."""

    stem: str | None  # the run's name within its folder; None if the whole folder is one run
    order: tuple[int, ...]  # the greatest in a run holds the final structure


def run_file(name: str) -> RunFile | None:
    """What a file's name, without `.gz` or the like, says of its part. None for most files."""
    lower = name.lower()
    stage = _LAST_STAGE
    staged = _STAGE.search(lower)
    if staged:
        lower = lower[: staged.start()]
        stage = int(staged[1] or 0)
    if lower in _FOLDER_ORDER:
        group, position = _FOLDER_ORDER[lower]
        # A bare POSCAR or XDATCAR beside OUTCAR.relax2 is of that relaxation, so the group leads.
        return RunFile(None, (group, stage, position))
    if _FAILED_ATTEMPT.fullmatch(lower):
        return RunFile(None, (-1,))
    if not staged and lower.endswith(STEM_SUFFIXES):
        stem, _, suffix = name.rpartition(".")
        return RunFile(stem, (STEM_SUFFIXES.index(f".{suffix.lower()}"),))
    return None
