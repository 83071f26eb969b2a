import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from crystals import FORMATION, ROOT, rutile, salt
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from ase_cgcnn import CGCNNCalculator, CGCNNError, info, predict, train
from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.graph.construct import graph_of
from ase_cgcnn.graph.graphs import FIELDS
from ase_cgcnn.store.reader import Store

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("version", [1])
def test_files_of_every_released_format_still_open_whole(version, small, tmp_path):
    """Never write these files again: a new format adds its own."""
    recorded = json.loads((FIXTURES / f"format-{version}.json").read_text())
    path = FIXTURES / f"format-{version}.h5"
    with Store(path) as store:
        crystals, graph = store.crystals(np.arange(len(store))), store.graphs(np.array([0]))
        for name in FIELDS:
            np.testing.assert_allclose(
                getattr(graph, name),
                getattr(graph_of(crystals[0], store.settings), name),
                atol=1e-6,
            )
    assert info(path)["labels"] == recorded["labels"]
    rows = predict(map(to_atoms, crystals[-3:]), FIXTURES / f"format-{version}.safetensors")
    for row, expected in zip(rows, recorded["rows"], strict=True):
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-4, rel=1e-4)
    assert train(
        path,
        tmp_path / "m.safetensors",
        start_from=FIXTURES / f"format-{version}.safetensors",
        epochs=1,
    ).scores


def test_a_checkpoint_of_format_2_still_gives_its_numbers():
    """It has every part that format 2 added. Never write it again."""
    rows = predict([salt(), rutile(), bulk("Cu")], FIXTURES / "format-2.safetensors")
    recorded = json.loads((FIXTURES / "format-2.json").read_text())
    for row, expected in zip(rows, recorded, strict=True):
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-4, rel=1e-4)


def test_a_checkpoint_of_format_3_still_gives_its_numbers_and_its_probability(tmp_path):
    """It has a calibrator, and no widening. Never write it again."""
    (tmp_path / "known.csv").write_text(f"formula,{FORMATION}\nNaCl,-0.1\nTiO,-0.1\n")
    model = FIXTURES / "format-3.safetensors"
    rows = predict([salt(), rutile(), bulk("Cu")], model, hull=tmp_path / "known.csv")
    recorded = json.loads((FIXTURES / "format-3.json").read_text())
    for row, expected in zip(rows, recorded, strict=True):
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-4, rel=1e-4)


def test_a_checkpoint_of_release_0_2_keeps_its_values_and_widened_intervals():
    """Recorded with that release. Never write it again.

    The crystals have common, rare and unseen stoichiometries, and volumes that look relaxed or not.
    """
    recorded = json.loads((FIXTURES / "release-0.2.0.json").read_text())
    crystals = [Atoms(**case["crystal"], pbc=True) for case in recorded]
    rows = predict(crystals, FIXTURES / "release-0.2.0.safetensors")
    for row, case in zip(rows, recorded, strict=True):
        expected = case["row"]
        assert {name: row[name] for name in expected} == pytest.approx(expected, abs=2e-5, rel=2e-5)
        assert row["site_energies"] == pytest.approx(case["site_energies"], abs=1e-4)


def test_an_old_target_gets_no_bounds_from_a_newer_property_of_its_name(tmp_path):
    old = FIXTURES / "format-1.safetensors"
    with safe_open(old, "numpy") as file:
        header = file.metadata()["ase_cgcnn"].replace(FORMATION, "band_gap_hse")
    save_file(load_file(old), tmp_path / "a.safetensors", {"ase_cgcnn": header})
    (renamed,) = predict(salt(), tmp_path / "a.safetensors")
    assert renamed["band_gap_hse"] == predict(salt(), old)[0][FORMATION] < 0


def test_damaged_and_newer_checkpoints_are_refused(toy_model, tmp_path):
    path, whole = tmp_path / "a.safetensors", toy_model.read_bytes()
    for damaged in (
        b"",
        whole[:-100],
        whole[:-100] + bytes(100),
        whole.replace(b'width\\": 16', b'width\\": 17'),
    ):
        path.write_bytes(damaged)
        with pytest.raises(CGCNNError, match=r"a\.safetensors: is damaged"):
            CGCNNCalculator(path)
    with safe_open(toy_model, "numpy") as file:
        header = json.loads(file.metadata()["ase_cgcnn"]) | {"version": 99, "novelty": 1}
    save_file(load_file(toy_model), path, {"ase_cgcnn": json.dumps(header)})
    with pytest.raises(CGCNNError, match=r"newer version.*Upgrade"):
        CGCNNCalculator(path)
