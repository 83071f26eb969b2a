import importlib.util
import pickle

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from crystals import FORMATION, csv_rows

from ase_cgcnn import CGCNNError, relax

NAMED_EMT = "ase.calculators.emt:EMT"
EMT_COPPER = 3.59**3 / 4  # Å³ an atom, by its equation of state in ASE's tutorial


def alloys():
    names = ("CuAu", "NiAl", "PdAg", "CuPt")
    return [bulk(name, "cesiumchloride", a=2.6 + 0.2 * i) for i, name in enumerate(names)]


def test_the_relaxed_structure_is_written_with_its_own_volume(tmp_path):
    copper = bulk("Cu", a=4.0)
    copper.info = {"id": "stretched", "batch": "007", "space_group": 1}
    relax(copper, tmp_path / "out.extxyz", potential=EMT(), fmax=1e-3)
    relaxed = ase.io.read(tmp_path / "out.extxyz")
    assert relaxed.get_volume() == pytest.approx(EMT_COPPER, rel=2e-3)
    assert relaxed.info["volume_per_atom"] == pytest.approx(relaxed.get_volume())
    assert (relaxed.info["id"], relaxed.info["energy_source"]) == ("stretched", "EMT")
    assert "space_group" not in relaxed.info
    assert copper.get_volume() == pytest.approx(16)


def test_the_starting_energy_is_renamed_however_it_is_spelled(tmp_path):
    frame = '1\nLattice="2.4 0 0 0 2.4 0 0 0 2.4" energy=1.50\nCu 0 0 0\n'
    (tmp_path / "in.extxyz").write_text(frame)
    relax(tmp_path / "in.extxyz", tmp_path / "out.csv", potential=EMT())
    [row] = csv_rows(tmp_path / "out.csv")
    assert row["input_energy"] == "1.50"
    assert "energy" not in row


def test_bad_cells_get_errors_and_the_rest_go_on():
    mixed = bulk("Cu")
    mixed.info["occupancy"] = {"0": {"Cu": 0.5, "Au": 0.5}}
    mixed.set_array("spacegroup_kinds", np.array([0]))
    rattled = bulk("Cu", cubic=True)
    rattled.rattle(0.2, seed=0)
    inputs = [bulk("Fe"), mixed, "absent.cif", rattled]
    iron, alloy, absent, copper = relax(inputs, potential=NAMED_EMT, steps=1, workers=1).rows
    assert "No EMT-potential for Fe" in iron["error"]
    assert "ordered" in alloy["error"]
    assert "absent.cif" in absent["error"]
    assert copper["error"] is None
    assert "did not converge in 1 steps" in str(copper["warnings"])
    assert iron[FORMATION] is None


def test_a_stopped_run_goes_on_without_relaxing_again(tmp_path):
    class Counting(EMT):
        def calculate(self, atoms, *arguments):
            seen.add(atoms.get_chemical_formula())
            super().calculate(atoms, *arguments)

    def stop(done, total):
        assert total == 4
        if done == 2:
            raise KeyboardInterrupt

    seen = set()
    with pytest.raises(KeyboardInterrupt):
        relax(alloys(), tmp_path / "out.csv", potential=Counting(), progress=stop)
    seen.clear()
    relax(alloys(), tmp_path / "out.csv", potential=Counting(), resume=True)
    assert seen == {"AgPd", "CuPt"}
    relax(alloys(), tmp_path / "whole.csv", potential=Counting())
    assert (tmp_path / "out.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_workers_give_what_one_process_does_and_top_takes_the_lowest(cgcnn, tmp_path):
    ase.io.write(tmp_path / "in.extxyz", alloys())
    (tmp_path / "mine.py").write_text("from ase.calculators.emt import EMT as calculator\n")
    options = ["--potential", "mine:calculator", "--workers", "2", "--top", "2"]
    cgcnn("relax", "in.extxyz", *options, "-o", "out.extxyz", cwd=tmp_path)
    heights = [row["energy_above_hull"] for row in relax(alloys(), potential=EMT()).rows]
    written = [each.info["energy_above_hull"] for each in ase.io.read(tmp_path / "out.extxyz", ":")]
    assert written == pytest.approx(sorted(heights)[:2], abs=1e-5)


@pytest.mark.parametrize(
    ("potential", "message"),
    [
        ("nequix", "pip install nequix"),
        ("sevennet", "pip install sevenn"),
        ("mace", "unknown potential 'mace'"),
        ("no_such_module:calculator", "could not be loaded"),
        ("builtins:dict", "must return an ASE calculator"),
    ],
)
def test_a_potential_that_cannot_be_had_stops_the_job(potential, message, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(CGCNNError, match=message):
        relax(bulk("Cu"), potential=potential, workers=1)


def test_weights_that_could_run_code_are_refused(tmp_path):
    import torch

    from ase_cgcnn.relaxing.potentials import _plain_weights

    torch.save({"weights": torch.ones(2)}, tmp_path / "plain.pt")
    assert _plain_weights(str(tmp_path / "plain.pt"))
    torch.save({"call": pickle.loads}, tmp_path / "code.pt")
    with pytest.raises(CGCNNError, match="could run code"):
        _plain_weights(str(tmp_path / "code.pt"))
