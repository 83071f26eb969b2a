import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from crystals import EXAMPLES, FORMATION, awkward, csv_rows, disguised, labelled, rutile
from matplotlib.patches import Circle
from pictures import is_drawn
from pymatgen.io.ase import AseAtomsAdaptor
from typer.testing import CliRunner

from ase_cgcnn import CGCNNError, explain, predict
from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.shells import SHELL_RATIO, find_bonds
from ase_cgcnn.models.checkpoint import Checkpoint
from ase_cgcnn.models.usual_sites import UsualSite
from ase_cgcnn_cli.main import app


def saying(usual_sites, checkpoint, path):
    """A copy of a checkpoint that gives these usual sites."""
    copy = Checkpoint.load(checkpoint)
    copy.spec.target(FORMATION).usual_sites = usual_sites
    copy.save(path)
    return path


def test_one_crystal_is_explained_site_by_site(tmp_path):
    outputs = [tmp_path / "a.extxyz", tmp_path / "a.csv"]
    rows = explain(EXAMPLES / "SrTiO3.cif", outputs).rows
    assert [(row["element"], row["neighbours"], row["same_as"]) for row in rows] == [
        ("Sr", "12 O at 2.79 Å", 0),
        ("Ti", "6 O at 1.97 Å", 1),
        *[("O", "2 Ti at 1.97 Å", 2)] * 3,
    ]
    parts = [row["contribution"] for row in rows]
    assert np.mean(parts) == pytest.approx(predict(EXAMPLES / "SrTiO3.cif")[0][FORMATION])
    np.testing.assert_allclose(ase.io.read(outputs[0]).arrays["site_energies"], parts, atol=1e-7)
    assert [float(row["contribution"]) for row in csv_rows(outputs[1])] == pytest.approx(
        parts, abs=1e-4
    )
    with pytest.raises(CGCNNError, match="no site contributions"):
        explain(EXAMPLES, model="bandgap")


def test_spinel_is_three_rows_in_the_terminal():
    shown = CliRunner().invoke(app, ["explain", str(EXAMPLES / "spinel.cif")]).stdout
    rows = re.findall(r"(?m)^\d+ +(\d+) +(\w+) +(.+?) at", shown)
    assert rows == [("8", "Mg", "4 O"), ("16", "Al", "6 O"), ("32", "O", "3 Al, 1 Mg")]


def test_atoms_and_structures_in_any_cell_have_the_same_distinct_sites():
    plain = explain(rutile()).distinct_sites
    assert [(row["count"], row["element"]) for row in plain] == [(2, "Ti"), (4, "O")]
    for other in (disguised(rutile(), 1), AseAtomsAdaptor.get_structure(rutile())):
        sites = sorted(explain(other).distinct_sites, key=lambda row: row["count"])
        for key in ("neighbours", "contribution", "above_usual"):
            assert [row[key] for row in sites] == pytest.approx([r[key] for r in plain], abs=1e-3)


def test_sites_with_one_shell_and_other_values_are_listed_apart():
    doped = bulk("MgO", "rocksalt", a=4.25, cubic=True).repeat((3, 1, 1))
    doped.symbols[0] = "Ti"
    result = explain(doped)
    magnesium = [row for row in result.distinct_sites if row["element"] == "Mg"]
    assert len(magnesium) > 1
    assert len({row["neighbours"] for row in magnesium}) == 1
    assert sum(row["count"] for row in result.distinct_sites) == len(doped)


def test_the_chance_of_an_alloys_orderings_does_not_set_its_sites_apart():
    (site,) = explain(EXAMPLES / "CuAu-alloy.cif").distinct_sites
    assert (site["count"], site["element"]) == (4, "Cu0.5Au0.5")
    assert site["contribution"] == pytest.approx(predict(EXAMPLES / "CuAu-alloy.cif")[0][FORMATION])


@pytest.mark.parametrize("seed", range(4))
def test_bonds_are_those_of_pymatgens_search(seed):
    atoms = awkward(seed)
    atoms.set_cell(atoms.cell * (1 + seed), scale_atoms=True)
    site, other, _, distance = AseAtomsAdaptor.get_structure(atoms).get_neighbor_list(6 + 6 * seed)
    radius = np.array([SHELL_RATIO * distance[site == i].min() for i in range(len(atoms))])
    bonded = (distance <= radius[site]) | (distance <= radius[other])
    bonds = find_bonds(from_object(atoms))
    assert sorted(np.linalg.norm(bonds.vector, axis=1)) == pytest.approx(sorted(distance[bonded]))
    assert bonds.in_own_shell.sum() == (distance <= radius[site]).sum()


def test_colours_show_the_distance_from_the_checkpoints_usual_sites(toy_model, tmp_path, figures):
    atoms = bulk("MgO", "rocksalt", a=4.2)
    (row,) = predict(atoms, toy_model)
    magnesium, oxygen = row["site_energies"] - 0.5 * row[FORMATION]
    usual = {"Mg": UsualSite(magnesium - 0.3, 0.5, 0.2), "O": UsualSite(oxygen + 0.2, 0.5, 0.2)}
    model = saying(usual, toy_model, tmp_path / "model.safetensors")

    result = explain(atoms, tmp_path / "a.png", model=model)
    assert [site["above_usual"] for site in result.rows] == pytest.approx([0.3, -0.2], abs=1e-5)
    assert result.notes == []
    picture = figures["a.png"].axes[0]
    balls = [patch for patch in picture.patches if isinstance(patch, Circle)]
    is_red = [ball.get_facecolor()[0] > ball.get_facecolor()[2] for ball in balls]
    assert is_red == [True] * 8 + [False]  # Mg on the corners, and O inside
    cell_edges = 12
    assert len(picture.lines) == cell_edges + 2 * 6

    without_oxygen = saying({"Mg": usual["Mg"]}, toy_model, tmp_path / "other.safetensors")
    assert explain(atoms, tmp_path / "a.png", model=without_oxygen).rows[1]["above_usual"] is None


def test_an_old_checkpoint_compares_within_the_crystal_and_says_so(toy_model, tmp_path):
    doped = bulk("MgO", "rocksalt", a=4.2, cubic=True)
    doped.symbols[0] = "Ti"
    result = explain(doped, model=saying({}, toy_model, tmp_path / "old.safetensors"))
    oxygen = [row for row in result.rows if row["element"] == "O"]
    parts = np.array([row["contribution"] for row in oxygen])
    assert np.ptp(parts) > 0.001
    assert [row["above_usual"] for row in oxygen] == pytest.approx(parts - parts.mean(), abs=1e-6)
    assert "mean in this crystal" in result.notes[0]


def test_a_set_is_explained_by_element_and_site(tmp_path, figures):
    frames = labelled(60)
    sodium = [
        row["site_energies"][0]
        for atoms, row in zip(frames, predict(frames, "formation"), strict=True)
        if atoms.symbols[0] == "Na"
    ]
    for options in ({"output": tmp_path / "a.png"}, {"sites": [0, 1]}, {"site": 0}):
        (row,) = (row for row in explain(frames, **options).rows if row["element"] == "Na")
        assert [row["sites"], row["mean"], row["spread"]] == pytest.approx(
            [len(sodium), np.mean(sodium), np.std(sodium)], abs=1e-5
        )
    assert {row["element"] for row in explain(frames, site=1).rows} == {"O", "S", "F", "Cl"}
    assert is_drawn(figures["a.png"])
