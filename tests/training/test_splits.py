import itertools

import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, awkward, bare, csv_rows, disguised, labelled
from stores import store_of
from typer.testing import CliRunner

from ase_cgcnn import CGCNNError, build, evaluate, train
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training.config import Schedule
from ase_cgcnn.training.equal_crystals import Descriptors
from ase_cgcnn.training.splits import Splitter, stated_split
from ase_cgcnn_cli.main import app


def descriptors_of(path):
    with Store(path) as store:
        return Descriptors.of_store(store, np.arange(len(store)))


def chosen(path, group_by=None, **schedule):
    with Store(path) as store:
        splitter = Splitter(store, descriptors_of(path), group_by, seed=0)
        return splitter.choose(None, np.ones(len(store), bool), Schedule(**schedule), [])


def as_a_cif_rounds_it(atoms):
    rounded = bare(atoms)
    rounded.set_cell(atoms.cell.cellpar().round(4), scale_atoms=True)
    rounded.set_scaled_positions(rounded.get_scaled_positions().round(5))
    return rounded


def assert_apart(parts, kinds):
    for one, other in itertools.combinations(parts, 2):
        assert not {kinds[i] for i in one} & {kinds[i] for i in other}


def test_crystals_are_equal_in_any_cell_and_no_others_are(tmp_path):
    distinct = [*map(awkward, range(10)), bulk("Cu", "fcc", a=3.6)]
    distinct += [bulk("Cu", "hcp", a=3.6 / 2**0.5), bulk("Cu", "fcc", a=3.61), bulk("Ni", a=3.6)]
    moved = awkward(1).repeat((2, 1, 1))
    moved.rattle(0.1, seed=0)
    distinct.append(moved)
    copies = [[bare(a), disguised(a, i), as_a_cif_rounds_it(a)] for i, a in enumerate(distinct)]
    descriptors = descriptors_of(store_of(tmp_path, list(itertools.chain(*copies))))
    groups = descriptors.equal_groups().reshape(-1, 3)
    assert (groups == groups[:, :1]).all()
    assert len(set(groups[:, 0])) == len(distinct)

    known = descriptors.take(np.arange(0, 33, 3)).fingerprints()
    assert descriptors.are_among(known).tolist() == [True] * 33 + [False] * 12


def test_copies_stay_in_one_part_of_a_drawn_split_and_of_each_fold(tmp_path):
    frames = [disguised(atoms, seed) for seed in range(4) for atoms in labelled(30)]
    original = list(range(30)) * 4
    path = store_of(tmp_path, frames)
    split, _ = chosen(path)
    assert [len(part) for part in split.values()] == [96, 12, 12]
    assert_apart(split.values(), original)

    split, folds = chosen(path, folds=5)
    assert sorted(np.concatenate([fold["test"] for fold in folds])) == list(range(120))
    for each in (split, *folds):
        assert sum(map(len, each.values())) == 120
        assert_apart(each.values(), original)


def test_without_copies_the_draw_is_that_of_the_first_release(tmp_path):
    split, _ = chosen(store_of(tmp_path, labelled(30)))
    drawn = np.random.default_rng(0).permutation(30)
    assert (set(split["val"]), set(split["test"])) == (set(drawn[:3]), set(drawn[3:6]))


@pytest.mark.parametrize(
    ("group_by", "kind_of"),
    [
        ("composition", lambda atoms: atoms.get_chemical_formula(empirical=True)),
        ("system", lambda atoms: frozenset(atoms.symbols)),
        ("family", lambda atoms: atoms.info["family"]),
    ],
)
def test_groups_stay_in_one_part(group_by, kind_of, tmp_path):
    frames = [atoms.repeat((1, 1, 1 + i % 2)) for i, atoms in enumerate(labelled())]
    for atoms in frames[1::4]:
        del atoms[0]  # another composition in the same system
    path = store_of(tmp_path, frames)
    split, _ = chosen(path, group_by)
    assert all(map(len, split.values()))
    assert_apart(split.values(), list(map(kind_of, frames)))
    _, folds = chosen(path, group_by, folds=3)
    assert_apart([fold["test"] for fold in folds], list(map(kind_of, frames)))


def test_groups_that_cannot_be_split_are_refused(toy_store):
    with pytest.raises(CGCNNError, match="3 groups by family, too few for 4 folds"):
        chosen(toy_store, "family", folds=4)
    with pytest.raises(CGCNNError, match="Did you mean system"):
        chosen(toy_store, "systems")


def test_a_stated_split_that_parts_copies_and_copies_that_disagree_get_notes(small, tmp_path):
    frames = labelled(12)
    frames.append(disguised(frames[2], 0))
    frames[-1].info = {"id": "again", FORMATION: 1.0}
    for i, atoms in enumerate(frames):
        atoms.info["split"] = "train" if i < 8 else "val" if i < 10 else "test"
    summary = train(store_of(tmp_path, frames), tmp_path / "m.safetensors", config=small)
    first, second = (note for note in summary.notes if "equal" in note)
    assert "1 of the 3 test crystals are equal to a train crystal (such as again and toy-2" in first
    assert f"2 crystals are equal to another with a different {FORMATION}" in second


def test_a_split_table_knows_crystals_by_their_paths_as_a_label_table_does(tmp_path):
    for name, atoms in zip("ab", labelled(2), strict=True):
        (tmp_path / "runs" / name).mkdir(parents=True)
        atoms.write(tmp_path / "runs" / name / "CONTCAR")
    build(tmp_path / "runs", tmp_path / "runs.h5")
    (tmp_path / "split.csv").write_text("id,split\nruns/a/CONTCAR,test\nb,train\n")
    with Store(tmp_path / "runs.h5") as store:
        split = stated_split(store, tmp_path / "split.csv", [])
    assert [part.tolist() for part in split.values()] == [[1], [], [0]]


def test_cross_validation_predicts_each_crystal_once_and_resumes(toy_store, small, tmp_path):
    options = {"target": ["bulk_modulus", "family"], "folds": 3, "config": small, "epochs": 1}
    output = tmp_path / "m.safetensors"

    def stop_in_the_last_fold(line):
        if line == "fold 3 of 3":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(toy_store, output, log=stop_in_the_last_fold, **options)
    lines = []
    summary = train(toy_store, output, resume=True, log=lines.append, **options)
    assert len([line for line in lines if line.startswith("epoch")]) == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["m.folds.csv", "m.safetensors"]
    with pytest.raises(CGCNNError, match="no part of that was kept"):
        evaluate(toy_store, summary.path, part="test")
    assert Checkpoint.load(output).spec.training["crystals"] == {"train": 144, "val": 16, "test": 0}

    rows = csv_rows(summary.held_out)
    frames = labelled()
    assert [row["id"] for row in rows] == [atoms.info["id"] for atoms in frames]
    assert [row["family_label"] for row in rows] == [atoms.info["family"] for atoms in frames]
    errors = {"1": [], "2": [], "3": []}
    for row, atoms in zip(rows[1::2], frames[1::2], strict=True):
        label = atoms.info["bulk_modulus"]
        assert float(row["bulk_modulus_label"]) == pytest.approx(label, rel=1e-5)
        errors[row["fold"]].append(abs(np.log10(float(row["bulk_modulus"]) / label)))
    by_fold = [np.mean(own) for own in errors.values()]
    scores = summary.cross_validation["bulk_modulus"]
    assert [*scores["folds"], scores["mean"], scores["spread"]] == pytest.approx(
        [*by_fold, np.mean(by_fold), np.std(by_fold, ddof=1)], abs=1e-4
    )


def test_a_stated_test_part_is_in_no_fold(tmp_path):
    frames = labelled(30)
    for i, atoms in enumerate(frames):
        atoms.info["split"] = "test" if i < 5 else "train"
    split, folds = chosen(store_of(tmp_path, frames), folds=2)
    assert split["test"].tolist() == [0, 1, 2, 3, 4]
    assert min(part.min() for fold in folds for part in fold.values()) == 5


def test_the_command_shows_the_mean_and_the_spread(toy_store, tmp_path):
    arguments = ["train", "--db", toy_store, "--target", FORMATION, "--epochs", 1, "--folds", 2]
    arguments += ["--group-by", "system", "-o", tmp_path / "m.safetensors"]
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    scores = Checkpoint.load(tmp_path / "m.safetensors").spec.training["cross_validation"]
    assert all(f"{scores[FORMATION][key]:#.3g}" in result.stdout for key in ("mean", "spread"))


def test_repeated_noise_cannot_be_learned(shared, small, tmp_path):
    store = store_of(tmp_path, shared / "cases" / "workflows" / "repeated.extxyz")
    scores = train(store, tmp_path / "m.safetensors", config=small, epochs=20).scores["test"]
    assert scores["noise"]["mae"] > 0.5 * scores["noise"]["baseline"]


def test_two_temperatures_get_a_note(shared, small, tmp_path):
    store = store_of(tmp_path, shared / "cases" / "workflows" / "two-temperatures.extxyz")
    notes = train(store, tmp_path / "m.safetensors", target="conductivity", config=small).notes
    assert any("30 crystals are equal to another with a different" in note for note in notes)
