import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from crystals import FORMATION, ROOT, awkward

from ase_cgcnn import evaluate, info, predict, screen
from ase_cgcnn.models.registry import NAMED, resolve

# Materials Project values.
KNOWN = {
    "Si": (
        bulk("Si", a=5.469),
        {FORMATION: 0, "band_gap": 0.612, "bulk_modulus": 83, "shear_modulus": 61},
    ),
    "MgO": (
        bulk("MgO", "rocksalt", a=4.256),
        {FORMATION: -3.065, "band_gap": 4.445, "bulk_modulus": 151, "shear_modulus": 119},
    ),
    "diamond": (bulk("C", a=3.574), {"bulk_modulus": 436, "shear_modulus": 520}),
    "Cu": (bulk("Cu", a=3.621), {FORMATION: 0, "band_gap": 0, "bulk_modulus": 145}),
    "NaCl": (
        bulk("NaCl", "rocksalt", a=5.692),
        {FORMATION: -2.11, "band_gap": 5.145, "bulk_modulus": 23},
    ),
}
MUST_BEAT = {
    FORMATION: 0.030,
    "energy_per_atom": 0.072,
    "band_gap": 0.25,
    "efermi": 0.363,
    "bulk_modulus": 0.071,
    "shear_modulus": 0.105,
    "poisson_ratio": 0.040,
    "heat_of_formation": 0.045,
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_crystals_are_within_the_stated_errors(name):
    atoms, labels = KNOWN[name]
    (row,), stated = predict([atoms]), info("all")["scores"]["test"]
    assert (row["is_metal"], row["warnings"]) == (name == "Cu", [])
    for label, value in labels.items():
        error = np.log10(row[label] / value) if label.endswith("modulus") else row[label] - value
        assert (
            row[f"{label}_low"] <= value <= row[f"{label}_high"]
            or abs(error) < stated[label]["error_p90"]
        ), label


def test_the_perovskite_model_prefers_strontium_on_a():
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0), (0, 0.5, 0.5)]
    cells = [
        Atoms(name, scaled_positions=sites, cell=[a] * 3, pbc=True)
        for name, a in (("SrTiO3", 3.97), ("TiSrO3", 4.4))
    ]
    usual, swapped = (row["heat_of_formation"] for row in predict(cells, "perovskite"))
    assert usual < 0.2 < 1 < swapped


def test_answers_agree_with_physics_even_for_absurd_crystals():
    rows = predict([awkward(seed) for seed in range(150)])
    assert {row["is_metal"] for row in rows} == {True, False}
    for row in rows:
        assert (row["band_gap"] == 0) == row["is_metal"] == (row["metal_probability"] > 0.5)
        assert row["band_gap_low"] >= 0
        assert min(row["bulk_modulus_low"], row["shear_modulus_low"]) > 0
        assert -1 < row["poisson_ratio_low"] <= row["poisson_ratio_high"] <= 0.5
        assert all(
            row[f"{n}_low"] <= row[n] <= row[f"{n}_high"] for n in NAMED["all"] if n != "is_metal"
        )


def test_the_models_fit_in_25_mb_and_the_docs_have_their_current_cards():
    from ase_cgcnn_cli.cards import cards_markdown

    assert (
        sum(path.stat().st_size for path in {p for name in NAMED for p in resolve(name).specs})
        < 25e6
    )
    assert (ROOT / "docs" / "model-cards.md").read_text(encoding="utf-8") == cards_markdown()


@pytest.mark.parametrize("model", ["all", "perovskite"])
def test_the_cards_hold_on_the_test_split(model, shared, mp_store, tmp_path):
    from ase_cgcnn import build

    store = mp_store
    if model == "perovskite":
        build(shared / "data" / "perovskites.extxyz.gz", store := tmp_path / "perovskites.h5")
    result, card = evaluate(store, model), info(model)["scores"]["test"]
    assert (result["trained_on"], result["errors"]) == (0, [])
    for name, scores in result["scores"].items():
        if name == "is_metal":
            assert scores["auc"] == pytest.approx(card[name]["auc"], abs=1e-4)
            assert scores["auc"] > 0.96
            continue
        assert scores["mae"] == pytest.approx(card[name]["mae"], rel=1e-3)
        assert scores["mae"] < MUST_BEAT[name]
        assert scores["coverage"] == pytest.approx(
            0.9, abs=0.05 if name in NAMED["moduli"] else 0.02
        )
        assert scores["mae_widest_fifth"] > 2 * scores["mae_narrowest_fifth"]


def test_warnings_are_rare_on_the_test_split(shared, tmp_path):
    from ase_cgcnn.io.formats import extxyz

    frames = (
        f
        for path in sorted((shared / "data" / "mp").iterdir())
        for f in extxyz.split(path)
        if "split=test" in f
    )
    (tmp_path / "test.extxyz").write_text("".join(f"{f.count(chr(10)) - 1}\n{f}" for f in frames))
    summary = screen(tmp_path / "test.extxyz")
    assert (summary.done, summary.failed) == (6074, 0)
    assert summary.warned < 0.02 * summary.done
