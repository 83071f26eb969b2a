import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, disguised, labelled, salt
from scipy.stats import multivariate_normal
from stores import store_of

from ase_cgcnn import CGCNNError, predict, train
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.models.checkpoint import read_spec
from ase_cgcnn.training.finish import _is_clearly_positive
from ase_cgcnn.training.ridge import _PENALTIES, NormalEquations, robust_ridge

RUINOUS = {"training": {"learning_rate": 0.5, "epochs": 1}}


def predictions(crystals, model, name=FORMATION):
    return np.array([row[name] for row in predict(crystals, model)])


def test_what_was_learned_is_carried_over_beside_new_targets_and_elements(toy_model, tmp_path):
    frames = labelled(60)
    for i, atoms in enumerate(frames):
        if i % 3 == 0:
            atoms.symbols[0] = "Rb"
            atoms.info["family"] = "alkali"
        atoms.info["a_volume"] = atoms.get_volume()
    store = store_of(tmp_path, frames)
    options = {"target": ["a_volume", "family", "bulk_modulus", FORMATION], "from_": toy_model}
    frozen = {"training": {"learning_rate": 0.0, "epochs": 1}}
    still = train(store, tmp_path / "a.safetensors", config=frozen, **options)
    (before,) = predict([salt()], toy_model)
    (after,) = predict([salt()], still.path)
    assert after["family"] == before["family"]
    for name in (FORMATION, "bulk_modulus"):
        assert after[name] == pytest.approx(before[name], rel=1e-5)

    with pytest.raises(CGCNNError, match="has Rb"):
        predict(frames[:1], toy_model)
    brisk = {"training": {"learning_rate": 0.02, "epochs": 30}}
    tuned = train(store, tmp_path / "b.safetensors", config=brisk, **options)
    assert predict(frames[:1], tuned.path)[0]["family"] == "alkali"
    with pytest.raises(CGCNNError, match=r"sets model\.width"):
        train(store, tuned.path, start_from=toy_model, config={"model": {"width": 32}})


def test_a_start_that_nothing_beats_is_kept_with_its_intervals(toy_model, tmp_path):
    frames = labelled(120, seed=1)
    lines = []
    options = {"target": FORMATION, "from_": toy_model, "config": RUINOUS, "log": lines.append}
    summary = train(store_of(tmp_path, frames), tmp_path / "m.safetensors", **options)
    first, second = (line for line in lines if "val: " in line)
    assert first.startswith("the starting model") and second.startswith("epoch 1")
    assert any("weights are kept" in note for note in summary.notes)
    assert summary.scores["test"][FORMATION]["mae"] == summary.scores["test"][FORMATION]["start"]
    for name in (FORMATION, f"{FORMATION}_high"):
        kept = predictions(frames, summary.path, name)
        np.testing.assert_array_equal(kept, predictions(frames, toy_model, name))


def test_harm_to_one_target_of_several_is_named(toy_model, tmp_path):
    frames = labelled(120, seed=1)
    for atoms in frames:
        atoms.info["new"] = atoms.get_volume()
    options = {"target": [FORMATION, "new"], "from_": toy_model, "config": RUINOUS}
    summary = train(store_of(tmp_path, frames), tmp_path / "m.safetensors", **options)
    assert any(f"error of {FORMATION} is higher" in note for note in summary.notes)
    assert read_spec(summary.path).target("new")


def test_a_gain_within_the_noise_is_none():
    noise = np.random.default_rng(0).normal(size=(100, 1))
    noise -= noise.mean()
    assert not _is_clearly_positive(noise + 0.05)
    assert _is_clearly_positive(noise + 0.2)


@pytest.mark.parametrize("name", [FORMATION, "new"])
def test_labels_on_another_scale_are_met_in_one_epoch(name, toy_model, tmp_path):
    frames = labelled(120, seed=1)
    for atoms in frames:
        atoms.info = {name: 1.5 * atoms.info[FORMATION] + 2}
    store = store_of(tmp_path, frames)
    summary = train(store, tmp_path / "m.safetensors", start_from=toy_model, epochs=1)
    scores = summary.scores["test"][name]
    assert scores["mae"] < 0.5 * scores["baseline"]  # on 12 crystals, and any version of torch


@pytest.mark.parametrize(("others", "is_calibrated"), [(15, False), (30, True)])
def test_crystals_that_the_start_learned_are_known_in_any_cell_and_never_calibrated_on(
    others, is_calibrated, toy_model, tmp_path
):
    learned = labelled(40)
    copies = [disguised(atoms, seed) for seed, atoms in enumerate(learned)]
    for copy, atoms in zip(copies, learned, strict=True):
        copy.info = {FORMATION: atoms.info[FORMATION] + 100, "split": "val"}
    fresh = labelled(60 + others, seed=1)
    for i, atoms in enumerate(fresh):
        atoms.rattle(0.03, seed=i)
        atoms.info = {FORMATION: atoms.info[FORMATION] + 2, "split": "train" if i < 60 else "val"}
    store = store_of(tmp_path, copies + fresh)
    summary = train(store, tmp_path / "m.safetensors", start_from=toy_model, epochs=1)
    assert any(f"trained on 40 of the {40 + others} val" in note for note in summary.notes)
    assert summary.scores["val"][FORMATION]["crystals"] == others
    (row,) = predict(fresh[:1], summary.path)
    assert (f"{FORMATION}_high" in row) == is_calibrated
    if is_calibrated:  # the copies' labels would have made it about 100 wide
        assert row[f"{FORMATION}_high"] - row[FORMATION] < 5


@pytest.fixture(scope="module")
def total_energy_model(tmp_path_factory, small):
    folder = tmp_path_factory.mktemp("totals")
    frames = labelled()
    for atoms in frames:
        atoms.info = {"energy_per_atom": atoms.info[FORMATION] - 3}
    return train(store_of(folder, frames), folder / "m.safetensors", config=small, epochs=20).path


@pytest.mark.parametrize(
    ("name", "is_tuned", "rate"),
    [
        ("energy_per_atom", True, None),
        ("energy_per_atom", True, 0.002),
        ("total", True, None),
        ("energy_per_atom", False, None),
    ],
)
def test_a_constant_for_each_element_costs_no_accuracy(
    name, is_tuned, rate, total_energy_model, small, tmp_path
):
    def trained(constants, folder):
        frames = labelled(120, seed=1)
        for atoms in frames:
            atoms.info = {name: atoms.info[FORMATION] - 3 + constants[atoms.numbers].mean()}
        folder.mkdir()
        config = {"model": small["model"], "training": {"epochs": 3, "learning_rate": rate}}
        start = total_energy_model if is_tuned else None
        store = store_of(folder, frames)
        return train(store, folder / "m.safetensors", config=config, start_from=start)

    plain = trained(np.zeros(100), tmp_path / "plain")
    other = trained(np.random.default_rng(0).uniform(-3000, 0, 100), tmp_path / "other")
    assert other.scores["test"][name]["mae"] < 1.5 * plain.scores["test"][name]["mae"] + 0.01
    assert not any("--per-atom" in note for note in other.notes)
    # Every toy crystal is half cation and half anion.
    assert any("other stoichiometries" in note for note in other.notes)


def test_the_constants_are_found_despite_a_wild_label_and_an_element_that_comes_once():
    random = np.random.default_rng(0)
    fractions = np.zeros((200, ELEMENTS))
    fractions[:, 1:9] = random.dirichlet(np.ones(8), 200)
    fractions[1] = np.eye(ELEMENTS)[[1, 9]].mean(axis=0)
    constants = np.where(fractions.any(axis=0), random.uniform(-3000, 0, ELEMENTS), 0)
    labels = fractions @ constants + random.normal(0, 0.02, 200)
    labels[0] += 100
    offsets = robust_ridge(fractions, labels, with_intercept=False)
    np.testing.assert_allclose(offsets.slopes, constants, atol=0.15)
    assert offsets.is_determined


def test_a_model_tuned_on_oxides_warns_of_the_rest(toy_model, tmp_path):
    frames = labelled(240, seed=1)
    oxides = [atoms for atoms in frames if "O" in atoms.symbols and "Na" not in atoms.symbols]
    for atoms in oxides:
        atoms.info = {FORMATION: atoms.info[FORMATION] + 0.35}
    store = store_of(tmp_path, oxides)
    tuned = train(store, tmp_path / "m.safetensors", start_from=toy_model, epochs=2).path
    crystals = [oxides[0], bulk("NaO", "rocksalt", a=4.6), salt(), bulk("Mg")]
    same, *others = ["; ".join(row["warnings"]) for row in predict(crystals, tuned)]
    assert "fine-tuning" not in same
    lacked = ["no crystal with Na", "any crystal whose anion is Cl", "any crystal without an anion"]
    for text, what in zip(others, lacked, strict=True):
        assert "the fine-tuning of m.safetensors had" in text
        assert what in text


@pytest.mark.parametrize("key", ["positive", "logarithmic"])
def test_a_label_can_be_declared_positive_or_logarithmic(key, toy_model, tmp_path):
    frames = labelled(240, seed=1)
    for atoms, label in zip(frames, np.random.default_rng(0).lognormal(5, 1, 240), strict=True):
        atoms.info = {"debye": label, "signed": label - 200}
    store = store_of(tmp_path, frames)
    options = {"target": "debye", "start_from": toy_model, "epochs": 1}
    free = train(store, tmp_path / "free.safetensors", **options)
    assert predictions(frames, free.path, "debye_low").min() < 0
    assert any('logarithmic = ["debye"]' in note for note in free.notes)

    held = train(store, tmp_path / "held.safetensors", config={key: ["debye"]}, **options)
    assert ("log10" in held.scores["test"]["debye"]) == (key == "logarithmic")
    again = train(store, tmp_path / "again.safetensors", **options | {"start_from": held.path})
    for model in (held.path, again.path):
        lowest = predictions(frames, model, "debye_low").min()
        assert lowest > 0 if key == "logarithmic" else lowest == 0
    with pytest.raises(CGCNNError, match="signed goes down to"):
        train(store, held.path, target="signed", config={"positive": ["signed"]})


def test_the_ridge_penalty_is_the_one_under_which_the_labels_are_likeliest():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(30, 6))
    wanted = inputs[:, 0] + random.normal(0, 0.5, 30)
    penalties = _PENALTIES[_PENALTIES > 1e-6] * (inputs**2).sum() / 6

    def evidence(penalty):
        shape = np.eye(30) + inputs @ inputs.T / penalty
        variance = wanted @ np.linalg.solve(shape, wanted) / 30
        return multivariate_normal(cov=variance * shape).logpdf(wanted)

    best = max(penalties, key=evidence)
    parts = [NormalEquations.of(inputs[rows], wanted[rows]) for rows in (slice(9), slice(9, 30))]
    fit = (parts[0] + parts[1]).solve()
    expected = np.linalg.solve(inputs.T @ inputs + best * np.eye(6), inputs.T @ wanted)
    np.testing.assert_allclose(fit.slopes, expected)
    assert fit.spread == pytest.approx(0.5, rel=0.3)


def test_a_wild_label_hardly_moves_the_fit():
    inputs = np.random.default_rng(0).normal(size=(100, 2))
    wanted = 2 * inputs[:, 0]
    wanted[0] += 100
    fit = robust_ridge(inputs, wanted)
    assert [*fit.slopes, fit.intercept] == pytest.approx([2, 0, 0], abs=0.05)
