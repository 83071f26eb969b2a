import numpy as np
import pytest
from ase.build import bulk
from crystals import rutile, salt

from ase_cgcnn import build, predict, train
from ase_cgcnn.crystal.convert import from_object, to_atoms
from ase_cgcnn.crystal.crystals import Crystals
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.store.reader import Store
from ase_cgcnn.training import error_head
from ase_cgcnn.training.augment import Augmentation, scaled
from ase_cgcnn.training.data import Dataset
from ase_cgcnn.training.distortions import rattled, shifted

VOLUME = "volume_per_atom"


def graph(atoms):
    return graph_of(from_object(atoms), GraphSettings())


def resized(atoms, factor):
    copy = atoms.copy()
    copy.set_cell(atoms.cell * factor, scale_atoms=True)
    return copy


def test_a_scaled_graph_is_the_graph_of_the_scaled_crystal():
    quick = scaled(graph(salt()), np.array([1.07]))
    exact = graph(resized(salt(), 1.07))
    for name in ("distance", "volume", "vacuum", "angular"):
        np.testing.assert_allclose(getattr(quick, name), getattr(exact, name), rtol=1e-5)


def test_shifting_moves_free_coordinates_and_keeps_the_space_group():
    from pymatgen.io.ase import AseAtomsAdaptor

    originals = Crystals.of([from_object(rutile())] * 8)
    copies = [to_atoms(crystal) for crystal in shifted(originals, np.random.default_rng(0))]
    for atoms in copies:
        assert AseAtomsAdaptor.get_structure(atoms).get_space_group_info(1e-4)[1] == 136
    assert np.std([atoms.get_scaled_positions()[2, 0] for atoms in copies]) > 5e-4
    assert np.std([atoms.cell[2, 2] / atoms.cell[0, 0] for atoms in copies]) > 5e-4


def test_rattles_reach_their_stated_size_and_no_further():
    originals = Crystals.of([from_object(bulk("Cu", cubic=True) * 3)] * 200)
    copies = rattled(originals, 0, 0.1, np.random.default_rng(0))
    spreads = (copies.positions - originals.positions).reshape(200, -1).std(axis=1)
    assert spreads.min() == 0
    assert 0.09 < spreads.max() < 0.115


def test_every_copy_keeps_the_labels_of_its_own_crystal(toy_store):
    with Store(toy_store) as store:
        indices = np.arange(10, 150)
        graphs = store.graphs(indices)
        pairs = np.sort(graphs.numbers.reshape(-1, 2), axis=1)
        data = Dataset(store, indices, np.column_stack([pairs, graphs.volume]))
        augmentation = Augmentation(scale=0.07, shifted=0.3, rattled=0.4)
        batches = list(data.shuffled(16, np.random.default_rng(0), augmentation))
    assert sum(batch.epoch_fraction for batch in batches) == pytest.approx(1)
    ratios = np.concatenate([batch.graphs.volume / batch.labels[:, 2] for batch in batches])
    assert len(ratios) == len(indices)
    assert 0.1 < np.isclose(ratios, 1).mean() < 0.5
    for batch in batches:
        elements = np.sort(batch.graphs.numbers.reshape(-1, 2), axis=1)
        np.testing.assert_array_equal(elements, batch.labels[:, :2])


def test_large_crystals_are_thinned_in_proportion(tmp_path):
    large = salt() * 2
    large.rattle(0.05)
    build([salt(), large] * 200, tmp_path / "a.h5")
    with Store(tmp_path / "a.h5") as store:
        data = Dataset(store, np.arange(400), np.zeros((400, 1)))
        (batch,) = data.shuffled(400, np.random.default_rng(0), thin_from_atoms=4)
    assert (batch.graphs.atom_count == 2).sum() == 200
    assert (batch.graphs.atom_count == 16).sum() == pytest.approx(200 * 4 / 16, abs=15)


def test_an_augmented_model_answers_for_the_relaxed_crystal(tmp_path, monkeypatch):
    monkeypatch.setattr(error_head, "FEWEST_CRYSTALS", 20)
    relaxed = [salt(), rutile()]
    copies = []
    for part in ["train"] * 64 + ["val"] * 16:
        for atoms in relaxed:
            copies.append(atoms.copy())
            copies[-1].info = {VOLUME: atoms.get_volume() / len(atoms), "split": part}
    build(copies, tmp_path / "a.h5")
    volumes = np.array([atoms.info[VOLUME] for atoms in copies[:2]])

    rows = {}
    for scale in (0.0, 0.08):
        config = {"model": {"width": 32, "layers": 1}, "augment": {"scale": scale}}
        path = train(tmp_path / "a.h5", tmp_path / "a.safetensors", config=config, epochs=40).path
        rows[scale] = predict([*(resized(atoms, 1.05) for atoms in relaxed), salt()], path)
    # Without augmentation it repeats the input's volume, which is 16% too large.
    assert all([row[VOLUME] for row in rows[0.0][:2]] > 1.1 * volumes)
    assert [row[VOLUME] for row in rows[0.08][:2]] == pytest.approx(volumes, rel=0.04)
    stretched, _, exact = (row[f"{VOLUME}_high"] / row[VOLUME] for row in rows[0.08])
    assert stretched > 1.07 > exact
