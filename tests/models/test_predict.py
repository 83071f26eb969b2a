import warnings

import ase.io
import numpy as np
import pytest
from ase.build import bulk, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from crystals import EXAMPLES, FORMATION, awkward, rutile, salt

from ase_cgcnn import CGCNNCalculator, CGCNNError, CGCNNWarning, __version__, predict, screen
from ase_cgcnn.crystal.compositions import write_formulas
from ase_cgcnn.crystal.formula import write_formula
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import shipped

HULL = [f"energy_above_hull{end}" for end in ("", "_low", "_high")]
HULL += ["stable_probability", "decomposition"]


def argon():
    return bulk("Ar", "fcc", a=5.64)


def test_predict_the_calculator_and_screen_agree_on_every_column():
    crystals = [salt(), awkward(5), ase.io.read(EXAMPLES / "CuAu-alloy.cif")]
    calculator = CGCNNCalculator()
    assert set(HULL) < set(calculator.implemented_properties)
    for atoms, row, screened in zip(
        crystals, predict(crystals), screen(crystals).rows, strict=True
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", CGCNNWarning)
            calculator.get_potential_energy(atoms)
            results = calculator.results
        said = [str(warning.message) for warning in caught]
        assert said == [f"{row['formula']}: {text}" for text in row["warnings"]]
        for name in set(calculator.implemented_properties) & set(row):
            assert results[name] == pytest.approx(row[name], abs=1e-9)
            assert screened[name] == pytest.approx(row[name], abs=1e-9)


def test_the_hull_is_the_default_of_all_alone_and_a_table_can_be_given(tmp_path):
    assert "decomposition" not in predict(salt(), "formation")[0]
    assert "decomposition" not in predict(salt(), hull="none")[0]
    with pytest.raises(CGCNNError, match=f"needs {FORMATION}"):
        CGCNNCalculator("bandgap", hull="builtin")

    table = tmp_path / "known.csv"
    calculator = CGCNNCalculator("formation")
    for energy in (-0.4, -0.25):  # a file that changes is read again
        table.write_text(f"formula,{FORMATION}\nNa7Cl,{energy}\n")
        with pytest.warns(CGCNNWarning, match="energy scale"):
            calculator.set(hull=table)
        height = calculator.get_property("energy_above_hull", salt())
        assert height == pytest.approx(calculator.results[FORMATION] - energy * 4 / 7)
    assert calculator.todict()["hull"] == [str(table)]


def test_the_hulls_results_follow_the_atoms():
    calculator = CGCNNCalculator()
    calculator.get_potential_energy(salt())
    assert "Ti" in calculator.get_property("decomposition", rutile())
    calculator.get_potential_energy(salt())
    calculator.reset()
    assert calculator.results == {}


def test_a_property_with_no_label_for_an_element_has_no_value():
    known, row = predict([salt(), argon()], "legacy")
    assert [row[f"energy_per_atom{end}"] for end in ("", "_low", "_high")] == [None] * 3
    assert any("energy_per_atom" in text and "with Ar" in text for text in row["warnings"])
    assert abs(row[FORMATION]) < 0.1
    assert known["energy_per_atom"] < 0
    assert predict(argon(), "energy")[0]["site_energies"] is None


def test_the_calculator_raises_for_that_property_alone():
    atoms = argon()
    atoms.calc = CGCNNCalculator("legacy")
    with pytest.warns(CGCNNWarning) as caught:
        assert abs(atoms.get_potential_energy()) < 0.1
    assert any("no value for energy_per_atom" in str(warning.message) for warning in caught)
    with pytest.raises(PropertyNotImplementedError, match=r"no energy_per_atom for Ar.*label"):
        atoms.calc.get_property("energy_per_atom", atoms)
    assert "energy_per_atom" not in atoms.calc.attach(atoms).info


def test_paths_and_objects_come_back_in_order_with_failures_in_their_places(tmp_path):
    unseen = salt()
    unseen.symbols[0] = "Cf"
    inputs = [EXAMPLES / "MgO.cif", molecule("H2O"), unseen, "missing.cif", rutile()]
    rows = predict(inputs, on_error="report")
    assert [row["formula"] for row in rows] == ["MgO", None, None, None, "TiO2"]
    assert [row["error"] is None for row in rows] == [True, False, False, False, True]
    assert all(row[name] is None for row in rows[1:4] for name in (*HULL, "is_metal"))
    assert rows[0]["source"].endswith("MgO.cif")
    (alone,) = predict(rutile())
    np.testing.assert_array_equal(rows[4]["site_energies"], alone["site_energies"])
    assert predict(unseen, on_error="report")[0]["site_energies"] is None
    with pytest.raises(CGCNNError, match="no structure file"):
        predict(tmp_path)


def test_every_row_of_a_mixed_chunk_is_what_its_crystal_gives_alone():
    vacancies = bulk("TiO", "rocksalt", a=4.2, cubic=True)
    vacancies.arrays["occupancy"] = np.where(vacancies.numbers == 8, 0.75, 1.0)
    squeezed = bulk("NaCl", "rocksalt", a=3.4)
    crystals = [molecule("H2O"), vacancies, squeezed, argon(), bulk("Si", a=4), awkward(5), salt()]
    rows = predict(crystals, on_error="report")
    assert any("very wide interval" in text for row in rows for text in row["warnings"])
    assert rows[1]["site_energies"].sum() == pytest.approx(7 * rows[1][FORMATION])
    for atoms, row in zip(crystals[1:], rows[1:], strict=True):
        (alone,) = predict(atoms)
        np.testing.assert_allclose(row["site_energies"], alone.pop("site_energies"), atol=1e-6)
        del alone["id"]
        for name, value in alone.items():
            assert row[name] == (pytest.approx(value, 1e-6) if type(value) is float else value)


def test_a_number_that_is_not_finite_fails_its_row_alone(tmp_path):
    checkpoint = Checkpoint.load(shipped("legacy-general"))
    checkpoint.weights["embedding"][22] = np.nan
    checkpoint.save(tmp_path / "broken.safetensors")
    failed, row = predict([rutile(), salt()], tmp_path / "broken.safetensors", on_error="report")
    assert "no finite number" in failed["error"]
    assert failed["is_metal"] is None
    assert row[FORMATION] == predict(salt(), "legacy")[0][FORMATION]


def test_attach_keeps_the_users_values_and_replaces_only_its_own():
    atoms = salt()
    atoms.info = {"band_gap": 8.5, "input_band_gap": 1.0, "warnings": "mine", "colour": "white"}
    atoms.arrays["site_energies"] = np.array([1.0, 2.0])
    CGCNNCalculator("formation").attach(atoms)
    assert atoms.info["band_gap"] == 8.5
    calculator = CGCNNCalculator()
    calculator.attach(atoms)
    names = set(atoms.info)
    atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)
    calculator.attach(atoms)

    assert set(atoms.info) == names
    assert atoms.info["band_gap"] == calculator.results["band_gap"]
    assert atoms.info["predicted_by"] == f"ase-cgcnn {__version__}, model all"
    assert (atoms.info["input_band_gap"], atoms.info["input_input_band_gap"]) == (1.0, 8.5)
    assert (atoms.info["input_warnings"], atoms.info["colour"]) == ("mine", "white")
    assert atoms.arrays["input_site_energies"].tolist() == [1.0, 2.0]


def test_formulas_of_a_chunk_are_those_written_one_by_one():
    random = np.random.default_rng(0)
    table = np.zeros((300, 119))
    for row in table[1:]:
        numbers = random.choice(np.arange(1, 119), random.integers(1, 6), replace=False)
        row[numbers] = random.integers(1, 5, len(numbers)) * random.choice([1, 1, 2, 6, 0.25])
    expected = [write_formula({n: row[n] for n in row.nonzero()[0]}) for row in table[1:]]
    assert write_formulas(table) == ["", *expected]
