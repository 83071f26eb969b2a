"""The model `functional`, with a small stand-in for its checkpoint."""

import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from crystals import labelled, salt
from stores import store_of

from ase_cgcnn import CGCNNCalculator, CGCNNWarning, info, predict, screen, train
from ase_cgcnn.models import registry
from ase_cgcnn.models.checkpoint import Checkpoint

OF_NONMETALS = ("refractive_index", "dielectric_constant", "electron_mass", "hole_mass")
MAGNETIZATION = "magnetization_per_atom"


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory, small):
    folder = tmp_path_factory.mktemp("functional")
    frames = labelled(240)
    random = np.random.default_rng(0)
    for atoms in frames:
        atoms.info = {name: 1 + random.lognormal(0, 1.5) for name in OF_NONMETALS}
        atoms.info[MAGNETIZATION] = max(random.normal(), 0.0)
    path = train(store_of(folder, frames), folder / "functional.safetensors", config=small).path
    checkpoint = Checkpoint.load(path)
    for name in OF_NONMETALS:
        checkpoint.spec.target(name).absurd_half_width = 0.0  # so that every value is warned of
    checkpoint.save(path)
    return path


@pytest.fixture(autouse=True)
def shipped(stand_in, monkeypatch):
    real = registry.shipped
    monkeypatch.setattr(registry, "shipped", lambda f: stand_in if f == "functional" else real(f))


@pytest.mark.parametrize("model", ["functional", ["all", "functional"], ["functional", "all"]])
def test_a_metal_has_only_a_magnetization_and_the_reason_is_told_once(model):
    summary = screen([bulk("Mg"), salt(), bulk("Na")], model=model, workers=1)
    magnesium, insulator, sodium = summary.rows
    for name in OF_NONMETALS:
        assert insulator[name] > 0
        for metal in (magnesium, sodium):
            assert [metal[name + end] for end in ("", "_low", "_high")] == [None] * 3
    assert magnesium["is_metal"] is True
    assert magnesium[MAGNETIZATION] >= 0
    assert any("refractive_index" in text for text in insulator["warnings"])
    assert not any("refractive_index" in text for text in magnesium["warnings"])
    assert sum("a metal has none" in note for note in summary.notes) == 1
    assert ("stable_probability" in insulator) == (model != "functional")


def test_no_interval_passes_a_physical_bound():
    (row,) = predict(salt(), "functional")
    assert row["refractive_index_low"] == row["dielectric_constant_low"] == 1
    assert row[f"{MAGNETIZATION}_low"] == 0
    assert row["electron_mass_low"] > 0


@pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
def test_predict_and_the_calculator_say_why_there_is_no_value():
    with pytest.warns(CGCNNWarning, match="a metal has none"):
        predict(bulk("Mg"), "functional")
    with pytest.raises(PropertyNotImplementedError, match=r"no hole_mass for Mg.*a metal has none"):
        CGCNNCalculator("functional").get_property("hole_mass", bulk("Mg"))


def test_its_card_says_what_the_moment_is_not():
    assert any("no magnetic ground state" in text for text in info("functional")["card"]["limits"])
