import ase.io
import numpy as np
import pytest
from ase.build import molecule
from crystals import EXAMPLES, FORMATION, awkward, csv_rows, disguised, rutile, salt
from typer.testing import CliRunner

from ase_cgcnn import CGCNNError, embed, predict
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn_cli.main import app


@pytest.fixture(params=["without torch", "in torch"])
def model(request, toy_model):
    return "all" if request.param == "without torch" else toy_model


def test_a_crystal_has_one_vector_in_any_cell_and_another_crystal_has_another(model):
    crystals = [salt(), rutile(), awkward(4)]
    vectors = embed(crystals, model)
    others = embed([disguised(atoms, 3) for atoms in reversed(crystals)], model)
    np.testing.assert_allclose(others[::-1], vectors, atol=1e-4 * np.abs(vectors).max())
    assert np.abs(vectors[0] - vectors[1]).max() > 0.1 * np.abs(vectors).max()


def test_vectors_follow_their_atoms_and_average_to_the_crystals(model):
    atoms = awkward(11).repeat((1, 2, 1))
    order = np.random.default_rng(0).permutation(len(atoms))
    crystals = [rutile(), atoms, atoms[order]]
    of_atoms = embed(crystals, model, per_atom=True)
    assert [len(vectors) for vectors in of_atoms] == [len(crystal) for crystal in crystals]
    np.testing.assert_allclose(of_atoms[2], of_atoms[1][order], atol=1e-3)
    means = [vectors.mean(axis=0) for vectors in of_atoms]
    np.testing.assert_allclose(means, embed(crystals, model), atol=1e-4)


def test_the_site_energies_are_a_function_of_the_atoms_vectors(toy_model):
    checkpoint = Checkpoint.load(toy_model)
    weights = checkpoint.weights
    target = checkpoint.spec.target(FORMATION)
    (vectors,) = embed(rutile(), toy_model, per_atom=True)
    hidden = vectors @ weights["site_head.hidden.0.weight"].T + weights["site_head.hidden.0.bias"]
    hidden /= 1 + np.exp(-hidden)
    outputs = hidden @ weights["site_head.out.weight"].T + weights["site_head.out.bias"]
    outputs += weights["offsets"][rutile().numbers]
    (row,) = predict(rutile(), toy_model)
    np.testing.assert_allclose(
        target.mean + target.scale * outputs[:, 0], row["site_energies"], atol=1e-4
    )


def test_an_alloy_lies_between_its_metals():
    alloy = ase.io.read(EXAMPLES / "CuAu-alloy.cif")
    metals = [ase.Atoms(f"{s}4", alloy.positions, cell=alloy.cell, pbc=True) for s in ("Cu", "Au")]
    mixed, copper, gold = embed([alloy, *metals])
    apart = np.linalg.norm(copper - gold)
    assert 0.2 * apart < np.linalg.norm(mixed - copper) < apart
    assert 0.2 * apart < np.linalg.norm(mixed - gold) < apart
    (sites,) = embed(alloy, per_atom=True)
    np.testing.assert_allclose(sites.mean(axis=0), mixed, atol=1e-4)


def test_a_failure_raises_or_keeps_its_row():
    unseen = salt()
    unseen.symbols[0] = "Cf"
    crystals = [molecule("H2O"), salt(), unseen]
    with pytest.raises(CGCNNError, match="crystal 0: has no cell"):
        embed(crystals)
    vectors = embed(crystals, on_error="report")
    assert np.isnan(vectors).all(axis=1).tolist() == [True, False, True]
    np.testing.assert_array_equal(vectors[1], embed(salt())[0])
    of_atoms = embed(crystals[::2], per_atom=True, on_error="report")
    assert [len(vectors) for vectors in of_atoms] == [0, 2]
    assert embed([]).shape == (0, vectors.shape[1])


def test_the_command_writes_what_the_function_returns(tmp_path):
    salt().write(tmp_path / "=salt.cif")
    inputs = [str(tmp_path / "=salt.cif"), "missing.cif", str(EXAMPLES / "Si.cif")]
    expected = embed(inputs, on_error="report")

    def run(name, *flags):
        result = CliRunner().invoke(app, ["embed", *inputs, "-o", str(tmp_path / name), *flags])
        assert result.exit_code == 1, result.output
        return tmp_path / name

    np.testing.assert_array_equal(np.load(run("a.npy")), expected)
    archive = np.load(run("a.npz"))
    np.testing.assert_array_equal(archive["embedding"], expected)
    assert archive["formula"].tolist() == ["NaCl", "", "Si"]
    rows = csv_rows(run("a.csv", "--per-atom"))
    assert [(row["id"], row["site"], row["element"]) for row in rows[:3]] == [
        ("'=salt", "0", "Na"),
        ("'=salt", "1", "Cl"),
        ("Si", "0", "Si"),
    ]
    assert float(rows[-1]["embedding_5"]) == pytest.approx(expected[2, 5], rel=1e-5)


def test_mistakes_are_refused_before_any_work(tmp_path):
    with pytest.raises(CGCNNError, match=r"\.npz"):
        embed(salt(), output=tmp_path / "a.xlsx")
    with pytest.raises(CGCNNError, match="found no structure files"):
        embed(tmp_path)
