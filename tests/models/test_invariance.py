"""One crystal has one answer, whichever model gives it."""

import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, awkward, disguised, rutile, salt
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_cgcnn import CGCNNCalculator, predict, train
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.settings import GraphSettings

pytestmark = pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
VARIANTS = {
    "shipped": None,
    "paper-simple": {"preset": "paper-simple"},
    "paper-gated": {"preset": "paper-gated"},
    "voronoi-site": {
        "preset": "paper-simple",
        "graph": {"kind": "voronoi"},
        "model": {"pooling": "site"},
    },
    "gated-softmax": {
        "model": {
            "convolution": "gated",
            "pooling": "softmax",
            "bond_features": "gaussian",
            "atom_features": "position",
        },
        "training": {"optimizer": "sgd", "l2_penalty": 0.1, "learning_rate": 1e-3},
    },
    "no-bonds": {
        "graph": {"neighbours": 20},
        "model": {
            "bond_features": "none",
            "pooling": "mean",
            "dropout": 0.2,
            "init_scale": 0.1,
            "hidden": 20,
        },
    },
    "original": {
        "graph": {"kind": "nearest"},
        "model": {"convolution": "original", "bond_features": "gaussian"},
    },
}
SYMMETRIC = [
    salt(),
    rutile(),
    bulk("Fe", "bcc", a=2.85),
    bulk("Mg"),
    bulk("ZnS", "wurtzite", a=3.85),
]
crystals = st.one_of(st.sampled_from(SYMMETRIC), st.integers(0, 10**6).map(awkward))


@pytest.fixture(scope="module", params=VARIANTS)
def model(request, toy_store, tmp_path_factory):
    if request.param == "shipped":
        return "formation"
    output = tmp_path_factory.mktemp("variant") / "model.safetensors"
    return train(
        toy_store, output, targets=[FORMATION], config=VARIANTS[request.param], epochs=3
    ).path


@settings(max_examples=25)
@given(crystals, st.integers(0, 10**6))
def test_cell_order_orientation_and_batch_do_not_matter(model, atoms, seed):
    (alone,) = predict([atoms], model)
    _, other, _ = predict([rutile(), disguised(atoms, seed), salt()], model)
    assert other[FORMATION] == pytest.approx(alone[FORMATION], abs=1e-4)


def test_the_calculator_is_extensive_and_its_sites_add_up(model):
    calculator, atoms = CGCNNCalculator(model), rutile()
    energy = calculator.get_potential_energy(atoms)
    assert calculator.get_potential_energy(atoms.repeat((1, 2, 3))) == pytest.approx(
        6 * energy, abs=36e-4
    )
    assert abs(energy / 6 - calculator.get_potential_energy(salt()) / 2) > 1e-4
    if "energies" in calculator.implemented_properties:
        assert calculator.get_potential_energies(atoms).sum() == pytest.approx(energy, abs=1e-9)


@given(crystals, st.integers(0, 10**6))
def test_a_tiny_rattle_has_a_tiny_effect(atoms, seed):
    atoms = atoms.repeat((2, 1, 1))
    rattled = atoms.copy()
    rattled.rattle(1e-4, seed=seed)
    one, other = predict([atoms, rattled], "formation")
    assert other[FORMATION] == pytest.approx(one[FORMATION], abs=2e-3)


def test_site_energies_follow_their_atoms():
    atoms, order = awkward(11).repeat((1, 2, 1)), np.random.default_rng(0)
    order = order.permutation(len(atoms))
    one, other = predict([atoms, atoms[order]], "formation")
    np.testing.assert_allclose(other["site_energies"], one["site_energies"][order], atol=1e-4)


def test_a_large_cell_with_nothing_to_merge_gives_every_property_of_the_small_one(monkeypatch):
    atoms = rutile()
    (small,) = predict([atoms])
    supercell = atoms.repeat(12)
    monkeypatch.setattr("ase_cgcnn.graph.merge.TOLERANCE", -1.0)
    assert len(graph_of(from_object(supercell), GraphSettings()).numbers) == len(supercell)
    (large,) = predict([supercell])
    for name, value in small.items():
        if isinstance(value, float):
            assert large[name] == pytest.approx(value, abs=1e-4, rel=1e-4), name
