import json

import numpy as np
import pytest
from crystals import FORMATION, labelled
from pictures import is_drawn
from scipy.stats import mannwhitneyu

from ase_cgcnn import evaluate, info, screen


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
        np.mean(covered),
    ]
    assert [scores[key] for key in ("mae", "rmse", "error_p90", "coverage")] == pytest.approx(
        expected, abs=1e-5
    )
    ratios = [
        row["bulk_modulus"] / label["bulk_modulus"]
        for row, label in zip(rows[1::2], labels[1::2], strict=True)
    ]
    assert result["scores"]["bulk_modulus"]["mae"] == pytest.approx(
        np.abs(np.log10(ratios)).mean(), abs=1e-5
    )
    assert result["trained_on"] == 100
    assert "trained on 100 of these 160" in result["notes"][0]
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
    assert (result["crystals"], result["notes"]) == (18, [])
    assert result["scores"][FORMATION]["mae"] == pytest.approx(
        info(toy_model)["scores"]["test"][FORMATION]["mae"], abs=1e-5
    )
    few, more = result["curve"]
    assert (few["training_crystals"], more["training_crystals"]) == (8, 64)
    assert more["scores"][FORMATION]["mae"] < few["scores"][FORMATION]["mae"]
    assert is_drawn(figures["learning-curve.png"])
