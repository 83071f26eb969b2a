"""Two rounds with a real calculator: search, relax, calculate, and search again."""

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from crystals import FORMATION

from ase_cgcnn import relax, screen, search

SYSTEM = {"systems": "Cu-Au", "budget": 16, "workers": 1}


@pytest.fixture(scope="module")
def first_round(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loop")
    search(output=folder / "short.extxyz", **SYSTEM)
    small = [atoms for atoms in ase.io.iread(folder / "short.extxyz") if len(atoms) <= 4]
    output = folder / "relaxed.extxyz"
    summary = relax(small, output, potential=EMT(), energy_scale="fit", workers=1)
    return summary, output


def test_a_potential_on_its_own_scale_is_fitted(first_round):
    summary, path = first_round
    assert "offsets for each element were fitted" in summary.notes[0]
    frames = ase.io.read(path, ":")
    assert len(frames) >= 8
    totals = np.array([EMT().get_potential_energy(atoms) / len(atoms) for atoms in frames])
    gold = np.array([np.mean(atoms.numbers == 79) for atoms in frames])
    given = np.array([atoms.info[FORMATION] for atoms in frames])
    assert np.abs(np.median(given)) < 0.1
    # EMT's own differences are kept: only a line over the composition is taken off.
    line = np.polynomial.Polynomial.fit(gold, totals - given, 1)
    assert totals - line(gold) == pytest.approx(given, abs=1e-5)


def test_without_a_fit_the_scale_is_doubted(first_round):
    first = ase.io.read(first_round[1], 0)
    [row] = relax(first, potential=EMT(), workers=1).rows
    assert any("--energy-scale fit" in warning for warning in row["warnings"])


def test_the_next_search_has_the_potentials_energies(first_round):
    _, path = first_round
    relaxed = {atoms.info["id"]: atoms.info for atoms in ase.io.iread(path)}
    rows = {row["id"]: row for row in search(results=path, **SYSTEM).rows}
    for id, info in relaxed.items():
        assert rows[id]["energy_source"] == info["energy_source"] != "predicted"
        assert rows[id][FORMATION] == pytest.approx(info[FORMATION])


def test_the_next_search_has_energies_calculated_by_hand(first_round, tmp_path):
    frames = ase.io.read(first_round[1], ":")
    for atoms in frames:
        atoms.calc = EMT()
        atoms.get_potential_energy()
    ase.io.write(tmp_path / "done.extxyz", frames)
    own = screen(tmp_path / "done.extxyz", calculated=True, energy_scale="fit").rows
    summary = search(results=tmp_path / "done.extxyz", energy_scale="fit", **SYSTEM)
    rows = {row["id"]: row for row in summary.rows}
    for row in own:
        assert rows[row["id"]]["energy_source"] == "calculated"
        assert rows[row["id"]][FORMATION] == pytest.approx(row[FORMATION], abs=1e-4)
    assert any("were off by" in note for note in summary.notes)


def test_a_relaxation_that_did_not_converge_is_no_result(first_round, tmp_path):
    atoms = ase.io.read(first_round[1], 0).repeat((2, 1, 1))
    atoms.rattle(0.2, seed=1)
    relax(atoms, tmp_path / "a.extxyz", potential=EMT(), steps=1, workers=1)
    assert "did not converge" in screen(tmp_path / "a.extxyz", calculated=True).rows[0]["error"]
