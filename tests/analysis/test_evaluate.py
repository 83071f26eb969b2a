import json

import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, labelled, salt
from pictures import is_drawn
from scipy.stats import mannwhitneyu
from stores import store_of

from ase_cgcnn import evaluate, info, screen, train
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import shipped


@pytest.fixture(autouse=True)
def short_curves(monkeypatch):
    monkeypatch.setattr("ase_cgcnn.training.config._MOST_EPOCHS", 25)


def test_scores_agree_with_those_worked_from_screened_rows(
    toy_file, toy_store, toy_model, tmp_path, figures
):
    result = evaluate(
        toy_store, toy_model, output=tmp_path / "scores.json", plots=tmp_path / "plots"
    )
    rows, labels = screen(toy_file, model=toy_model).rows, [atoms.info for atoms in labelled()]
    errors = np.abs(
        [row["band_gap"] - label["band_gap"] for row, label in zip(rows, labels, strict=True)]
    )
    covered = [
        row["band_gap_low"] <= label["band_gap"] <= row["band_gap_high"]
        for row, label in zip(rows, labels, strict=True)
    ]
    scores = result["scores"]["band_gap"]
    expected = [
        errors.mean(),
        np.sqrt((errors**2).mean()),
        np.percentile(errors, 90),
    ]
    assert [scores[key] for key in ("mae", "rmse", "error_p90")] == pytest.approx(
        expected, abs=1e-5
    )
    # Calibration puts one crystal exactly on the end of its interval, where rounding decides.
    assert scores["coverage"] * len(rows) == pytest.approx(sum(covered), abs=1.001)
    ratios = [
        row["bulk_modulus"] / label["bulk_modulus"]
        for row, label in zip(rows[1::2], labels[1::2], strict=True)
    ]
    assert result["scores"]["bulk_modulus"]["mae"] == pytest.approx(
        np.abs(np.log10(ratios)).mean(), abs=1e-5
    )
    # One held-out toy crystal is a training crystal over again, to 0.1% of its volume.
    frames = labelled()
    copies = [
        atoms
        for atoms in frames[100:]
        for other in frames[:100]
        if str(atoms.symbols) == str(other.symbols)
        and np.allclose(atoms.cell, other.cell, rtol=4e-4)
    ]
    assert result["trained_on"] == 100 + len(copies) == 101
    assert "trained on 101 of these 160" in result["notes"][0]
    for picture in ("parity.png", "roc.png"):
        assert "trained on 101 of these 160" in figures[picture].get_suptitle()
    assert json.loads((tmp_path / "scores.json").read_text()) == result
    assert is_drawn(figures["parity.png"])
    assert is_drawn(figures["roc.png"])


def test_auc_is_mann_whitneys_statistic():
    from ase_cgcnn.models.metrics import auc

    random = np.random.default_rng(0)
    positive = random.random(200) < 0.3
    scores = (positive + random.normal(size=200)).round()
    expected = (
        mannwhitneyu(scores[positive], scores[~positive]).statistic
        / positive.sum()
        / (~positive).sum()
    )
    assert auc(scores, positive) == pytest.approx(expected)


def test_held_out_crystals_give_the_trainings_scores_and_a_learning_curve(
    toy_store, toy_model, tmp_path, figures
):
    result = evaluate(
        toy_store, toy_model, split=toy_store.with_name("split.csv"), curve=[8, 64], plots=tmp_path
    )
    assert result["crystals"] == 18
    assert result["scores"][FORMATION]["mae"] == pytest.approx(
        info(toy_model)["scores"]["test"][FORMATION]["mae"], abs=1e-5
    )
    few, more = result["curve"]
    assert (few["training_crystals"], more["training_crystals"]) == (8, 64)
    assert more["scores"][FORMATION]["mae"] < few["scores"][FORMATION]["mae"]
    assert is_drawn(figures["learning-curve.png"])


def test_a_drawn_split_is_drawn_again_as_training_drew_it(toy_store, small, tmp_path):
    options = {"target": FORMATION, "config": small, "group_by": "system", "seed": 3}
    trained = train(toy_store, tmp_path / "m.safetensors", **options)
    result = evaluate(toy_store, trained.path)
    assert (result["part"], result["notes"]) == ("test", [])
    assert result["scores"][FORMATION]["mae"] == pytest.approx(
        trained.scores["test"][FORMATION]["mae"], abs=1e-5
    )


def test_a_learning_curve_of_a_model_whose_own_atom_features_are_gone(toy_store, small, tmp_path):
    features = tmp_path / "own.json"
    features.write_text(json.dumps({number: [1, number / 30] for number in range(1, 31)}))
    config = small | {"model": {"width": 16, "atom_features": str(features)}}
    model = train(toy_store, tmp_path / "m.safetensors", target=FORMATION, config=config).path
    features.unlink()
    (point,) = evaluate(toy_store, model, curve=[4])["curve"]
    assert (point["training_crystals"], list(point["scores"])) == (4, [FORMATION])


@pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")
def test_an_element_lifted_to_zero_and_an_empty_cell_are_scored_as_screen_gives_them(tmp_path):
    checkpoint = Checkpoint.load(shipped("legacy-general"))
    energy = checkpoint.spec.target(FORMATION)
    energy.zero_for_elements = True
    energy.mean -= 1
    del energy.elements["Na"]
    model = tmp_path / "m.safetensors"
    checkpoint.save(model)
    frames = [bulk("Cu"), bulk("MgO", "rocksalt", a=4.25), salt()]
    for atoms in frames:
        atoms.info = {FORMATION: -0.5}
    copper, magnesia, empty = (row[FORMATION] for row in screen(frames, model=model).rows)
    assert (copper, empty) == (0, None)
    result = evaluate(store_of(tmp_path, frames), model)
    assert result["scores"][FORMATION]["mae"] == pytest.approx(-magnesia / 2, abs=1e-4)
    assert any("1 crystals with a" in note for note in result["notes"])
