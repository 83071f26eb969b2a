"""Folders of structure files and of VASP jobs."""

import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from crystals import csv_rows, rutile, salt
from pymatgen.core import Structure
from pymatgen.io.vasp import Incar, Kpoints, Poscar
from pymatgen.io.vasp.sets import MPRelaxSet

from ase_cgcnn import CGCNNError, screen
from ase_cgcnn.io.job_folders import CANDIDATE_FILE, file_names, read_candidate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pymatgen")

AWKWARD_IDS = [
    "CoO",
    "COO",
    "CoN",
    "nul.1",
    "../up",
    "a/b",
    "a:b",
    "a b",
    "-rf",
    "end.",
    "é",
    "x" * 300,
]


def named(atoms, id):
    atoms.info["id"] = id
    return atoms


def write(crystals, output, write_as, **choices):
    return screen(crystals, output, write_as=write_as, model="formation", workers=1, **choices)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_job_has_the_inputs_of_the_materials_project(tmp_path):
    atoms = named(bulk("FeO", "rocksalt", a=4.3, cubic=True), "wustite")
    write(atoms, [tmp_path / "rows.csv", f"{tmp_path}/jobs/"], "vasp")
    job = tmp_path / "jobs" / "wustite"
    assert list(job.parent.iterdir()) == [job]
    expected = MPRelaxSet(Structure.from_ase_atoms(atoms))
    incar = Incar.from_file(job / "INCAR")
    assert incar == Incar.from_str(str(expected.incar))
    assert incar["LDAUU"] == [5.3, 0]
    assert Kpoints.from_file(job / "KPOINTS").kpts == expected.kpoints.kpts
    assert ase.io.read(job / "POSCAR").get_chemical_symbols() == 4 * ["Fe"] + 4 * ["O"]
    assert (job / "POTCAR.spec").read_text().split() == ["Fe_pv", "O"]

    candidate = read_candidate(job.rename(job.with_name("renamed")))
    (row,) = csv_rows(tmp_path / "rows.csv")
    assert candidate.id == "wustite"
    np.testing.assert_allclose(candidate.positions, atoms.positions)
    energy = "formation_energy_per_atom"
    assert candidate.labels[energy] == pytest.approx(float(row[energy]), abs=1e-4)
    assert read_candidate(tmp_path) is None
    (job.with_name("renamed") / CANDIDATE_FILE).write_text("{")
    with pytest.raises(CGCNNError, match="is damaged"):
        read_candidate(job.with_name("renamed"))


@pytest.mark.parametrize("write_as", ["cif", "poscar", "vasp"])
def test_written_crystals_screen_the_same_and_are_never_replaced(tmp_path, write_as):
    crystals = [named(rutile(), "rutile"), named(salt().repeat((2, 1, 1)), "salt")]
    write([crystals[0], "absent.cif"], tmp_path, write_as)
    before = contents(tmp_path)
    summary = write([named(bulk("Cu"), "rutile"), crystals[1]], tmp_path, write_as)
    assert before.items() < contents(tmp_path).items()
    assert any("1 not written (rutile)" in note for note in summary.notes)

    def energies(inputs):
        rows = screen(inputs, model="formation", workers=1).rows
        return {row["id"]: row["formation_energy_per_atom"] for row in rows}

    assert energies(tmp_path) == pytest.approx(energies(crystals), abs=1e-4)


def test_any_id_gets_a_safe_name_of_its_own(tmp_path):
    folder = tmp_path / "out"
    crystals = [named(bulk("Cu"), id) for id in AWKWARD_IDS]
    write(crystals, folder, "poscar")
    assert list(tmp_path.iterdir()) == [folder]
    names = {Poscar.from_file(path).comment: path.stem for path in folder.iterdir()}
    assert len({name.lower() for name in names.values()}) == len(AWKWARD_IDS)
    assert names["CoO"] == "CoO"
    for id in AWKWARD_IDS:
        assert names[id] in file_names(id)
        assert re.fullmatch(r"\w[A-Za-z0-9_-]{2,80}", names[id])
        assert names[id].lower() != "con"
    write(crystals[::-1], folder, "poscar")
    assert len(list(folder.iterdir())) == len(AWKWARD_IDS)


def test_what_a_job_cannot_hold_is_said(tmp_path):
    mixed = Structure.from_ase_atoms(salt()).replace(0, {"Na": 0.5, "K": 0.5})
    mixed.properties["id"] = "mixed"
    oxide = named(bulk("YbO", "rocksalt", a=4.9), "YbO")
    oxide.set_constraint(FixAtoms([1]))
    notes = " ".join(write([mixed, oxide], tmp_path / "jobs", "vasp").notes)
    assert "(mixed): VASP takes no partly occupied sites" in notes
    assert "Yb_2" in notes
    (job,) = (tmp_path / "jobs").iterdir()
    assert (job / "POTCAR.spec").read_text().split() == ["Yb_2", "O"]
    assert ase.io.read(job / "POSCAR").constraints[0].index.tolist() == [1]
    write(mixed, tmp_path / "cifs", "cif")
    assert Structure.from_file(tmp_path / "cifs" / "mixed.cif").composition == mixed.composition


def test_a_stopped_run_leaves_no_jobs_and_goes_on(tmp_path):
    def stop(*_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(named(salt(), "salt"), tmp_path, "cif", progress=stop)
    assert [path.name for path in tmp_path.iterdir()] == [".resume"]
    assert write(named(salt(), "salt"), tmp_path, "cif", resume=True).notes == []
    assert [path.name for path in tmp_path.iterdir()] == ["salt.cif"]


@pytest.mark.parametrize(
    ("output", "write_as", "message"),
    [
        ("jobs/", None, "--write-as cif"),
        ("rows.csv", "cif", "needs a folder"),
        ("jobs/", "vaps", "vasp"),
        ("absent/jobs/", "cif", "cannot be written"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, output, write_as, message):
    with pytest.raises(CGCNNError, match=message):
        write(salt(), f"{tmp_path}/{output}", write_as)
    assert not list(tmp_path.iterdir())
