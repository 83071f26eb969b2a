import json

import ase.io
import numpy as np
import pytest
from crystals import EXAMPLES, FORMATION, csv_rows, labelled
from matplotlib.image import imread
from scipy.stats import mannwhitneyu

from ase_cgcnn import CGCNNError, evaluate, explain, info, predict, screen
from ase_cgcnn.crystal.elements import table_position


def is_drawn(path):
    return imread(path)[..., :3].std() > 0.03


def test_scores_agree_with_those_worked_from_screened_rows(
    toy_file, toy_store, toy_model, tmp_path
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
    assert is_drawn(tmp_path / "plots" / "parity.png")
    assert is_drawn(tmp_path / "plots" / "roc.png")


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
    toy_store, toy_model, tmp_path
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
    assert is_drawn(tmp_path / "learning-curve.png")


def test_one_crystal_is_explained_site_by_site(tmp_path):
    outputs = [tmp_path / f"a.{suffix}" for suffix in ("png", "extxyz", "csv")]
    rows, (row,) = (
        explain(EXAMPLES / "SrTiO3.cif", outputs).rows,
        screen(EXAMPLES / "SrTiO3.cif").rows,
    )
    assert [(r["element"], r["neighbours"]) for r in rows[:3]] == [
        ("Sr", "12 O at 2.79 Å"),
        ("Ti", "6 O at 1.97 Å"),
        ("O", "2 Ti at 1.97 Å"),
    ]
    parts = [r["contribution"] for r in rows]
    assert np.mean(parts) == pytest.approx(row[FORMATION])
    np.testing.assert_allclose(ase.io.read(outputs[1]).arrays["site_energies"], parts, atol=1e-7)
    assert len(csv_rows(outputs[2])) == 5
    assert is_drawn(outputs[0])
    with pytest.raises(CGCNNError, match="no site contributions"):
        explain(EXAMPLES, model="bandgap")


def test_a_set_is_explained_by_element_and_site(toy_file, tmp_path):
    frames = labelled()
    sodium = [
        row["site_energies"][0]
        for a, row in zip(frames, predict(frames), strict=True)
        if a.symbols[0] == "Na"
    ]
    for sites in ([], [0, 1]):
        (row,) = (
            r
            for r in explain(toy_file, tmp_path / "a.png", sites=sites).rows
            if r["element"] == "Na"
        )
        assert [row["sites"], row["mean"], row["spread"]] == pytest.approx(
            [len(sodium), np.mean(sodium), np.std(sodium)], abs=1e-5
        )
        assert is_drawn(tmp_path / "a.png")


def test_the_periodic_table_is_pymatgens():
    from pymatgen.core import Element

    for number in [*range(1, 57), *range(72, 89)]:
        assert table_position(number) == (Element.from_Z(number).row, Element.from_Z(number).group)
    assert len({table_position(number) for number in range(1, 119)}) == 118


def test_a_store_is_described_and_drawn(toy_store, tmp_path):
    facts, frames = info(toy_store, plot=tmp_path / "a.png"), labelled()
    assert (facts["crystals"], facts["atoms"], facts["labels"]["bulk_modulus"]["crystals"]) == (
        160,
        320,
        80,
    )
    assert (
        facts["elements"]["O"]
        == facts["labels"]["family"]["commonest"]["oxide"]
        == sum("O" in a.symbols for a in frames)
    )
    assert is_drawn(tmp_path / "a.png")
