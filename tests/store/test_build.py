"""What `build` makes of labels, and what it says about them."""

import shutil

import ase.io
import numpy as np
import pytest
from crystals import FORMATION, rutile, salt
from format_samples import outcar, vasprun
from pymatgen.core import Lattice, Structure
from typer.testing import CliRunner

from ase_cgcnn import CGCNNError, build
from ase_cgcnn.store.reader import Store
from ase_cgcnn_cli.main import app


def with_info(atoms, **info):
    atoms.info = info
    return atoms


def stored(path):
    with Store(path) as store:
        return {"id": store.ids()} | {name: store.label(name).tolist() for name in store.kinds}


def test_totals_are_divided_by_the_atoms_that_are_there(tmp_path):
    half_empty = Structure(
        Lattice.cubic(2.8), ["Na", {"Cl": 0.5}], [[0] * 3, [0.5] * 3], properties={"energy": -3}
    )
    crystals = [with_info(rutile(), energy=-54, **{FORMATION: -21}), "missing.cif", half_empty]
    summary = build(crystals, tmp_path / "a.h5", per_atom=["energy", FORMATION])
    labels = stored(tmp_path / "a.h5")
    assert labels.keys() == {"id", "energy_per_atom", FORMATION}
    assert labels["energy_per_atom"] == [-9, -2]
    assert labels[FORMATION][0] == -3.5
    assert not summary.notes
    assert crystals[0].info["energy"] == -54


@pytest.mark.parametrize(
    ("info", "cause"),
    [
        ({"energi": 1}, "energi"),
        ({"energy": "low"}, "not a number"),
        ({"energy": 2, "energy_per_atom": 1}, "already"),
    ],
)
def test_a_total_that_cannot_be_divided_leaves_no_store(info, cause, tmp_path):
    with pytest.raises(CGCNNError, match=cause):
        build(with_info(salt(), **info), tmp_path / "a.h5", per_atom="energy")
    assert not list(tmp_path.iterdir())


def test_impossible_values_and_our_own_predictions_get_notes(tmp_path):
    crystals = [
        with_info(salt(), id="a", band_gap=-0.5, bulk_modulus=24, **{FORMATION: -2}),
        with_info(salt(), id="b", band_gap=0, predicted_by="ase-cgcnn, all", **{FORMATION: -20}),
    ]
    gap, formation, predicted = build(crystals, tmp_path / "a.h5").notes
    assert gap.startswith("1 of 2 values of band_gap")
    assert f"-20 for b. If they are totals for the cell, add --per-atom {FORMATION}" in formation
    assert predicted.startswith("1 crystals carry predictions (ase-cgcnn, all)")


def test_vectors_are_labels_and_what_is_left_out_is_named(tmp_path):
    crystals = [salt(), rutile()]
    for atoms in crystals:
        atoms.info = {"k": np.array([1.0, 2.0, 3.0]), "q": np.ones(len(atoms))}
        atoms.arrays["bader"] = np.ones(len(atoms))
    ase.io.write(tmp_path / "a.extxyz", crystals)
    for inputs in (crystals, tmp_path / "a.extxyz"):
        left_out, ragged = build(inputs, tmp_path / "a.h5").notes
        assert left_out.endswith(": bader")
        assert ragged.endswith(": q")
        assert stored(tmp_path / "a.h5")["k_2"] == [3, 3]


def test_equal_ids_share_a_row_and_are_then_told_apart(tmp_path):
    (tmp_path / "labels.csv").write_text("id,y\na,1\n")
    crystals = [with_info(salt(), id="a"), with_info(rutile(), id="a"), with_info(salt(), id="a#7")]
    summary = build(crystals, tmp_path / "a.h5", labels=tmp_path / "labels.csv")
    np.testing.assert_equal(
        stored(tmp_path / "a.h5"), {"id": ["a", "a#2", "a#7"], "y": [1, 1, np.nan]}
    )
    assert "share a row" in summary.notes[1]


def test_a_folders_label_goes_to_its_final_structure(tmp_path):
    run = tmp_path / "runs" / "nacl"
    run.mkdir(parents=True)
    salt().write(run / "POSCAR")
    rutile().write(run / "CONTCAR")
    (run / "INCAR").write_text("ISIF = 3\n")
    (tmp_path / "labels.csv").write_text("id,y\nnacl,1\n")
    summary = build(run.parent, tmp_path / "a.h5", labels=tmp_path / "labels.csv")
    labels = stored(tmp_path / "a.h5")
    assert labels["id"] == ["nacl", "nacl/POSCAR"]
    np.testing.assert_array_equal(labels["y"], [1, np.nan])
    (note,) = summary.notes
    assert "final structure" in note

    options = ["-o", tmp_path / "b.h5", "--final", "--list-skipped"]
    result = CliRunner().invoke(app, list(map(str, ["build", run.parent, *options])))
    assert "INCAR" in result.output
    with Store(tmp_path / "b.h5") as store:
        assert store.compositions(np.arange(len(store))) == [{22: 2, 8: 4}]


@pytest.mark.parametrize("output", ["OUTCAR", "vasprun.xml"])
def test_a_whole_vasp_folder_gives_one_crystal_with_its_energy(output, tmp_path):
    run = tmp_path / "jobs" / "tio2"
    run.mkdir(parents=True)
    salt().write(run / "POSCAR")
    shutil.make_archive(run / "error.1", "gztar", run, "POSCAR")
    rutile().write(run / "CONTCAR")
    rutile().write(run / "XDATCAR")
    (run / output).write_text(outcar() if output == "OUTCAR" else vasprun())
    build(run.parent, tmp_path / "a.h5", final=True, workers=1)
    labels = stored(tmp_path / "a.h5")
    assert (labels["id"], labels["energy"]) == (["tio2"], [pytest.approx(-51.5)])


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_the_authors_layout_in_an_archive(kind, tmp_path):
    (tmp_path / "set").mkdir()
    salt().write(tmp_path / "set" / "7.cif")
    (tmp_path / "set" / "id_prop.csv").write_text("7,2.0\n")
    archive = shutil.make_archive(tmp_path / "packed", kind, tmp_path, "set")
    build(archive, tmp_path / "a.h5")
    assert stored(tmp_path / "a.h5") == {"id": ["7"], "target": [2]}


def test_the_shared_cases_of_labels(shared, tmp_path):
    cases = shared / "cases" / "workflows"

    def built(name, table=None):
        summary = build(cases / name, tmp_path / "a.h5", labels=table and cases / table)
        return stored(tmp_path / "a.h5"), " ".join(summary.notes)

    labels, notes = built("pairs", "pairs-labels.csv")
    assert labels["id"] == ["mgo", "mgo/POSCAR", "nacl", "nacl/POSCAR"]
    assert np.isnan(labels["band_gap"]).tolist() == [False, True, False, True]
    assert "final structure" in notes
    assert all(id.startswith("mgo") for id in built("runs")[0]["id"])
    labels, _ = built("entries-data.json")
    assert labels["id"] == ["a-1", "a-2", "a-3"]
    assert "band_gap_ind" in labels
    assert len(built("three-targets")[0]) == 4
    assert "dielectric_2" in built("three-targets", "list-labels.csv")[0]
    labels, notes = built("vector-labels.extxyz")
    assert "dielectric_2" in labels
    assert "bader" in notes
    assert built("d-exponent.extxyz")[0]["band_gap"] == [5.2]
    assert "--per-atom" in built("cell-totals.extxyz")[1]
