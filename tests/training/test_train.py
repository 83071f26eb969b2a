import tracemalloc

import ase.io
import numpy as np
import pytest
import torch
from crystals import FORMATION, labelled, salt

from ase_cgcnn import CGCNNError, build, info, predict, train
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training import data as dataset
from ase_cgcnn.training.calibration import conformal_quantile
from ase_cgcnn.training.config import read_settings
from ase_cgcnn.training.trainer import Loop


def store_of(folder, frames):
    ase.io.write(folder / "data.extxyz", frames)
    build(folder / "data.extxyz", folder / "data.h5")
    return folder / "data.h5"


def same_weights(one, other):
    one, other = Checkpoint.load(one).weights, Checkpoint.load(other).weights
    return all(np.array_equal(one[name], other[name]) for name in one)


def test_numbers_and_classes_are_learned_together_with_labels_missing(toy_model):
    scores = info(toy_model)["scores"]["test"]
    for name in (FORMATION, "band_gap", "bulk_modulus"):
        assert scores[name]["mae"] < 0.5 * scores[name]["baseline"]
    assert scores["family"]["accuracy"] == 1
    (row,) = predict([salt()], toy_model)
    assert (row["family"], row["is_metal"]) == ("halide", False)
    assert row["family_probability"] > 0.5 > row["metal_probability"]
    assert row["bulk_modulus_low"] < row["bulk_modulus"] < row["bulk_modulus_high"]


def test_defaults_learn_every_number_and_say_when_they_cannot_calibrate(toy_store, small, tmp_path):
    summary = train(toy_store, tmp_path / "m.safetensors", config=small)
    (row,) = predict([salt()], summary.path)
    assert set(summary.scores["test"]) == {FORMATION, "band_gap", "bulk_modulus", "is_metal"}
    assert sum("too few validation crystals" in note for note in summary.notes) == 4
    assert not [name for name in row if name.endswith(("_low", "_probability"))]


def test_a_seed_fixes_the_weights_and_test_labels_do_not_touch_them(small, tmp_path):
    frames, paths = labelled(), [tmp_path / f"{name}.safetensors" for name in "abc"]
    for at, atoms in enumerate(frames):
        atoms.info["split"] = ("train", "train", "val", "test")[at % 4]
    train(store_of(tmp_path, frames), paths[0], config=small)
    train(tmp_path / "data.h5", paths[1], config=small, seed=1)
    for atoms in frames[3::4]:
        atoms.info[FORMATION] += 5
    train(store_of(tmp_path, frames), paths[2], config=small)
    assert not same_weights(paths[0], paths[1])
    assert same_weights(paths[0], paths[2])
    assert info(paths[0])["targets"] == info(paths[2])["targets"]


def test_the_best_epoch_is_kept_when_the_loss_turns_nan(toy_store, small, tmp_path, monkeypatch):
    run_epoch, states = Loop.run_epoch, []

    def spoiled(loop, *arguments):
        states.append(loop.network.embedding.detach().clone())
        if loop.epoch >= 3:
            loop.network.site_head.out.bias.data += 50 if loop.epoch == 3 else torch.nan
        return run_epoch(loop, *arguments)

    monkeypatch.setattr(Loop, "run_epoch", spoiled)
    summary = train(toy_store, tmp_path / "m.safetensors", config=small, epochs=9)
    saved = Checkpoint.load(summary.path)
    assert summary.diverged
    assert saved.spec.training["best_epoch"] == 3 < saved.spec.training["epochs"] < 9
    np.testing.assert_array_equal(saved.weights["embedding"], states[3])


def test_fine_tuning_keeps_what_was_learned_and_takes_new_targets_and_elements(toy_model, tmp_path):
    frames = labelled(60)
    for at, atoms in enumerate(frames):
        atoms.symbols[0] = "Rb" if at % 3 == 0 else atoms.symbols[0]
        atoms.info |= {
            "a_volume": atoms.get_volume(),
            "family": "alkali" if at % 3 == 0 else atoms.info["family"],
        }
    store, targets = store_of(tmp_path, frames), ["a_volume", "family", "bulk_modulus", FORMATION]
    frozen = {"training": {"learning_rate": 0.0}}
    still = train(
        store,
        tmp_path / "a.safetensors",
        targets=targets,
        start_from=toy_model,
        config=frozen,
        epochs=1,
    )
    (before,), (after,) = predict([salt()], toy_model), predict([salt()], still.path)
    assert after["family"] == before["family"]
    for name in (FORMATION, "bulk_modulus"):
        assert after[name] == pytest.approx(before[name], rel=1e-5)

    with pytest.raises(CGCNNError, match="has Rb"):
        predict(frames[:1], toy_model)
    tuned = train(
        store, tmp_path / "b.safetensors", targets=targets, start_from=toy_model, epochs=120
    )
    assert predict(frames[:1], tuned.path)[0]["family"] == "alkali"
    with pytest.raises(CGCNNError, match=r"sets model\.width"):
        train(
            store, tmp_path / "c.safetensors", start_from=toy_model, config={"model": {"width": 32}}
        )


def test_whole_numbers_as_classes_and_a_label_that_grows_with_the_cell(small, tmp_path):
    frames = [atoms.repeat((1, 1, 1 + at % 4)) for at, atoms in enumerate(labelled(60))]
    for at, atoms in enumerate(frames):
        atoms.info = {"phase": at % 3, "total": -4.0 * len(atoms)}
    summary = train(
        store_of(tmp_path, frames),
        tmp_path / "m.safetensors",
        config=small | {"classify": ["phase"]},
    )
    assert info(summary.path)["targets"]["phase"]["classes"] == ["0", "1", "2"]
    assert any("total grows with the cell" in note for note in summary.notes)


def test_an_epoch_streams_every_crystal_once_in_little_memory(tmp_path, monkeypatch):
    frames = [atoms.repeat(2) for atoms in labelled(600)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=seed)
    monkeypatch.setattr(dataset, "WINDOW_EDGES", 5000)
    monkeypatch.setattr("ase_cgcnn.store.reader._EDGES_PER_RUN", 1000)
    with Store(store_of(tmp_path, frames)) as store:
        volumes = np.array([[atoms.get_volume() / len(atoms)] for atoms in frames])
        data, seen = dataset.Dataset(store, np.arange(600), volumes), []
        tracemalloc.start()
        for graphs, truth, _ in data.shuffled(8, np.random.default_rng(0)):
            np.testing.assert_allclose(graphs.volume, truth[:, 0], rtol=1e-5)
            seen += truth[:, 0].tolist()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert sorted(seen) == sorted(volumes[:, 0]) != seen
        assert peak < 12 * store.edge_count.sum() / 3


def test_the_conformal_quantile_covers_nine_in_ten_new_scores():
    draws = np.random.default_rng(0).exponential(size=(20_000, 30))
    covered = np.mean([row[0] <= conformal_quantile(row[1:]) for row in draws])
    assert covered == pytest.approx(0.9, abs=0.007)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[model]\nwidht = 3", "unknown key 'model.widht'. Did you mean model.width"),
        ("epochs = 3", "unknown key 'epochs'"),
        ("[model]\nwidth = 1.5", "whole number"),
        ("[model]\ndropout = 1", "at most 0.9"),
        ("[training]\nlearning_rate = nan", "at least 0"),
        ("[training]\noptimizer = 'lion'", "Known: muon, adam, sgd"),
        ("preset = 'paper'", "paper-simple"),
        ("targets = 'a'", "must be a list"),
        ("[model\n", "not valid TOML.*line 1"),
    ],
)
def test_config_mistakes(text, cause, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(CGCNNError, match=rf"c\.toml: .*{cause}"):
        read_settings(tmp_path / "c.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(encoding, tmp_path):
    (tmp_path / "c.toml").write_bytes("# Å\r\n[training]\r\nloss = “squared”\r\n".encode(encoding))
    assert read_settings(tmp_path / "c.toml") == {"training": {"loss": "squared"}}


def test_unknown_targets_and_splits_list_the_known_ones(toy_store, tmp_path):
    with pytest.raises(CGCNNError, match=r"unknown target 'gap'.*band_gap"):
        train(toy_store, tmp_path / "m.safetensors", targets=["gap"])
    (tmp_path / "split.csv").write_text("ID;Split\ntoy-1;Train\ntoy-2;holdout\n")
    with pytest.raises(CGCNNError, match=r"'holdout' is unknown\. Known: train, val, test"):
        train(toy_store, tmp_path / "m.safetensors", split=tmp_path / "split.csv")
