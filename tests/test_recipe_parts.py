"""The parts of the recipe that make candidates, labels and the last round's start."""

import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, ROOT

from ase_cgcnn import predict
from ase_cgcnn.crystal.crystal import Crystal
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import shipped


@pytest.fixture(autouse=True)
def recipes(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pretrained" / "recipes")


def crystal_of(atoms, **labels):
    return Crystal(atoms.cell.array, atoms.positions, atoms.numbers, labels=labels)


def test_substitution_keeps_the_sites_and_prefers_like_elements():
    from substitution import substituted

    salt = bulk("NaCl", "rocksalt", a=5.6, cubic=True)
    generator = np.random.default_rng(0)
    made = [substituted(crystal_of(salt), generator) for _ in range(300)]
    full = [each for each in made if len(each.numbers) == 8]
    assert {len(each.numbers) for each in made} == {7, 8}
    assert any(len(each.composition()) == 3 for each in full)
    for each in full:
        assert each.positions @ np.linalg.inv(each.cell) == pytest.approx(
            salt.get_scaled_positions()
        )
    edges = {
        tuple(each.numbers[:2]): each.cell[0, 0] for each in full if len(each.composition()) == 2
    }
    assert edges[11, 9] < edges[11, 17] < edges[19, 17]  # NaF, NaCl, KCl
    anions = np.array([each.numbers[1] for each in full])
    assert np.isin(anions, [8, 9, 17, 35, 53]).mean() > 0.8


def test_model_labelled_gaps_are_never_under_pbe_and_replace_no_plausible_label():
    from gap_labels import MEASURED, MEASURED_BY_MODEL, add_gaps

    def labelled(name, structure, a, pbe, split="train", **more):
        return crystal_of(bulk(name, structure, a=a), split=split, band_gap=pbe, **more)

    oxide = labelled("MgO", "rocksalt", 4.25, 4.5, band_gap_experiment=7.8)
    diamond = labelled("C", "diamond", 3.57, 4.1, band_gap_experiment=3.0)
    copper = labelled("Cu", "fcc", 3.6, 0.0)
    held_out = labelled("NaCl", "rocksalt", 5.7, 5.0, split="test")
    add_gaps([oxide, diamond, copper, held_out], "all")
    assert (oxide.labels[MEASURED], MEASURED_BY_MODEL in oxide.labels) == (7.8, False)
    assert diamond.labels[MEASURED] >= 4.1
    assert diamond.labels[MEASURED_BY_MODEL]
    assert copper.labels[MEASURED] == 0
    assert set(held_out.labels) == {"split", "band_gap"}


def test_a_dormant_unit_gets_new_inputs_and_the_values_stay(tmp_path):
    from dormant import recycle_dormant_units

    checkpoint = Checkpoint.load(shipped("general"))
    name = "convolutions.4.mlp_in.weight"
    checkpoint.weights[name] = checkpoint.weights[name].copy()
    checkpoint.weights[name][:10] = 0
    checkpoint.save(tmp_path / "before.safetensors")
    recycle_dormant_units(tmp_path / "before.safetensors", tmp_path / "after.safetensors")

    incoming = Checkpoint.load(tmp_path / "after.safetensors").weights[name]
    assert np.linalg.norm(incoming, axis=1).min() > 0.1
    cell = bulk("GaN", "wurtzite", a=3.2, c=5.2)
    before, after = (
        predict(cell, tmp_path / f"{each}.safetensors", hull="none")[0][FORMATION]
        for each in ("before", "after")
    )
    assert after == pytest.approx(before, abs=2e-3)
