import importlib

import numpy as np
import pytest
from ase.build import bulk
from ase.spacegroup import crystal

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.crystal.elements import ELEMENTS, NUMBERS
from ase_cgcnn.matching.symmetry import Cell, find_space_group
from ase_cgcnn.searching.chemistry import Chemistry
from ase_cgcnn.searching.learning import Example, Grouping, prototypes_of, space_group_of
from ase_cgcnn.searching.prototypes import Library, load_library, save_library, shipped_library


def rutile(metal, anion, a, c_over_a, u):
    cell = [a, a, a * c_over_a, 90, 90, 90]
    return crystal([metal, anion], [(0, 0, 0), (u, u, 0)], spacegroup=136, cellpar=cell)


@pytest.fixture(scope="module")
def learned():
    grouping = Grouping()
    for atoms in [
        rutile("Ti", "O", 4.6, 0.64, 0.30),
        rutile("Mg", "F", 4.7, 0.66, 0.31)[::-1],
        rutile("Sn", "O", 4.8, 0.68, 0.32),
        bulk("NaCl", "rocksalt", a=5.6),
        bulk("ClK", "rocksalt", a=6.3),
        bulk("MgO", "rocksalt", a=4.2, cubic=True),
        bulk("MgO", "rocksalt", a=4.3),
    ]:
        grouping.add(Example(from_object(atoms), space_group_of(from_object(atoms))))
    prototypes = prototypes_of(grouping.groups(), shipped_library().chemistry).values()
    return {prototype.name: prototype for prototype in prototypes}


def test_a_prototype_is_the_mean_of_its_crystals(learned):
    assert set(learned) == {"AB2_tP6_136", "AB_cF8_225"}
    geometry = learned["AB2_tP6_136"].geometry
    c, a, _ = np.sort(np.linalg.norm(geometry.cell(), axis=1))
    assert c / a == pytest.approx(0.66, abs=1e-3)
    steps = geometry.fractions[geometry.roles == 1] - geometry.fractions[0]
    in_plane = np.linalg.norm((steps - np.rint(steps)) @ geometry.cell(), axis=1) / a
    assert np.abs(in_plane - 0.31 * np.sqrt(2)).min() < 1e-3


def test_a_shape_follows_its_elements_and_keeps_its_symmetry():
    chemistry = shipped_library().chemistry

    def true_shape(metal):
        size = chemistry.descriptors[NUMBERS[metal], 0]
        return 0.66 + 0.02 * size, 0.305 + 0.005 * size

    grouping = Grouping()
    for seed, metal in enumerate("Ti V Mn Ru Ir Sn Ge Pb Mg Ca Zr Nb Sr Si".split()):  # noqa: SIM905
        atoms = rutile(metal, "O", 4.7, *true_shape(metal))
        atoms.rattle(0.003, seed=seed)
        grouping.add(Example(from_object(atoms), 136))
    [prototype] = prototypes_of(grouping.groups(), chemistry).values()

    def c_over_a(geometry):
        c, a, _ = np.sort(np.linalg.norm(geometry.cell(), axis=1))
        return c / a

    for metal in ("Ba", "Cr"):
        descriptors = chemistry.descriptors[[NUMBERS[metal], NUMBERS["O"]]]
        fitted = prototype.flexibility.fitted(prototype.geometry, descriptors)
        wanted = true_shape(metal)[0]
        assert abs(c_over_a(fitted) - wanted) < abs(c_over_a(prototype.geometry) - wanted) / 3
        cell = Cell(fitted.cell(), fitted.fractions, fitted.roles)
        assert find_space_group(cell, 1e-6).number == 136


def test_each_compound_counts_once_with_its_metal_in_the_first_role(learned):
    salt = learned["AB_cF8_225"]
    assert len(salt.geometry.roles) == 2
    assert salt.first_equal.tolist() == [0, 0]
    for counts, symbols in zip(salt.element_counts, ["Na K Mg", "Cl Cl O"], strict=True):
        expected = np.bincount([NUMBERS[symbol] for symbol in symbols.split()], minlength=ELEMENTS)
        assert np.array_equal(counts, expected)
    assert learned["AB2_tP6_136"].first_equal.tolist() == [0, 1]


def test_a_library_is_read_as_it_was_written(learned, tmp_path):
    library = Library(list(learned.values()), shipped_library().chemistry)
    save_library(library, tmp_path / "library.npz")
    read = load_library(tmp_path / "library.npz")
    assert np.array_equal(read.chemistry.pair_volumes, library.chemistry.pair_volumes)
    for was, now in zip(library.prototypes, read.prototypes, strict=True):
        assert (now.name, now.space_group, now.parent) == (was.name, was.space_group, was.parent)
        assert now.log_volume == pytest.approx(was.log_volume, abs=1e-6)
        assert now.geometry.fractions == pytest.approx(was.geometry.fractions, abs=1e-6)
        assert np.array_equal(now.element_counts, was.element_counts)
        assert now.flexibility.modes == pytest.approx(was.flexibility.modes, abs=1e-6)
        assert now.flexibility.slopes == pytest.approx(was.flexibility.slopes, rel=1e-3, abs=1e-6)
        assert np.array_equal(now.first_equal, was.first_equal)


@pytest.fixture(scope="module")
def recipe():
    pytest.importorskip("moyopy")
    return importlib.import_module("ase_cgcnn_pretrained.recipes.prototypes")


def test_substitution_counts_the_other_elements_of_a_role(recipe):
    table = recipe.substitution_table(np.array([[2, 2, 0, 0], [0, 0, 1, 0]]))
    assert table[0] == pytest.approx([1 / 3, 2 / 3, 0, 0])
    assert not table[2:].any()


def test_fitted_volumes_give_back_a_law_of_pairs_whatever_types_an_element_prefers(recipe):
    random = np.random.default_rng(0)
    law = random.normal(3, 0.3, (4, 4))
    amounts = random.integers(1, 9, (3000, 4))
    fractions = amounts / amounts.sum(axis=1, keepdims=True)
    log_volumes = np.einsum("ni,ij,nj->n", fractions, law, fractions)
    numbers = np.array([3, 8, 25, 56])
    compositions = [dict(zip(numbers.tolist(), row, strict=True)) for row in amounts.tolist()]
    is_roomy = fractions[:, 0] > 0.3
    observed = log_volumes + 0.5 * is_roomy
    fitted = recipe.fit_pair_volumes(compositions, observed, is_roomy.astype(int).tolist())
    errors = Chemistry(None, fitted, None, None).log_volumes(numbers, amounts) - log_volumes
    assert errors.std() < 0.003


def test_charges_cancel_in_the_formulas_that_a_chemist_would_write():
    numbers = np.array([NUMBERS["Mg"], NUMBERS["Al"], NUMBERS["O"]])
    amounts = np.array([[1, 2, 4], [1, 1, 3], [2, 2, 5], [1, 2, 2]])
    neutral = shipped_library().chemistry.can_be_neutral(numbers, amounts)
    assert neutral.tolist() == [True, False, True, False]
