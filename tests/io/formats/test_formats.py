import bz2
import csv
import gzip
import json
import sqlite3
import tracemalloc
from contextlib import closing
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from crystals import read_one, refusal, salt
from format_samples import NAMES, RUTILE, assert_same_crystal, read_text, samples
from pymatgen.io.ase import AseAtomsAdaptor

from ase_cgcnn import screen
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.crystal.formula import parse_formula, same_proportions, write_formula
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.io.formats.records import OUR_FAULT

FIXED_LAYOUT = ("a.pdb", "a.struct", "a.data")  # their columns or line numbers have meaning
CELL = "1.0\n4 0 0\n0 4 0\n0 0 4\n"
POSITIONS = "Direct\n0 0 0\n0.5 0.5 0.5\n"
LATTICE = 'Lattice="4 0 0 0 4 0 0 0 4"'


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_rutile_by_its_content_alone(name):
    text = samples()[name]
    for file, content in [
        (name, text),
        ("nameless", text),
        (f"{name}.bz2", bz2.compress(text.encode(), 1)),
    ]:
        crystal = read_text(file, content)[-1]
        assert_same_crystal(crystal, RUTILE)
        assert crystal.warnings == []


@pytest.mark.parametrize("name", ["a.traj", "a.db", "a.json", "a.gen", "a.con", "a.com"])
def test_formats_left_to_ase(name, tmp_path):
    ase.io.write(tmp_path / name, RUTILE)
    assert_same_crystal(read_one(tmp_path / name), RUTILE)
    packed = gzip.compress((tmp_path / name).read_bytes())
    assert_same_crystal(read_one(tmp_path / f"{name}.gz", packed), RUTILE)


def test_a_foreign_database_is_refused_and_left_as_it_was(tmp_path):
    path = tmp_path / "notes #1 100%.db"
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE notes (text)")
    before = path.read_bytes()
    assert "no ASE database" in refusal(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize("name", ["a.db", "a.json"])
def test_under_mpi_a_rank_reads_its_own_database(name, tmp_path, monkeypatch):
    ase.io.write(tmp_path / name, RUTILE)
    monkeypatch.setattr("ase.parallel.world", SimpleNamespace(rank=1, size=2))
    assert_same_crystal(read_one(tmp_path / name), RUTILE)


SAVED_AGAIN = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-be"),
    "Windows lines": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac lines": lambda text: text.replace("\n", "\r").encode(),
    "blank lines around": lambda text: f"\n\n{text}\n\n".encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "trailing spaces": lambda text: text.replace("\n", "  \n").encode(),
    "tabs": lambda text: text.replace("  ", "\t").encode(),
    "no-break spaces": lambda text: text.replace("  ", "\xa0 ").encode("cp1252"),
}


@pytest.mark.parametrize("name", NAMES)
def test_files_saved_again_read_the_same(name):
    clean = read_text(name, samples()[name])[-1]
    for change, saved in SAVED_AGAIN.items():
        if name in FIXED_LAYOUT and change in ("tabs", "blank lines around"):
            continue
        again = read_text(name, saved(samples()[name]))[-1]
        assert isinstance(again, Crystal), (change, again)
        for field in ("cell", "positions", "numbers", "warnings"):
            np.testing.assert_array_equal(getattr(again, field), getattr(clean, field), change)


@pytest.mark.parametrize("release", ["structures", "0.2"])
def test_reported_cases(shared, release, tmp_path):
    folder = shared / "cases" / release
    with (folder / "expected.tsv").open(encoding="utf-8") as file:
        cases = list(csv.DictReader(file, delimiter="\t"))
    wrong = {}
    for case in cases:
        given = (folder / "files" / case["file"]).read_bytes()
        copy = tmp_path / case["file"]
        copy.write_bytes(given)
        try:
            assert_as_expected(case, list(read_all([str(copy)])))
            assert copy.read_bytes() == given
        except AssertionError as error:
            wrong[case["file"]] = str(error)
    assert cases
    assert not wrong


def assert_as_expected(case, results):
    first = results[0]
    if isinstance(first, Failure):
        assert case["outcome"] != "read", first
        assert "damaged" not in first.error
        assert OUR_FAULT not in first.error
        return
    assert case["outcome"] != "refuse"
    assert all(isinstance(result, Crystal) for result in results)
    assert case["outcome"] != "warned" or results[-1].warnings
    assert first.composition() == pytest.approx(parse_formula(case["content"]), rel=0.03)
    assert len(results) == int(case["crystals"] or len(results))
    atoms = to_atoms(first)
    if case["shortest"]:
        shortest = neighbor_list("d", atoms, 4.5).min()
        assert shortest == pytest.approx(float(case["shortest"]), abs=0.02)
    if case.get("volume"):
        assert atoms.get_volume() == pytest.approx(float(case["volume"]), rel=0.01)


def test_real_files(shared):
    with (shared / "structures" / "expected.tsv").open() as file:
        expected = list(csv.DictReader(file, delimiter="\t"))
    assert len(expected) == 74
    # Its 17:9 counts the sites that are listed twice; the cell has room for 9 and 5.
    corrected = {"cod_9000079.cif": "Cu9S5"}
    rows = screen([shared / "structures" / "files" / entry["file"] for entry in expected]).rows[
        ::-1
    ]
    first = {row["source"].rpartition("/")[2]: row for row in rows}
    for entry in expected:
        row = first[entry["file"]]
        assert entry["outcome"] in ("either", "refuse" if row["error"] else "predict"), row
        if entry["composition"] and not row["error"]:
            wanted = corrected.get(entry["file"], entry["composition"])
            assert same_proportions(parse_formula(row["formula"]), parse_formula(wanted)), row
        assert (
            row["warnings"]
            or row["error"]
            or not ("warn" in entry["note"] or "disordered" in entry["note"])
        )


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        (f"x\n{CELL}Cs_sv/1a2b3c Cl/4d5e\n1 1\n{POSITIONS}", False),
        (
            f"\n{CELL}Cs Cl ! names\n1 1\nSelective dynamics\n"
            "Direct\n0 0 0 T T F\n5.0D-1 .5 .5 F F F\n\n0 0 1\n0 0 1\n",
            False,
        ),
        ("x\n-64\n1 0 0\n0 1 0\n0 0 1\nCs Cl\n1 1\nCartesian\n0 0 0\n.5 .5 .5\n", False),
        ("x\n4 2 1\n1 0 0\n0 2 0\n0 0 4\nCs\nCl\n1\n1\nk\n0 0 0\n.5 1 2\n", False),
        (f"x\n{CELL}1 1\nDirect\n0 0 0 Cs\n.5 .5 .5 Cl\n", False),
        (f"x\n{CELL}1 1\nDirect\n0 0 0 ! Cs1\n.5 .5 .5 # Cl1\n", False),
        (f"x\n{CELL}1 1\nS\nD\n0 0 0 f f f Cs\n.5 .5 .5 t t f Cl\n", False),
        (f"x\n{CELL}Cs Cl\n1 1 atoms in 1 cell\n\n0 0 0\n.5 .5 .5\n", False),
        (f"Cs Cl\n{CELL}1 1\n{POSITIONS}", True),
        (f"x\n{CELL}Cs Cl\n1 1\n{POSITIONS}0.5 0 0\n", True),
    ],
)
def test_poscar_dialects_beside_a_stale_potcar(text, warns, tmp_path):
    (tmp_path / "POTCAR").write_text(
        "PAW_PBE Fe 06Sep2000\n TITEL  = PAW_PBE Fe\n TITEL  = PAW_PBE O\n"
    )
    crystal = read_one(tmp_path / "POSCAR", text)
    assert (crystal.numbers.tolist(), bool(crystal.warnings)) == ([55, 17], warns)
    np.testing.assert_allclose(
        [*crystal.cell.diagonal(), *crystal.positions[1]], [4, 4, 4, 2, 2, 2]
    )


def test_shelx_symmetry_and_coded_occupancies(tmp_path):
    text = (
        "TITL t\nCELL 0.71 6 7 8 90 100 90\n"
        "ZERR 2 0 0 0 0 0 0\nLATT 7\nSYMM -X, Y, 0.5-Z\nSFAC Fe O Cl\n"
        "UNIT 4 6 2\nFVAR 1.0 0.75\nFE1 1 10.0 10.0 10.0 10.5 0.01 0.01 =\n  0.01 0 0 0\nAFIX 0\n"
        "O1 2 0.2 0.1 0.1 21.0 0.05\n"
        "CL1 3 0.2 0.1 0.1 -21.0 0.05\nHKLF 4\nEND\nQ1 1 0.3 0.3 0.3 11.0\n"
    )
    crystal = read_one(tmp_path / "a.res", text)
    assert (write_formula(crystal.composition(), reduced=False), crystal.warnings) == (
        "Fe4O6Cl2",
        [],
    )


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("ibrav=2, A=4.0", bulk("Al", "fcc", a=4)),
        ("ibrav = 3\n celldm(1) = 7.5589045", bulk("Al", "bcc", a=4)),
        ("ibrav=5, a=3, cosAB=0.5", bulk("Al", "fcc", a=3 * 2**0.5)),
        ("ibrav=-5, celldm = 5.669178, 2*0, 0.5", bulk("Al", "fcc", a=3 * 2**0.5)),
        ("ibrav=6, celldm( 1 )=5.669178 celldm(2:3)=,1.5", Atoms(cell=[3, 3, 4.5])),
        ("ibrav=-13, a=4, b=4, c=5, cosAC=0", Atoms(cell=[8**0.5, 8**0.5, 5])),
        ("title='a=9, nat=7 / !' ibrav=1, a=3.d0", Atoms(cell=[3, 3, 3])),
        ("ibrav=7, a=3, c=4.2426407", bulk("Al", "fcc", a=3 * 2**0.5)),
        ("ibrav=10, a=4, b=4, c=4", bulk("Al", "fcc", a=4)),
        ("ibrav=11, a=4, b=4, c=4", bulk("Al", "bcc", a=4)),
        ("ibrav=14, a=3, b=3, c=3, cosAB=.5, cosAC=.5, cosBC=.5", bulk("Al", "fcc", a=3 * 2**0.5)),
    ],
)
def test_espresso_bravais_lattices(system, expected, tmp_path):
    text = f"&system\n {system}, nat=1\n/\nATOMIC_SPECIES\nAl1 27 a.upf\n"
    text += "ATOMIC_POSITIONS crystal\nAl1 1/3 0 0\n"
    cell = to_atoms(read_one(tmp_path / "pw.in", text)).cell
    np.testing.assert_allclose(
        cell.minkowski_reduce()[0].lengths(), expected.cell.lengths(), atol=1e-5
    )
    assert cell.volume == pytest.approx(expected.get_volume())


def test_extxyz_keeps_scalar_labels_as_ase_reads_them(tmp_path):
    atoms = salt()
    atoms.info = {
        "id": "007",
        "gap": 1.5,
        "n": 3,
        "stable": True,
        "note": 'a "b" = c',
        "none": np.nan,
    }
    atoms.write(tmp_path / "a.xyz")
    crystal = read_one(tmp_path / "a.xyz")
    assert (crystal.id, crystal.labels) == (
        "007",
        {"gap": 1.5, "n": 3, "stable": True, "note": 'a "b" = c'},
    )


def test_json_documents_carry_labels_and_their_formula_is_checked(tmp_path):
    structure = AseAtomsAdaptor.get_structure(salt()).as_dict()
    documents = [
        {"material_id": f"mp-{n}", "formula_pretty": f, "band_gap": 5.0, "structure": structure}
        for n, f in enumerate(["NaCl", "KCl"])
    ]
    (tmp_path / "a.json").write_text(json.dumps(documents))
    (tmp_path / "b.jsonl").write_text("\n".join(map(json.dumps, documents)))
    read = [(c.id, c.labels["band_gap"], len(c.warnings)) for c in read_all([str(tmp_path)])]
    assert read == [("mp-0", 5.0, 0), ("mp-1", 5.0, 1)] * 2


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("missing.cif", None, "no such file"),
        ("empty.cif", "", "is empty"),
        ("notes.txt", "Dear all,\n", "not a structure"),
        ("cut.cif.gz", gzip.compress(b"data_x\n" * 50)[:-12], "cut short"),
        ("POSCAR", f"Cs Cl and more\n{CELL}1 1\n{POSITIONS}", "VASP 4"),
        ("POSCAR", f"x\n{CELL}Cs Cl\n1 2\n{POSITIONS}", "cut short"),
        ("POSCAR", f"x\n{CELL}X Cl\n1 1\n{POSITIONS}", "dummy"),
        ("POSCAR", f"x\n1\n4 0 0\n0 4 0\n4 4 0\nCs Cl\n1 1\n{POSITIONS}", "flat"),
        ("a.xyz", "1\nwater\nO 0 0 0\n", "no cell"),
        ("a.xyz", f'1\n{LATTICE} pbc="F F F"\nO 0 0 0\n', "not periodic"),
        ("a.xyz", f"1\n{LATTICE}\nO nan 0 0\n", "not numbers"),
        ("a.xyz", f"1\n{LATTICE}\nO 0,5 0 0\n", "decimals with a point"),
        ("a.xyz", f"1\n{LATTICE}\nO 0 0 0\n2\n{LATTICE}\nO 0 0 0\n", "cut short"),
        ("a.xyz", f"5000000\n{LATTICE}\nO 0 0 0\n", "the limit is 1,000,000"),
        ("a.res", "TITL\nCELL 1 4 4 4 90 90 90\nSFAC O\nO 1 0 0 0\n", "no END"),
        ("a.in", "&system\nibrav=15, a=3, nat=1\n/\n", "ibrav = 15"),
    ],
)
def test_refusals(name, content, cause, tmp_path):
    assert cause in refusal(tmp_path / name, content)


@pytest.mark.parametrize(
    ("name", "filler"), [("bomb.cif.gz", b"# \n"), ("bomb.xyz.gz", b" "), ("blank.xyz.gz", b"\n")]
)
def test_a_file_that_unpacks_past_the_limit_takes_little_memory(name, filler, tmp_path):
    (tmp_path / name).write_bytes(gzip.compress(filler * 2**20) * 300)
    tracemalloc.start()
    error = refusal(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "limit" in error or "damaged" in error
    assert peak < 50e6


def test_folders_patterns_and_files_that_are_not_structures(tmp_path):
    (tmp_path / "deep" / "er").mkdir(parents=True)
    salt().write(tmp_path / "deep" / "er" / "b[1].cif")
    salt().write(tmp_path / "a.cif")
    (tmp_path / "deep" / "loop").symlink_to(tmp_path)
    others = {
        "README.md": "# data_x",
        "INCAR": "ENCUT = 520",
        "t.csv": "id,y",
        "c.json": '{"a": 1}',
        "p.png": "\x89PNG",
        "run.log": "ok",
    }
    for name, text in others.items():
        (tmp_path / name).write_text(text)
    summary = screen(tmp_path, model="formation")
    assert ([row["id"] for row in summary.rows], summary.skipped) == (["a", "b[1]"], len(others))
    assert [c.id for c in read_all([f"{tmp_path}/*.cif", f"{tmp_path}/deep/er/b[1].cif"])] == [
        "a",
        "b[1]",
    ]
    assert isinstance(next(read_all([f"{tmp_path}/*.res"])), Failure)
