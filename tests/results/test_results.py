"""`--results`: what changes in the next round, and what must not."""

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from crystals import FORMATION
from format_samples import RUTILE, outcar

from ase_cgcnn import CGCNNError, predict, screen, search

JOINT = "energy_above_joint_hull"


def result(atoms, formation, **info):
    atoms = atoms.copy()
    atoms.info = {FORMATION: formation, **info}
    return atoms


def energies(inputs, **options):
    return np.array([row[FORMATION] for row in screen(inputs, workers=1, **options).rows])


def test_a_refuted_candidate_stops_holding_the_joint_hull_down(tmp_path):
    """Without references, the best candidate of every formula on the joint hull holds it."""
    options = {"budget": 40, "hull": "none", "workers": 1}
    search("Mg-O", tmp_path / "all.extxyz", **options)
    frames = [
        atoms for atoms in ase.io.read(tmp_path / "all.extxyz", ":") if len(set(atoms.numbers)) == 2
    ]
    best = min(frames, key=lambda atoms: atoms.info[FORMATION])
    refuted = result(best, best.info[FORMATION] + 0.9, id="another name")
    summary = search("Mg-O", results=[refuted], **options)
    rows = {row["id"]: row for row in summary.rows}
    own = rows[best.info["id"]]
    assert own[FORMATION] == own[f"{FORMATION}_low"] == refuted.info[FORMATION]
    assert own["energy_source"] == "calculated"
    assert own[JOINT] > 0.5
    assert any(row[JOINT] == 0 and row["formula"] == own["formula"] for row in rows.values())
    assert any("too low by 0.900" in note for note in summary.notes)


def test_a_result_joins_the_hull_but_is_not_known():
    new = bulk("NaAr", "rocksalt", a=6.5)
    other = bulk("NaAr", "cesiumchloride", a=4.0)
    own, rival = screen([new, other], results=[result(new, -0.1)]).rows
    assert own["energy_above_hull"] == pytest.approx(0)
    assert rival["energy_above_hull"] == pytest.approx(rival[FORMATION] + 0.1)
    assert (own["known"], rival["known"]) == (False, False)


@pytest.mark.parametrize("kind", ["zincblende", "cesiumchloride"])
def test_an_id_alone_gives_no_energy(kind):
    calculated = result(bulk("MgO", "rocksalt", a=4.25), -3.0, id="MgO-1")
    namesake = bulk("MgO", kind, a=4.6 if kind == "zincblende" else 2.66)
    namesake.info["id"] = "MgO-1"
    supercell = bulk("MgO", "rocksalt", a=4.3, cubic=True)
    rows = screen([namesake, supercell], results=calculated).rows
    assert [row["energy_source"] for row in rows] == ["predicted", "calculated"]


def test_with_its_id_a_result_is_found_though_it_relaxed_far():
    start = bulk("ZnO", "wurtzite", a=3.3, c=5.3)
    relaxed = result(bulk("ZnO", "wurtzite", a=2.9, c=7.0), -1.7, id="mine")
    assert screen(start, results=relaxed).rows[0]["energy_source"] == "predicted"
    start.info["id"] = "mine"
    assert screen(start, results=relaxed).rows[0][FORMATION] == -1.7


def test_a_job_leads_back_to_its_candidate_whatever_it_relaxed_to(tmp_path):
    fluorite = bulk("TiO2", "fluorite", a=4.8)
    screen(fluorite, tmp_path / "jobs", write_as="vasp")
    [job] = [path for path in (tmp_path / "jobs").iterdir() if path.is_dir()]
    (job / "OUTCAR").write_text(outcar([-53.8]))
    job.rename(job.with_name("renamed"))
    first, second = screen([fluorite, RUTILE], results=tmp_path / "jobs").rows
    assert first["energy_source"] == second["energy_source"] == "calculated"
    assert first[FORMATION] == second[FORMATION]


def test_dft_outranks_a_potential():
    salt = bulk("NaCl", "rocksalt", a=5.69)
    potential = result(salt, -2.3, predicted_by="ase-cgcnn", energy_source="nequix")
    assert screen(salt, results=potential).rows[0]["energy_source"] == "nequix"
    [row] = screen(salt, results=[potential, result(salt, -2.0)]).rows
    assert (row[FORMATION], row["energy_source"]) == (-2.0, "calculated")
    assert row["energy_above_hull"] < 0.2  # the potential's energy is not on the hull


def test_similar_crystals_learn_and_far_chemistry_does_not_move():
    sulfides = [bulk(f"{metal}S", "zincblende", a=6.2) for metal in ("Ca", "Sr", "Y", "La", "Zr")]
    mixed = sulfides[0].repeat((2, 1, 1))
    mixed.symbols[0] = "Sr"
    others = [mixed, bulk("NiAl", "cesiumchloride", a=2.9)]
    results = list(map(result, sulfides, energies(sulfides) + 0.1))
    near, far = energies(others, results=results) - energies(others)
    assert 0.01 < near < 0.15
    assert far == 0


def test_workers_give_the_same_rows(tmp_path):
    frames = [bulk("MgO", "zincblende", a=a) for a in np.linspace(4.4, 4.8, 250)]
    frames.append(bulk("MgO", "rocksalt", a=4.25))
    given = [result(frames[-1], -2.9)]
    assert (
        screen(frames, results=given, workers=2).rows
        == screen(frames, results=given, workers=1).rows
    )


def test_a_stopped_run_is_not_resumed_with_other_results(tmp_path):
    frames = [bulk("MgO", "rocksalt", a=4.25)] * 250

    def stop(done, _total):
        raise KeyboardInterrupt

    options = {"output": tmp_path / "rows.csv", "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        screen(frames, results=result(frames[0], -2.9), progress=stop, **options)
    with pytest.raises(CGCNNError, match="resume"):
        screen(frames, results=result(frames[0], -2.8), resume=True, **options)
    assert screen(frames, results=result(frames[0], -2.9), resume=True, **options).done == 250


def test_totals_of_another_code_are_kept_off_the_hull():
    salt = bulk("NaCl", "rocksalt", a=5.69)
    other = salt.copy()
    other.calc = SinglePointCalculator(other, energy=-1750.0)
    summary = screen(salt, results=other)
    assert summary.rows == screen(salt).rows
    assert any("left out" in note and "--energy-scale fit" in note for note in summary.notes)


def test_our_own_table_is_no_result(tmp_path):
    screen(RUTILE, tmp_path / "short.csv")
    with pytest.raises(CGCNNError, match="that was calculated"):
        screen(RUTILE, results=tmp_path / "short.csv")
    with pytest.raises(CGCNNError, match="--results needs"):
        screen(RUTILE, results=tmp_path / "short.csv", model="bandgap")


def test_results_are_never_moved_though_they_mimic_the_old_scale():
    salts = [bulk(f"{metal}Br", "rocksalt", a=6.5) for metal in ("Li", "Na", "K", "Rb", "Cs", "Ag")]
    given = energies(salts) + 0.3
    assert energies(salts, results=list(map(result, salts, given))).tolist() == given.tolist()


def test_a_result_is_not_its_own_rival():
    interval = {f"{FORMATION}_low": -0.15, f"{FORMATION}_high": -0.05}
    marks = {"predicted_by": "ase-cgcnn", "energy_source": "nequix"}
    relaxed = result(bulk("NaAr", "rocksalt", a=6.5), -0.1, **interval, **marks)
    [alone] = screen(relaxed, calculated=True).rows
    [joined] = screen(relaxed, results=relaxed).rows
    assert joined["stable_probability"] == pytest.approx(alone["stable_probability"])
    assert joined["energy_above_hull_high"] == pytest.approx(0.05)


def test_an_unknown_scale_is_refused():
    with pytest.raises(CGCNNError, match="energy-scale"):
        screen(RUTILE, energy_scale="vasp", hull="none")
    with pytest.raises(CGCNNError, match="energy-scale"):
        predict(RUTILE, energy_scale="vasp")
