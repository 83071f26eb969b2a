import ase.io
import numpy as np
import pytest
from ase.neighborlist import neighbor_list
from crystals import FORMATION, cif, read_one, salt
from pymatgen.core import Lattice, Structure

from ase_cgcnn import CGCNNCalculator, CGCNNError, build, predict, screen
from ase_cgcnn.crystal.convert import from_object, to_atoms
from ase_cgcnn.crystal.disorder import order
from ase_cgcnn.store.reader import Store

pytestmark = pytest.mark.filterwarnings("ignore")
ROCKSALT = "_symmetry_space_group_name_H-M 'F m -3 m'"
MIXED = cif(
    ["Mg 0 0 0 0.7", "Ni 0 0 0 0.2", "O 0.5 0.5 0.5 1"], ROCKSALT, (4.2, 4.2, 4.2, 90, 90, 90)
)


def test_orderings_keep_the_composition_and_differ(tmp_path):
    orderings = order(read_one(tmp_path / "a.cif", MIXED)).crystals
    for crystal in orderings:
        amounts = crystal.composition()
        assert (amounts[12] / amounts[8], amounts[28] / amounts[8]) == pytest.approx((0.7, 0.2))
    assert len({crystal.numbers.tobytes() for crystal in orderings}) == 8


def test_the_prediction_is_their_mean_and_their_spread_widens_it(tmp_path):
    orderings = predict(
        map(to_atoms, order(read_one(tmp_path / "a.cif", MIXED)).crystals), "formation"
    )
    values = np.array([row[FORMATION] for row in orderings])
    reach = np.mean([row[f"{FORMATION}_high"] for row in orderings] - values)
    (row,) = screen(tmp_path / "a.cif", model="formation").rows
    assert row[FORMATION] == pytest.approx(values.mean(), abs=1e-6)
    assert row[f"{FORMATION}_high"] - row[FORMATION] == pytest.approx(
        np.hypot(reach, 1.645 * values.std()), abs=1e-6
    )
    assert row["formula"] == "Mg2.8Ni0.8O4"
    assert "mean of 8 ordered" in row["warnings"][0]


def test_file_ase_pymatgen_and_store_agree(tmp_path):
    path = tmp_path / "a.cif"
    path.write_text(MIXED)
    expected, atoms = screen(path).rows[0][FORMATION], ase.io.read(path)
    atoms.write(tmp_path / "a.extxyz")
    build(path, tmp_path / "a.h5")
    with Store(tmp_path / "a.h5") as store:
        stored = to_atoms(store.crystals(np.array([0]))[0])
    rows = (
        predict([atoms, atoms[::-1], Structure.from_file(path), stored])
        + screen(tmp_path / "a.extxyz").rows
    )
    assert [row[FORMATION] for row in rows] == pytest.approx([expected] * 5, abs=1e-5)


def test_the_calculator_counts_partial_atoms_and_sees_changed_occupancies(tmp_path):
    (tmp_path / "a.cif").write_text(MIXED)
    atoms = ase.io.read(tmp_path / "a.cif")
    atoms.calc = CGCNNCalculator("formation")
    energy = atoms.get_potential_energy()
    assert energy == pytest.approx(7.6 * atoms.calc.results[FORMATION])
    assert atoms.get_potential_energies().sum() == pytest.approx(energy)
    for site in atoms.info["occupancy"].values():
        site.update({"Ni": 0.3} if "Ni" in site else {})
    assert atoms.get_potential_energy() == pytest.approx(8 * atoms.calc.results[FORMATION])


@pytest.mark.parametrize(
    ("text", "closest", "atoms_a_cell"),
    [
        (cif(["Ba 0 0 0 1", "O 0.41 0.5 0.5 0.5", "O 0.59 0.5 0.5 0.5"]), 2, 2),
        (cif(["Ba 0 0 0 1", "Ti 0.52 0.52 0.52 0.125"], "_space_group_IT_number 221"), 2, 2),
        (
            cif(
                ["Na 0 0 .25 .2", "Na .6667 .3333 .25 .6"],
                "_space_group_IT_number 194",
                (2.85, 2.85, 10.8, 90, 90, 120),
            ),
            2.5,
            1.6,
        ),
    ],
)
def test_split_positions_are_never_both_filled(text, closest, atoms_a_cell, tmp_path):
    crystal = read_one(tmp_path / "a.cif", text)
    for ordered in map(to_atoms, order(crystal).crystals):
        assert not len(neighbor_list("i", ordered, closest))
        cells = ordered.get_volume() / abs(np.linalg.det(crystal.cell))
        assert len(ordered) / cells == pytest.approx(atoms_a_cell, rel=0.02)


def test_a_dopant_too_dilute_to_keep_is_named_and_impossible_occupancies_are_refused():
    doped = Structure(Lattice.cubic(2.9), [{"Fe": 0.9995, "Cr": 0.0005}], [[0, 0, 0]])
    assert order(from_object(doped)).note.endswith("which hold Fe a cell")
    overlapping = Structure(Lattice.cubic(4), [{"O": 0.9}, {"O": 0.9}], [[0, 0, 0], [0, 0, 0.05]])
    with pytest.raises(CGCNNError, match="cannot be met"):
        predict([overlapping])


def test_an_ordered_crystal_pays_nothing(tmp_path):
    salt().write(tmp_path / "a.cif")
    assert "occupancy" in ase.io.read(tmp_path / "a.cif").info
    assert from_object(ase.io.read(tmp_path / "a.cif")).occupancies is None
