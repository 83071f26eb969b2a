import shutil
import tracemalloc

import numpy as np
import pytest
import torch
from crystals import FORMATION, labelled, salt
from stores import store_of

from ase_cgcnn import CGCNNError, CGCNNWarning, info, predict, train
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.networks import network_of
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training import data as dataset
from ase_cgcnn.training.calibration import conformal_quantile
from ase_cgcnn.training.config import Schedule, read_settings
from ase_cgcnn.training.optimizers import make_optimizers
from ase_cgcnn.training.trainer import Trainer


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


def test_decay_shrinks_matrices_and_spares_the_scales_of_layer_norm(toy_model):
    network = network_of(Checkpoint.load(toy_model))
    before = {name: weights.clone() for name, weights in network.state_dict().items()}
    for weights in network.parameters():
        weights.grad = torch.zeros_like(weights)
    for optimizer in make_optimizers(network, Schedule(learning_rate=0.1, weight_decay=1), False):
        optimizer.step()
    after = network.state_dict()
    for name, factor in {"mlp_in.weight": 0.9, "bond_weight": 0.92, "mlp_norm.weight": 1}.items():
        key = f"convolutions.0.{name}"
        torch.testing.assert_close(after[key], factor * before[key])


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
    run_epoch, states = Trainer._run_epoch, []

    def spoiled(loop, *arguments):
        states.append(loop.network.embedding.detach().clone())
        if loop.epoch >= 3:
            loop.network.site_head.out.bias.data += 50 if loop.epoch == 3 else torch.nan
        return run_epoch(loop, *arguments)

    monkeypatch.setattr(Trainer, "_run_epoch", spoiled)
    summary = train(toy_store, tmp_path / "m.safetensors", config=small, epochs=9)
    saved = Checkpoint.load(summary.path)
    assert summary.diverged
    assert saved.spec.training["best_epoch"] == 3 < saved.spec.training["epochs"] < 9
    np.testing.assert_array_equal(saved.weights["embedding"], states[3])


def test_intervals_cover_nine_in_ten_new_crystals(small, tmp_path):
    frames = labelled(1200)
    noise = np.random.default_rng(0).normal(0, 0.3, len(frames))
    for i, atoms in enumerate(frames):
        atoms.info = {"y": atoms.info[FORMATION] + noise[i], "split": ("train", "val")[i % 4 > 0]}
    summary = train(store_of(tmp_path, frames[:600]), tmp_path / "m.safetensors", config=small)
    rows = predict(frames[600:], summary.path)
    labels = [atoms.info["y"] for atoms in frames[600:]]
    covered = [row["y_low"] <= y <= row["y_high"] for row, y in zip(rows, labels, strict=True)]
    # Sampling 450 and 600 crystals gives a standard deviation of 0.019.
    assert np.mean(covered) == pytest.approx(0.9, abs=0.045)


def test_resuming_sees_a_change_of_geometry(small, tmp_path):
    frames = labelled(30)

    def is_already_trained():
        lines = []
        store = store_of(tmp_path, frames)
        train(store, tmp_path / "m.safetensors", config=small, resume=True, log=lines.append)
        return any("already trained" in line for line in lines)

    assert [is_already_trained(), is_already_trained()] == [False, True]
    for atoms in frames:
        atoms.set_cell(1.15 * atoms.cell, scale_atoms=True)
    assert not is_already_trained()
    frames[0].positions[0] += 0.01
    assert not is_already_trained()


def test_torchs_global_settings_change_nothing_and_are_given_back(toy_store, small, tmp_path):
    usual = train(toy_store, tmp_path / "a.safetensors", config=small, epochs=1).path
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            other = train(toy_store, tmp_path / "b.safetensors", config=small, epochs=1).path
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert same_weights(usual, other)


def test_a_network_that_predicts_through_torch_does_so_under_float64(toy_store, tmp_path):
    model = {"convolution": "original", "bond_features": "gaussian", "width": 8, "layers": 1}
    path = train(toy_store, tmp_path / "a.safetensors", config={"model": model}, epochs=1).path
    copy = shutil.copy(path, tmp_path / "b.safetensors")  # so that it is loaded anew
    torch.set_default_dtype(torch.float64)
    try:
        (row,) = predict([salt()], copy)
    finally:
        torch.set_default_dtype(torch.float32)
    assert row[FORMATION] == predict([salt()], path)[0][FORMATION]


def test_a_device_without_foreach_operations(toy_store, small, tmp_path, monkeypatch):
    """As MPS is: there torch refuses `foreach=True`."""
    for name in ("_has_foreach_support", "_device_has_foreach_support"):
        monkeypatch.setattr(f"torch.nn.utils.clip_grad.{name}", lambda *_: False)
    assert train(toy_store, tmp_path / "m.safetensors", config=small, epochs=1).scores


def test_angles_are_never_asked_of_a_graph_without_them(toy_store, tmp_path):
    config = {"graph": {"kind": "nearest"}, "model": {"width": 8, "layers": 1}}
    path = train(toy_store, tmp_path / "m.safetensors", config=config, epochs=1).path
    assert not Checkpoint.load(path).spec.architecture.angles
    config["model"]["angles"] = True
    with pytest.warns(CGCNNWarning, match="nearest graph has no angles"):
        train(toy_store, path, config=config, epochs=1)
    assert not Checkpoint.load(path).spec.architecture.angles


def test_totals_called_energies_per_atom_get_a_note(shared, small, tmp_path):
    store = store_of(tmp_path, shared / "cases" / "workflows" / "cell-totals.extxyz")
    notes = train(store, tmp_path / "m.safetensors", config=small, epochs=1).notes
    assert any("--per-atom formation_energy_per_atom" in note for note in notes)


def test_whole_numbers_as_classes_and_a_label_that_grows_with_the_cell(small, tmp_path):
    frames = [atoms.repeat((1, 1, 1 + at % 4)) for at, atoms in enumerate(labelled(60))]
    for at, atoms in enumerate(frames):
        atoms.info = {"phase": at % 3, "total": -4.0 * len(atoms), FORMATION: -6 - at % 5}
    summary = train(
        store_of(tmp_path, frames),
        tmp_path / "m.safetensors",
        config=small | {"classify": ["phase"]},
    )
    assert info(summary.path)["targets"]["phase"]["classes"] == ["0", "1", "2"]
    assert any("total grows with the cell" in note for note in summary.notes)
    assert any(f"{FORMATION} reaches -10 eV/atom" in note for note in summary.notes)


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
