import ase.io
import numpy as np
import pytest
from ase import Atoms
from crystals import EXAMPLES, FORMATION, csv_rows
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.core import Composition
from typer.testing import CliRunner

import ase_cgcnn
from ase_cgcnn import CGCNNError, search
from ase_cgcnn.searching import joint_hull
from ase_cgcnn.searching.request import by_elements
from ase_cgcnn_cli.main import app

JOINT = "energy_above_joint_hull"
PEROVSKITE = EXAMPLES / "SrTiO3.cif"
# Invented, and with no compound of Mn, so that candidates fall into the hole.
REFERENCES = {"Li2O": -2.0, "LiO3": -0.2}


@pytest.fixture
def references(tmp_path):
    path = tmp_path / "references.csv"
    lines = [f"{formula},{energy}" for formula, energy in REFERENCES.items()]
    path.write_text("\n".join([f"formula,{FORMATION}", *lines]))
    return path


@pytest.fixture
def small_tasks(monkeypatch):
    monkeypatch.setattr(joint_hull, "_TASK_SIZE", 1)


def assert_joint_hull_is_pymatgens(rows, references):
    def entry(formula, energy):
        return PDEntry(Composition(formula), energy * Composition(formula).num_atoms)

    candidates = [entry(row["formula"], row[FORMATION]) for row in rows]
    elements = {element for each in candidates for element in each.composition}
    known = [entry(formula, energy) for formula, energy in references.items()]
    diagram = PhaseDiagram([*candidates, *known, *(entry(each.symbol, 0) for each in elements)])
    expected = [diagram.get_e_above_hull(each) for each in candidates]
    assert [row[JOINT] for row in rows] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "formula", "space_group", "volume"),  # measured, in Å³ per atom
    [
        ("Mg-O", "MgO", 225, 9.35),
        ("Mg-Al-O", "MgAl2O4", 227, 9.43),
        ("Sr-Ti-O", "SrTiO3", 221, 11.9),
    ],
)
def test_rock_salt_spinel_and_perovskite_are_found_near_the_joint_hull(
    system, formula, space_group, volume, tmp_path
):
    where = f"formula == '{formula}' and space_group == {space_group}"
    search(system, tmp_path / "found.extxyz", where=where, top=1, budget=100, workers=1)
    atoms = ase.io.read(tmp_path / "found.extxyz")
    assert atoms.info["known"]
    assert 0 <= atoms.info[JOINT] < 0.06
    assert atoms.get_volume() / len(atoms) == pytest.approx(atoms.info["volume_per_atom"], rel=2e-3)
    assert atoms.info["volume_per_atom"] == pytest.approx(volume, rel=0.1)


@pytest.mark.parametrize("task_size", [1, 10**6])
def test_candidates_compete_with_the_references_and_across_systems(
    task_size, references, monkeypatch
):
    monkeypatch.setattr(joint_hull, "_TASK_SIZE", task_size)
    rows = search("Li-Mn,Fe-O", budget=40, model="formation", hull=references, workers=1).rows
    assert len(rows) == 130
    assert_joint_hull_is_pymatgens(rows, REFERENCES)
    assert {row["formula"] for row in rows if row["known"]} <= set(REFERENCES)
    assert all(row["known"] for row in rows if row["formula"] in REFERENCES)
    assert sum(row["energy_above_hull"] < 0 for row in rows) > 3 * sum(not r[JOINT] for r in rows)


def test_a_template_competes_with_its_own_subsystems_in_whatever_order_they_come(small_tasks):
    replace = {"Sr": "Sr,Ti", "Ti": "Ti,Sr,O"}
    rows = search(template=PEROVSKITE, replace=replace, model="formation", workers=1).rows
    assert {row["id"] for row in rows} == {
        a + b + "O3" for a in ("Sr", "Ti") for b in ("Ti", "Sr", "O")
    }
    assert_joint_hull_is_pymatgens(rows, {})


def test_the_default_order_is_not_flooded_by_a_hole_or_by_polymorphs(references):
    options = {"budget": 200, "model": "formation", "hull": references, "workers": 1}
    first = search("Li-Mn-O", top=15, **options).rows
    assert len({row["formula"] for row in first}) == 15
    assert max(row[JOINT] for row in first) < 0.15
    assert all(row["source"] == "Li-Mn-O" for row in first)
    assert "priority" not in first[0]
    deepest = search("Li-Mn-O", top=15, sort="energy_above_hull", **options).rows
    assert len({row["formula"] for row in deepest}) < 12


def test_each_penalty_of_the_default_order_is_the_documented_one():
    options = {"budget": 60, "model": "formation", "workers": 1}
    rows = search("Mg-Al-O", **options).rows
    space = by_elements(["Mg-Al-O"], 60, None, 1000).space
    made = [each for system in space.systems() for each in space.candidates(system)]
    log_likelihood = {each.crystal.id: each.log_likelihood for each in made}

    def merit(row):
        uncertainty = row[f"{FORMATION}_high"] - row[FORMATION]
        return row[JOINT] - 0.015 * log_likelihood[row["id"]] + uncertainty

    def priority(row):
        better = sum(r["formula"] == row["formula"] and merit(r) < merit(row) for r in rows)
        return merit(row) + 0.1 * better

    named, subsystems = rows[:60], rows[60:]
    assert {row["source"] for row in named} == {"Mg-Al-O"}
    assert {row["source"] for row in subsystems} == {"Mg-Al", "Mg-O", "Al-O"}
    for part in (named, subsystems):
        assert np.diff([priority(row) for row in part]).min() > -1e-9


@pytest.mark.parametrize("target", ["C", "Li4Ti5O12"])
def test_screening_the_written_file_gives_the_same_numbers(target, tmp_path):
    search(target, tmp_path / "found.extxyz", budget=8, workers=1)
    written = ase.io.read(tmp_path / "found.extxyz", ":")
    again = ase_cgcnn.predict(tmp_path / "found.extxyz")
    for name in (FORMATION, "band_gap", "volume_per_atom"):
        listed = [atoms.info[name] for atoms in written]
        assert [row[name] for row in again] == pytest.approx(listed, rel=1e-3, abs=1e-3)


def test_the_forms_of_an_element_compete_with_each_other():
    rows = search("Si", workers=1).rows
    assert (rows[0]["space_group"], rows[0]["known"]) == (227, True)
    floor = min(0, *(row[FORMATION] for row in rows))
    assert [row[JOINT] for row in rows] == pytest.approx([row[FORMATION] - floor for row in rows])


def test_a_model_without_formation_energy_ranks_by_its_own_column():
    options = {"model": "perovskite", "sort": "heat_of_formation"}
    summary = search(template=ase.io.read(PEROVSKITE), replace="Sr=Be,Sr", **options)
    assert [row["id"] for row in summary.rows] == ["SrTiO3", "BeTiO3"]
    assert JOINT not in summary.columns


@pytest.mark.parametrize("in_store", [False, True])
def test_a_users_own_types_are_tried_besides_and_not_twice(in_store, tmp_path):
    sites = [[0, 0, 0], [0.5, 0.4, 0.1], [0.1, 0.5, 0.6]]
    odd = Atoms("CaS2", scaled_positions=sites, cell=[4, 4.5, 5, 80, 95, 100], pbc=True)
    folder = tmp_path / "mine"
    folder.mkdir()
    ase.io.write(folder / "odd.cif", odd)
    for name in ("NaCl.cif", "CuAu-alloy.cif"):
        (folder / name).write_text((EXAMPLES / name).read_text())
    if in_store:
        ase_cgcnn.build(folder, tmp_path / "mine.h5", workers=1)
    mine = tmp_path / "mine.h5" if in_store else folder

    summary = search("Mg-O", budget=30, prototypes=mine, model="formation", workers=1)
    own = sorted((r["prototype"], r["formula"]) for r in summary.rows if "_" not in r["prototype"])
    assert own == [("NaCl", "MgO"), ("odd", "Mg2O"), ("odd", "MgO2")]
    assert len({row["id"] for row in summary.rows}) == 33
    assert sum((row["formula"], row["space_group"]) == ("MgO", 225) for row in summary.rows) == 1
    assert "1 left out, the first being CuAu-alloy" in summary.notes[0]


def test_a_stopped_search_resumes_on_workers_with_the_same_rows(small_tasks, tmp_path):
    def stop_midway(done, total):
        if done >= 15:
            raise KeyboardInterrupt

    options = {"budget": 20, "model": "formation"}
    search("Na,K-Ti-O", tmp_path / "whole.csv", workers=1, **options)
    with pytest.raises(KeyboardInterrupt):
        search("Na,K-Ti-O", tmp_path / "parts.csv", workers=1, progress=stop_midway, **options)
    with pytest.raises(CGCNNError, match="other options"):
        search("Na,K-Ti-O", tmp_path / "parts.csv", resume=True, budget=21, model="formation")
    search("Na,K-Ti-O", tmp_path / "parts.csv", resume=True, workers=2, **options)

    whole, parts = (csv_rows(tmp_path / name) for name in ("whole.csv", "parts.csv"))
    assert [row["id"] for row in parts] == [row["id"] for row in whole]
    heights = np.array([[float(row[JOINT]) for row in rows] for rows in (whole, parts)])
    assert heights[1] == pytest.approx(heights[0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give a chemical system"),
        ({"systems": "Li-O", "replace": "Li=Na"}, "--replace needs --template"),
        ({"systems": "Li-O", "template": PEROVSKITE}, "Give no SYSTEM"),
        ({"systems": "Li-Fm-O"}, "never saw Fm"),
        ({"systems": "Li-O", "budget": 0}, "budget"),
        (
            {"systems": "Li-O", "prototypes": EXAMPLES / "CuAu-alloy.cif"},
            "no crystal that is ordered",
        ),
    ],
)
def test_a_wrong_request_is_refused_before_it_starts(options, message):
    with pytest.raises(CGCNNError, match=message):
        search(**options)


def test_the_command_prints_a_table_and_writes_files(tmp_path):
    run = CliRunner().invoke
    result = run(app, ["search", "Mg-O", "--budget", "30", "--where", "known", "--top", "5"])
    assert result.exit_code == 0
    assert "MgO-" in result.stdout
    assert "30 crystals" in result.stderr

    replace = ["--replace", "Sr=Ca,Sr,Ba", "--replace", "Ti=Ti,Zr"]
    outputs = ["-o", str(tmp_path / "new.csv"), "-o", str(tmp_path / "new.html")]
    assert run(app, ["search", "--template", str(PEROVSKITE), *replace, *outputs]).exit_code == 0
    rows = csv_rows(tmp_path / "new.csv")
    assert [row["space_group"] for row in rows] == ["221"] * 6
    assert "BaZrO3" in (tmp_path / "new.html").read_text(encoding="utf-8")
