import gzip
import shutil

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixAtoms
from format_samples import RUTILE, outcar
from reading import read

from ase_cgcnn.crystal.crystal import Failure
from ase_cgcnn.io import files, ids
from ase_cgcnn.io.chunks import fingerprint
from ase_cgcnn.io.inputs import InputStream


def test_a_folder_sorted_in_several_runs_comes_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_NAMES_AT_ONCE", 3)
    names = [f"{at * 7 % 20}.cif" for at in range(20)] + ["é ß.cif", "two\nlines.cif", "1/a.cif"]
    (tmp_path / "1").mkdir()
    for name in names:
        (tmp_path / name).touch()
    found = [file.source for file in files.find_files([str(tmp_path)])]
    assert found == [f"{tmp_path}/{name}" for name in sorted(names)]


def write(folder, *names, frames=1):
    """Each file's cell is as many Å wide as it has characters in its name, plus its frame."""
    for name in names:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        steps = [bulk("Cu", "sc", a=len(path.name) + i) for i in range(frames)]
        kind = {"XDATCAR": "vasp-xdatcar"}.get(path.name, "extxyz")
        ase.io.write(path, steps, format=kind if frames > 1 or "." in path.name else "vasp")


def ids_of(inputs, final=False):
    return [crystal.id for crystal in read(inputs, final)[0]]


def test_runs_are_called_after_their_folders(tmp_path):
    write(tmp_path, "a/POSCAR", "b/CONTCAR", "b/POSCAR", "x/relax/POSCAR", "y/relax/POSCAR")
    write(tmp_path, "c/XDATCAR", frames=2)
    finals = ["a", "b", "c", "x/relax", "y/relax"]
    assert ids_of(tmp_path) == ["a", "b", "b/POSCAR", "c/XDATCAR@0", *finals[2:]]
    assert ids_of(tmp_path, final=True) == finals
    assert ids_of(f"{tmp_path}/*/POSCAR") == ["a", "b"]
    patterns = [f"{tmp_path}/*/POSCAR", f"{tmp_path}/*/CONTCAR"]
    assert ids_of(patterns) == ["a", "b/POSCAR", "b"]


@pytest.mark.parametrize(
    "names",
    [
        ["POSCAR", "relax.out", "XDATCAR", "CONTCAR", "vasprun.xml", "OUTCAR.gz"],
        ["error.1.tar.gz", "FW.json", "XDATCAR.gz", "OUTCAR.relax1.gz", "OUTCAR.relax2.gz"],
        ["POSCAR.orig", "POSCAR.relax2", "POSCAR", "CONTCAR.relax1.gz", "CONTCAR.relax2.gz"],
        ["geometry.in", "geometry.in.next_step", "aims.out"],
        ["espresso.pwi", "POSCAR", "espresso.pwo"],
        ["mgo.in", "mgo.out"],
        ["mgo.cell", "mgo.geom", "mgo.castep"],
    ],
)
def test_which_file_of_a_run_is_final(names):
    for count in range(1, len(names) + 1):
        sources = [f"mgo/{name}" for name in names[:count]]
        namer = ids.Namer(reversed(sources))
        *earlier, last = map(namer.name, sources)
        assert (last.run or last.file, last.superseded) == ("mgo", False)
        assert all(name.superseded and name.run is None for name in earlier)


@pytest.mark.parametrize("packing", [None, "zip", "gztar"])
def test_a_runs_outcar_has_the_fixed_atoms_of_its_contcar(packing, tmp_path):
    runs = tmp_path / "runs"
    for run in ("a", "b", "empty", "other"):
        (runs / run).mkdir(parents=True)
        (runs / run / "OUTCAR").write_text(outcar())
    fixed = RUTILE.copy()
    fixed.set_constraint(FixAtoms([1]))
    fixed.write(runs / "a" / "CONTCAR")
    (runs / "b" / "CONTCAR.gz").write_bytes(gzip.compress((runs / "a" / "CONTCAR").read_bytes()))
    (runs / "empty" / "CONTCAR").touch()
    fixed.numbers[0] = 40
    fixed.write(runs / "other" / "CONTCAR")

    given = shutil.make_archive(runs, packing, runs) if packing else runs
    finals = {crystal.id: crystal for crystal in read(given, final=True)[0]}
    assert all("energy" in crystal.labels for crystal in finals.values())
    for run in "ab":
        assert np.argwhere(finals[run].constraints.fixed).tolist() == [[1, 0], [1, 1], [1, 2]]
    assert finals["empty"].constraints is finals["other"].constraints is None


def test_the_final_frame_of_each_trajectory(tmp_path):
    write(tmp_path, "one.extxyz", frames=3)
    (crystal,) = read(tmp_path, final=True)[0]
    assert (crystal.id, crystal.cell[0, 0]) == ("one", len("one.extxyz") + 2)

    frames = [bulk(symbol) for symbol in ("Cu", "Cu", "Al", "Al", "Al")]
    frames[-1].info["id"] = "own"
    ase.io.write(tmp_path / "many.extxyz", frames)
    crystals, notes = read(tmp_path / "many.extxyz", final=True)
    assert [crystal.id for crystal in crystals] == ["many@1", "many@3", "own"]
    assert "5 frames were taken as 3 trajectories" in notes[0]
    ase.io.write(tmp_path / "many.cif", frames)
    assert len(ids_of(tmp_path / "many.cif", final=True)) == 5


def test_a_cut_run_has_no_final_structure(tmp_path):
    write(tmp_path, "a/POSCAR")
    (tmp_path / "a" / "CONTCAR").touch()
    write(tmp_path, "b.extxyz", frames=3)
    (tmp_path / "b.extxyz").write_text((tmp_path / "b.extxyz").read_text()[:-80])
    assert [type(result) for result in read(tmp_path, final=True)[0]] == [Failure, Failure]


def test_files_of_one_name_get_their_folders(tmp_path):
    write(tmp_path, "a/x.xyz", "a/y.xyz", "b/c/x.xyz")
    assert ids_of(tmp_path) == ["a/x", "y", "b/c/x"]


def test_ids_are_unique_however_far_apart_they_repeat(monkeypatch):
    monkeypatch.setattr(ids, "_RECENT_IDS", 7)
    random = np.random.default_rng(0)
    given = [f"{number}{end}" for number in random.integers(60, size=100) for end in ("", "#2")]
    unique = ids.UniqueIds()
    claimed = [id for i in range(0, 200, 5) for id in unique.claim(given[i : i + 5], [""] * 5)]
    assert len(set(claimed)) == 200
    assert all(new.startswith(old) for old, new in zip(given, claimed, strict=True))
    assert set(claimed) >= set(given)
    assert unique.claim(["x", "x"], ["a/x.cif", "a/x.vasp"]) == ["x", "a/x.vasp"]


def test_the_repeats_of_one_id_are_numbered_in_order(monkeypatch):
    monkeypatch.setattr(ids, "_RECENT_IDS", 7)
    unique = ids.UniqueIds()
    claimed = [id for _ in range(10) for id in unique.claim(["x"] * 3, [""] * 3)]
    assert claimed == ["x", *(f"x#{number}" for number in range(2, 31))]
    assert unique.notes()[0].startswith("29 duplicate ids")


def test_a_fingerprint_changes_with_the_input(tmp_path):
    def of(inputs):
        return [fingerprint(chunk) for chunk in InputStream(inputs).chunks()]

    write(tmp_path, "a.xyz")
    before = of(tmp_path)
    assert of(tmp_path) == before
    write(tmp_path, "a.xyz", frames=2)
    assert of(tmp_path) != before
    assert of(bulk("Cu")) == of(bulk("Cu")) != of(bulk("Cu", a=3.7))
