import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from crystals import FORMATION, ROOT, awkward

from ase_cgcnn import build, evaluate, info, predict, screen
from ase_cgcnn.io.chunks import read_all
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import NAMED, shipped
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.equal_crystals import Descriptors

# Materials Project values, of 2018-2020. Its formation energies of these have hardly changed.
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
    "volume_per_atom": 0.01,
    "band_gap": 0.25,
    "band_gap_hse": 0.38,
    "band_gap_experiment": 0.42,  # it does not follow the labels that lie below the PBE gap
    "efermi": 0.363,
    "bulk_modulus": 0.071,
    "shear_modulus": 0.105,
    "poisson_ratio": 0.040,
    "heat_of_formation": 0.045,
}


def resized(atoms, volume_factor):
    copy = atoms.copy()
    copy.set_cell(atoms.cell * np.cbrt(volume_factor), scale_atoms=True)
    return copy


def test_known_crystals_are_within_the_stated_errors():
    """Those errors hold nine times in ten, so one of these 16 values may miss, and narrowly."""
    stated = info("all")["scores"]["test"]
    misses = {}
    for name, (atoms, labels) in KNOWN.items():
        (row,) = predict([atoms])
        assert (row["is_metal"], row["warnings"]) == (name == "Cu", [])
        for label, value in labels.items():
            is_modulus = label.endswith("modulus")
            error = np.log10(row[label] / value) if is_modulus else row[label] - value
            excess = abs(error) / stated[label]["error_p90"]
            if excess > 1 and not row[f"{label}_low"] <= value <= row[f"{label}_high"]:
                misses[name, label] = excess
    assert len(misses) <= 1, misses
    assert max(misses.values(), default=1) < 1.25, misses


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


@pytest.mark.parametrize("name", ["MgO", "NaCl", "Si"])
def test_a_wrong_volume_and_a_rattle_hardly_change_the_answer(name):
    atoms = KNOWN[name][0]
    rattled = atoms * 2
    rattled.rattle(0.07, seed=0)
    relaxed, *others = predict([atoms, resized(atoms, 0.86), resized(atoms, 1.14), rattled])
    for row in others:
        assert row[FORMATION] == pytest.approx(relaxed[FORMATION], abs=0.06)
        assert row["volume_per_atom"] == pytest.approx(atoms.get_volume() / 2, rel=0.06)
        assert row["is_metal"] is False


def test_no_element_is_below_zero_however_it_is_squeezed():
    elements = [bulk(symbol) for symbol in ("Si", "Cu", "Fe", "Li", "C", "Ti", "Yb", "Al")]
    cells = [resized(atoms, factor) for atoms in elements for factor in (0.5, 0.7, 1, 1.3)]
    for atoms, row in zip(cells, predict(cells, "formation"), strict=True):
        assert row[FORMATION] >= 0
        assert row["site_energies"].sum() == pytest.approx(row[FORMATION] * len(atoms), abs=1e-6)


def test_random_cells_get_a_wide_interval_or_a_warning():
    rows = predict([awkward(seed) for seed in range(60)], "formation")
    is_doubted = [
        row["warnings"] or row[f"{FORMATION}_high"] - row[FORMATION] > 0.2 for row in rows
    ]
    assert sum(map(bool, is_doubted)) >= 54


def test_laboratory_gaps_are_wider_than_pbe_gaps():
    measured = {"Si": 1.12, "GaAs": 1.42, "ZnS": 3.6}
    cells = [KNOWN["Si"][0], bulk("GaAs", "zincblende", a=5.65), bulk("ZnS", "zincblende", a=5.41)]
    for row, gap in zip(predict(cells, "bandgap"), measured.values(), strict=True):
        assert row["band_gap"] < row["band_gap_hse"]
        assert abs(row["band_gap_experiment"] - gap) < abs(row["band_gap"] - gap)


def test_the_measured_gap_of_a_non_metal_is_never_under_its_pbe_gap(shared):
    path = next((shared / "data" / "mp").iterdir())
    rows = screen(path, model="bandgap", where="split == 'test' and input_band_gap > 0").rows
    openings = np.array([row["band_gap_experiment"] - row["band_gap"] for row in rows])
    assert openings.min() >= 0
    assert np.mean(openings > 0) > 0.8


def test_the_strained_and_squeezed_cases(shared):
    cases = shared / "cases" / "workflows"
    assert not any(row["is_metal"] for row in predict(cases / "mgo-strained.extxyz"))
    assert predict(cases / "squeezed_silicon.vasp")[0][FORMATION] >= 0


def test_what_ships_fits_a_40_mb_wheel_and_the_docs_have_its_current_cards():
    from ase_cgcnn_cli.cards import cards_markdown

    assert sum(path.stat().st_size for path in (ROOT / "pretrained").glob("*.*")) < 38e6
    assert (ROOT / "docs" / "model-cards.md").read_text(encoding="utf-8") == cards_markdown()


@pytest.mark.parametrize("model", ["all", "perovskite"])
def test_the_cards_hold_on_the_test_split(model, shared, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "pretrained" / "recipes")
    from training_data import relaxed_crystals

    data = shared / "data"
    perovskites = read_all([str(data / "perovskites.extxyz.gz")])
    crystals = relaxed_crystals(data) if model == "all" else perovskites
    held_out = [crystal for crystal in crystals if crystal.labels["split"] == "test"]
    build(held_out, tmp_path / "test.h5")
    if model == "all":  # its card leaves out the few that it learned under another id
        with Store(tmp_path / "test.h5") as store:
            descriptors = Descriptors.of_store(store, np.arange(len(store)))
        is_seen = descriptors.are_among(Checkpoint.load(shipped("general")).trained_on)
        assert is_seen.mean() < 0.01
        build([held_out[row] for row in np.flatnonzero(~is_seen)], tmp_path / "test.h5")
    result = evaluate(tmp_path / "test.h5", model)
    card = info(model)["scores"]["test"]
    assert result["errors"] == []
    assert result["trained_on"] < 0.01 * result["crystals"]  # a few recur under another id
    for name, scores in result["scores"].items():
        if name == "is_metal":
            assert scores["auc"] == pytest.approx(card[name]["auc"], abs=1e-3)
            assert scores["auc"] > 0.96
            continue
        assert scores["mae"] == pytest.approx(card[name]["mae"], rel=0.01)
        assert scores["mae"] < MUST_BEAT[name]
        # The laboratory gaps have only about a hundred non-metals to calibrate on and to test.
        coverage = scores["coverage_non_metals" if name == "band_gap" else "coverage"]
        # The energy and the volume are calibrated on candidates too, and these crystals are easier.
        aim = 0.92 if name in (FORMATION, "volume_per_atom") else 0.9
        assert coverage == pytest.approx(aim, abs=0.03 if scores["crystals"] > 1000 else 0.05)
        assert scores["mae_widest_fifth"] > 2 * scores["mae_narrowest_fifth"]
    if model == "all":
        summary = screen(held_out, model="formation", where="not has(Yb)")  # Yb is always warned
        assert summary.warned < 0.03 * summary.listed


def test_candidates_of_a_source_that_was_never_learned_keep_their_error_and_coverage(shared):
    path = shared / "data" / "outside" / "slices-relaxed.extxyz.gz"
    rows = screen(path, where="split == 'test'", workers=1).rows
    low, value, high, truth = (
        np.array([row[name] for row in rows])
        for name in (f"{FORMATION}_low", FORMATION, f"{FORMATION}_high", f"input_{FORMATION}")
    )
    assert np.abs(value - truth).mean() < 0.042  # version 0.2 gave 0.079
    assert np.mean((low <= truth) & (truth <= high)) > 0.8


def test_a_known_ground_state_stays_likely_in_a_larger_cell():
    salt = KNOWN["NaCl"][0]
    exact, larger = (row["stable_probability"] for row in predict([salt, resized(salt, 1.02**3)]))
    assert exact > 0.75
    assert larger == pytest.approx(exact, abs=0.1)


def test_silicon_is_on_the_hull_and_known_compounds_are_not_new():
    assert predict(KNOWN["Si"][0])[0]["energy_above_hull"] < 0.015
    cells = [bulk("CoN", "zincblende", a=4.25), bulk("Cr2N", "fluorite", a=4.6)]
    assert [row["known"] for row in predict(cells)] == [True, True]
