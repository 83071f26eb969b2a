"""Several models in one run give what each gives alone."""

import csv
import shutil

import numpy as np
import pytest
from ase.build import bulk
from crystals import FORMATION, rutile, salt
from typer.testing import CliRunner

from ase_cgcnn import CGCNNCalculator, CGCNNError, CGCNNWarning, predict, screen, search
from ase_cgcnn.graph.settings import GraphSettings
from ase_cgcnn.models import predict as predicting
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.registry import resolve, shipped
from ase_cgcnn_cli.main import app

pytestmark = pytest.mark.filterwarnings("ignore::ase_cgcnn.CGCNNWarning")


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    """A model on another kind of graph, which never saw copper."""
    checkpoint = Checkpoint.load(shipped("legacy-general"))
    checkpoint.spec.graph = GraphSettings(neighbours=8)
    for counts in (checkpoint.spec.elements, *(t.elements for t in checkpoint.spec.targets)):
        del counts["Cu"]
    path = tmp_path_factory.mktemp("models") / "mine.safetensors"
    checkpoint.save(path)
    return path


def alloy():
    atoms = salt()
    atoms.set_tags(range(len(atoms)))
    sites = {str(i): {symbol: 1.0} for i, symbol in enumerate(atoms.symbols)}
    atoms.info["occupancy"] = sites | {"0": {"Na": 0.5, "K": 0.5}}
    return atoms


def test_each_gives_its_own_numbers_on_its_own_graph(mine):
    crystals = [rutile(), "missing.cif", alloy(), salt()]
    both = predict(crystals, ["all", mine], on_error="report")
    firsts = predict(crystals, "all", on_error="report")
    seconds = predict(crystals, mine, on_error="report")
    assert both[0][FORMATION] != both[0][f"mine_{FORMATION}"]
    for row, first, second in zip(both, firsts, seconds, strict=True):
        np.testing.assert_array_equal(row["site_energies"], first.pop("site_energies"))
        assert set(first.pop("warnings")) <= set(row["warnings"])
        assert len(set(row["warnings"])) == len(row["warnings"])
        assert first.items() <= row.items()
        for name in (FORMATION, "band_gap", "band_gap_low", "is_metal"):
            assert row[f"mine_{name}"] == second[name]
        assert row["mine_is_metal_probability"] == second["metal_probability"]


def test_the_first_energy_makes_the_hull_and_a_note_says_so():
    with pytest.warns(CGCNNWarning) as caught:
        (row,) = predict(rutile(), ["legacy", "all"])
    (alone,) = predict(rutile(), "legacy", hull="builtin")
    assert row["energy_above_hull"] == alone["energy_above_hull"]
    assert row[f"all_{FORMATION}"] == predict(rutile())[0][FORMATION]
    notes = " ".join(str(warning.message) for warning in caught)
    assert "the hull's columns follow from the energy of legacy" in notes
    assert f"all gives all_{FORMATION}" in notes


def test_an_element_that_one_never_saw_leaves_only_its_columns_empty(mine):
    (row,) = predict(bulk("Cu"), ["all", mine])
    assert row["is_metal"] is True
    assert row["mine_is_metal"] is None
    assert row[f"mine_{FORMATION}"] is None
    assert any(f"no value for mine_{FORMATION}" in text for text in row["warnings"])


def test_one_missing_label_among_many_is_a_note_for_the_job_and_no_warning(tmp_path):
    checkpoint = Checkpoint.load(shipped("legacy-general"))
    del checkpoint.spec.target("efermi").elements["Na"]
    checkpoint.save(tmp_path / "mine.safetensors")
    summary = screen([salt(), salt(), rutile()], model=tmp_path / "mine.safetensors", workers=1)
    assert [row["efermi"] is None for row in summary.rows] == [True, True, False]
    assert not summary.warned
    (note,) = summary.notes
    assert note.startswith("efermi is empty for crystals with") and "Na" in note


def test_like_graphs_are_made_once(monkeypatch, mine):
    made = []
    encode = predicting.encode_crystals

    def counting(crystals, settings):
        made.append(settings.neighbours)
        return encode(crystals, settings)

    monkeypatch.setattr(predicting, "encode_crystals", counting)
    predict(salt(), ["formation", mine, "legacy"])
    assert made == [12, 8]


def test_one_checkpoints_property_comes_once_and_like_names_are_told_apart(mine, tmp_path):
    assert resolve(["all", "formation", "all"]).columns == resolve("all").columns
    twin = shutil.copy(mine, tmp_path)
    numbered = shutil.copy(mine, tmp_path / "2 (new).safetensors")
    gaps = [n for n in resolve(["all", mine, twin, numbered]).targets if n.endswith("band_gap")]
    assert gaps == ["band_gap", "mine_band_gap", "model3_band_gap", "model4_band_gap"]
    with pytest.raises(CGCNNError, match="list of models is empty"):
        predict(salt(), [])


def test_every_way_in_takes_several(mine, tmp_path):
    models = ["all", mine]
    (expected,) = predict(salt(), models)
    gap = pytest.approx(expected["mine_band_gap"], abs=1e-4)

    calculator = CGCNNCalculator(models)
    assert calculator.get_property("mine_band_gap", salt()) == gap
    assert calculator.todict()["model"] == ["all", str(mine)]

    (row,) = screen([bulk("Al"), salt()], model=models, where="not mine_is_metal", workers=1).rows
    assert row["mine_band_gap"] == gap
    assert row["predicted_by"].endswith("model all + mine.safetensors")

    rows = search("Na-Cl", model=models, budget=8, sort="mine_band_gap", workers=1).rows
    assert [row["mine_band_gap"] for row in rows] == sorted(row["mine_band_gap"] for row in rows)

    salt().write(tmp_path / "salt.cif")
    flags = ["--model", "all", "--model", mine, "--workers", 1]
    for suffix in ("csv", "html", "extxyz"):
        flags += ["-o", tmp_path / f"rows.{suffix}"]
    result = CliRunner().invoke(app, ["screen", *map(str, [tmp_path / "salt.cif", *flags])])
    assert result.exit_code == 0, result.output
    (written,) = csv.DictReader((tmp_path / "rows.csv").read_text("utf-8-sig").splitlines())
    assert float(written["mine_band_gap"]) == gap


def test_a_column_of_another_model_names_that_model():
    with pytest.raises(CGCNNError, match="It comes with --model functional"):
        screen(salt(), sort="dielectric_constant")
