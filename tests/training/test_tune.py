import math
import tomllib

import optuna
import pytest
from crystals import FORMATION

from ase_cgcnn import CGCNNError, train, tune


def trials_of(path):
    return optuna.load_study(study_name="tune", storage=f"sqlite:///{path}.study").trials


def test_the_best_config_trains_to_its_error_and_the_search_resumes(toy_store, tmp_path):
    path, options = tmp_path / "best.toml", {"targets": [FORMATION], "epochs": 1}
    tune(toy_store, path, trials=2, **options)
    with pytest.raises(CGCNNError, match="--resume"):
        tune(toy_store, path, trials=3, **options)
    with pytest.raises(CGCNNError, match="other data or settings"):
        tune(toy_store, path, trials=3, resume=True, targets=["band_gap"])
    summary = tune(toy_store, path, trials=4, resume=True, **options)
    assert len({str(trial.params) for trial in trials_of(path)}) == summary.trials == 4
    assert summary.plot.read_bytes().startswith(b"\x89PNG")
    again = train(toy_store, tmp_path / "m.safetensors", config=path)
    assert again.scores["val"][FORMATION]["mae"] == pytest.approx(summary.error)


def test_the_papers_space_with_pruning(toy_store, tmp_path):
    tune(toy_store, tmp_path / "best.toml", space="paper", trials=10, targets=[FORMATION], epochs=3)
    best, trials = (
        tomllib.loads((tmp_path / "best.toml").read_text()),
        trials_of(tmp_path / "best.toml"),
    )
    assert (best["model"]["convolution"], best["training"]["optimizer"]) == ("gated", "adam")
    assert all(
        math.exp(-8) <= trial.params["training.learning_rate"] <= math.exp(-3) for trial in trials
    )
    assert {trial.state.name for trial in trials} == {"COMPLETE", "PRUNED"}


def test_the_time_budget_ends_the_search(toy_store, tmp_path, monkeypatch):
    ticks = iter(range(0, 10**6, 20))
    monkeypatch.setattr(
        "ase_cgcnn.training.tune.time", type("Clock", (), {"monotonic": ticks.__next__})
    )
    assert tune(toy_store, tmp_path / "best.toml", trials=50, minutes=1, epochs=2).trials == 1
