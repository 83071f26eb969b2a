import copy
import json
import pickle

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.db import connect
from crystals import FORMATION, bare, rutile, salt

from ase_cgcnn import CGCNNCalculator, CGCNNError, CGCNNWarning, predict
from ase_cgcnn.models.registry import NAMED


def test_energy_is_the_cells_formation_or_total_energy():
    atoms, (row,) = rutile(), predict([rutile()])
    for model, name in (
        ("all", FORMATION),
        ("formation", FORMATION),
        ("energy", "energy_per_atom"),
    ):
        atoms.calc = CGCNNCalculator(model)
        assert atoms.get_potential_energy() == pytest.approx(6 * row[name])
        assert atoms.get_potential_energies().sum() == pytest.approx(6 * row[name])


def test_a_property_has_one_value_under_any_name():
    (everything,) = predict([salt()])
    for model in NAMED.keys() - {"functional", "perovskite", "legacy"}:
        calculator = CGCNNCalculator(model)
        for name in NAMED[model]:
            assert calculator.get_property(name, salt()) == everything[name]


def test_what_it_cannot_give():
    atoms = salt()
    atoms.calc = CGCNNCalculator("bandgap")
    for ask in (atoms.get_forces, atoms.get_stress):
        with pytest.raises(PropertyNotImplementedError, match="relaxed crystals only"):
            ask()
    with pytest.raises(PropertyNotImplementedError, match="It gives: band_gap"):
        atoms.get_potential_energy()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "formaton"}, "Did you mean formation.*bandgap"),
        ({"device": "gpu"}, "Known here: auto, cpu"),
    ],
)
def test_unknown_choices_list_the_known_ones(arguments, message):
    with pytest.raises(CGCNNError, match=message):
        CGCNNCalculator(**arguments)


def test_results_follow_the_atoms_and_the_model():
    atoms = salt()
    atoms.calc = CGCNNCalculator("formation")
    first = atoms.get_potential_energy()
    atoms.set_initial_magnetic_moments([1, 1])
    assert not atoms.calc.check_state(atoms)
    atoms.symbols[0] = "K"
    assert atoms.get_potential_energy() != first
    atoms.calc.set(model="energy")
    assert not atoms.calc.results
    assert atoms.get_potential_energy() < first - 1


def test_a_failure_leaves_no_stale_result():
    atoms = salt()
    atoms.calc = CGCNNCalculator("formation")
    atoms.get_potential_energy()
    atoms.symbols[0] = "Cf"
    for _ in range(2):
        with pytest.raises(CGCNNError, match="has Cf, which the model formation never saw"):
            atoms.get_potential_energy()


def test_copies_work_and_parameters_are_json(toy_model):
    calculator = CGCNNCalculator(toy_model)
    energy = calculator.get_potential_energy(salt())
    for twin in (copy.deepcopy(calculator), pickle.loads(pickle.dumps(calculator))):
        twin.reset()
        assert twin.get_potential_energy(salt()) == energy
    assert json.loads(json.dumps(calculator.todict())) == {
        "model": str(toy_model),
        "device": "auto",
    }


@pytest.mark.parametrize("suffix", ["extxyz", "traj"])
def test_attached_results_survive_writing_with_a_shared_calculator(tmp_path, suffix):
    calculator, frames = CGCNNCalculator(), [salt(), bare(rutile())]
    for atoms in frames:
        atoms.calc = calculator
        calculator.attach(atoms)
    ase.io.write(tmp_path / f"out.{suffix}", frames)
    for read, row in zip(
        ase.io.read(tmp_path / f"out.{suffix}", ":"), predict(frames), strict=True
    ):
        assert read.info["band_gap"] == pytest.approx(row["band_gap"], abs=1e-4)
        assert read.info["is_metal"] == row["is_metal"]
        assert read.get_potential_energy() == pytest.approx(len(read) * row[FORMATION], abs=1e-4)
        sites = (
            read.arrays["site_energies"] if suffix == "extxyz" else read.get_potential_energies()
        )
        np.testing.assert_allclose(sites, row["site_energies"], atol=1e-4)


def test_ases_own_tools_take_the_results(tmp_path):
    atoms = salt()
    atoms.calc = CGCNNCalculator()
    energy = atoms.get_properties(["energy"])["energy"]
    database = connect(tmp_path / "out.db")
    assert database.get(database.write(atoms)).energy == energy


def test_predict_takes_pymatgen_and_can_report_failures():
    from pymatgen.io.ase import AseAtomsAdaptor

    crystals = [salt(), molecule("H2O"), AseAtomsAdaptor.get_structure(salt())]
    with pytest.raises(CGCNNError, match="crystal 1: has no cell"):
        predict(crystals)
    first, failed, last = predict(iter(crystals), on_error="report")
    assert (first["error"], failed["band_gap"]) == (None, None)
    assert last["band_gap"] == pytest.approx(first["band_gap"], abs=1e-5)


def scaled(factor):
    return bulk("NaCl", "rocksalt", a=5.69 * factor)


def with_a_stray_atom():
    slab = fcc111("Cu", (2, 2, 3), vacuum=8, periodic=True)
    return slab + Atoms("O", [[0, 0, 0]])


@pytest.mark.parametrize(
    ("atoms", "warning"),
    [
        (fcc111("Cu", (1, 1, 4), vacuum=5, periodic=True), "slab"),
        (fcc111("Al", (1, 1, 6), vacuum=3.5, periodic=True), "slab"),
        (fcc111("Cu", (1, 1, 4)), "not periodic in every direction"),
        (Atoms("C2", [[0, 0, 0], [0, 0, 1.3]], cell=[14, 14, 2.6], pbc=True), "wire"),
        (Atoms("Fe", cell=[12, 12, 12], pbc=True), "isolated"),
        (with_a_stray_atom(), "isolated"),
        (scaled(0.6), "shorter than in training"),
        (scaled(0.7), "volume is far smaller"),
        (scaled(1.6), "bonds are long"),
        (bulk("Ne", "fcc", a=4.3), "Ne is rare"),
    ],
)
def test_unfamiliar_crystals_warn_and_stay_finite(atoms, warning):
    """Which bound a squeezed cell passes first depends on the model, so `legacy` has the words."""
    for model in ("all", "legacy"):
        with pytest.warns(CGCNNWarning) as caught:
            assert np.isfinite(CGCNNCalculator(model).get_potential_energy(atoms))
    assert warning in " ".join(str(entry.message) for entry in caught)
