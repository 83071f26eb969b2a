"""A folder with a file or a VASP job for each row. Nothing that is there is ever replaced."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import TYPE_CHECKING, Any, Literal

from ase_cgcnn.crystal.convert import from_plain
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.energies.settings import YTTERBIUM_POTCAR
from ase_cgcnn.errors import CGCNNError
from ase_cgcnn.io.job_folders import CANDIDATE_FILE, candidate_text, file_names
from ase_cgcnn.models.predictions import Row
from ase_cgcnn.runtime.outputs import open_text
from ase_cgcnn.runtime.tally import some_of
from ase_cgcnn.screening.entries import Context
from ase_cgcnn.screening.writers.tables import WriteRow

if TYPE_CHECKING:
    from pymatgen.core import Structure
    from pymatgen.io.vasp import Poscar

WriteAs = Literal["cif", "poscar", "vasp"]

SUFFIXES = {"cif": ".cif", "poscar": ".vasp", "vasp": ""}
_MOST_BYTES_HELD = 2**24
_YTTERBIUM_NOTE = (
    f"jobs with Yb ask for the POTCAR {YTTERBIUM_POTCAR}, so that their energies fit the hull. "
    "It is wrong for trivalent Yb, and results with Yb_3 cannot be set against that hull"
)


@contextmanager
def write_jobs(write_as: WriteAs, folder: Path, context: Context) -> Iterator[WriteRow]:
    """The rows wait for the last one, so a stopped run leaves no jobs, and never reads its own."""
    folder.mkdir(exist_ok=True)
    with SpooledTemporaryFile(_MOST_BYTES_HELD, "w+", dir=str(folder)) as waiting:
        yield lambda id, formatted: print(json.dumps([id, formatted]), file=waiting)
        waiting.seek(0)
        jobs = _JobFolder(folder, write_as)
        for id, formatted in map(json.loads, waiting):
            if formatted["crystal"] is not None:
                jobs.add({"id": id, **formatted["row"]}, from_plain(formatted["crystal"]))
    context.tally.notes += jobs.notes()


class _JobFolder:
    def __init__(self, folder: Path, write_as: WriteAs) -> None:
        self._folder = folder
        self._write_as = write_as
        self._earlier = {path.name for path in folder.iterdir()}
        # Names that differ only in case are one name on Windows and macOS.
        self._taken = {name.casefold() for name in self._earlier}
        self._left_out: dict[str, list[str]] = {}  # ids, by the reason
        self._has_ytterbium = False

    def add(self, row: Row, crystal: Crystal) -> None:
        id = row["id"]
        names = [name + SUFFIXES[self._write_as] for name in file_names(id)]
        free = [name for name in names if name.casefold() not in self._taken]
        if not free or self._earlier.intersection(names):
            reason = "their names are taken, and what is there is kept. For new ones, use a new -o"
        else:
            reason = "" if self._write_as == "cif" else _why_not_a_poscar(crystal)
        if reason:
            self._left_out.setdefault(reason, []).append(id)
            return
        self._taken.add(free[0].casefold())
        self._write(self._folder / free[0], row, crystal)

    def notes(self) -> list[str]:
        notes = [
            f"{self._folder}: {len(ids):,} not written ({some_of(ids, len(ids))}): {reason}"
            for reason, ids in self._left_out.items()
        ]
        return [*notes, _YTTERBIUM_NOTE] if self._has_ytterbium else notes

    def _write(self, path: Path, row: Row, crystal: Crystal) -> None:
        """The file or the job's folder appears only once it is whole."""
        drafts = self._folder / f".{os.getpid()}.partial"
        draft = drafts / path.name
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pymatgen's advice on its own settings
            if self._write_as == "vasp":
                files = {draft / name: text for name, text in _vasp_job(row, crystal).items()}
                self._has_ytterbium |= NUMBERS["Yb"] in crystal.numbers
            elif self._write_as == "poscar":
                files = {draft: str(_poscar(_structure(crystal).get_sorted_structure(), row))}
            else:
                files = {draft: _structure(crystal).to(fmt="cif")}
        try:
            for file_path, text in files.items():
                file_path.parent.mkdir(parents=True, exist_ok=True)
                with open_text(file_path) as file:
                    file.write(text)
            draft.rename(path)
        except OSError as error:
            raise CGCNNError(
                f"{path}: writing failed ({error.strerror}). Put that right, and add --resume to "
                "the same command."
            ) from error
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def _why_not_a_poscar(crystal: Crystal) -> str:
    if crystal.occupancies:
        return "VASP takes no partly occupied sites. Order them first, or use --write-as cif"
    constraints = crystal.constraints
    if constraints and constraints.axes == "cartesian":
        partly_fixed = constraints.fixed.any(axis=1) & ~constraints.fixed.all(axis=1)
        if partly_fixed.any():
            return (
                "VASP fixes atoms along the cell's vectors, not x, y or z. Change the constraints"
            )
    return ""


def _vasp_job(row: Row, crystal: Crystal) -> dict[str, str]:
    """The text of each file of a relaxation with the Materials Project's settings."""
    from pymatgen.io.vasp.sets import MPRelaxSet

    inputs = MPRelaxSet(_structure(crystal), user_potcar_settings={"Yb": YTTERBIUM_POTCAR})
    assert inputs.structure is not None
    return {
        "INCAR": str(inputs.incar),
        "KPOINTS": str(inputs.kpoints),
        "POSCAR": str(_poscar(inputs.structure, row)),
        "POTCAR.spec": "\n".join(inputs.potcar_symbols) + "\n",
        CANDIDATE_FILE: candidate_text(row, crystal),
    }


def _poscar(structure: "Structure", row: Row) -> "Poscar":
    from pymatgen.io.vasp import Poscar

    return Poscar(structure, comment=" ".join(row["id"].split()))


def _structure(crystal: Crystal) -> "Structure":
    from pymatgen.core import Structure

    properties: dict[str, Any] = {}
    moments = crystal.magmoms
    # Moments that are all zero, or not collinear, are left to the input set's own guess.
    if moments is not None and moments.ndim == 1 and moments.any():
        properties["magmom"] = moments.tolist()
    if crystal.constraints is not None:
        properties["selective_dynamics"] = (~crystal.constraints.fixed).tolist()
    return Structure(
        crystal.cell,
        crystal.occupancies or crystal.numbers.tolist(),
        crystal.positions,
        coords_are_cartesian=True,
        site_properties=properties,
    )
