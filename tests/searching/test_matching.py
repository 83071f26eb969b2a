import numpy as np
import pytest
from ase.build import bulk
from crystals import awkward, rutile, unimodular

from ase_cgcnn.matching.geometry import Geometry
from ase_cgcnn.matching.overlay import align
from ase_cgcnn.searching.learning import SAME_PARENT, SAME_TYPE


def geometry_of(atoms):
    roles = np.unique(atoms.numbers, return_inverse=True)[1]
    return Geometry.of(atoms.cell.array, atoms.get_scaled_positions(), roles)


@pytest.mark.parametrize("seed", range(20))
def test_a_crystal_matches_itself_in_any_cell_order_origin_size_and_hand(seed):
    random = np.random.default_rng(seed)
    atoms = awkward(seed)
    other = atoms[random.permutation(len(atoms))]
    other.translate(random.normal(size=3))
    other.set_cell(unimodular(random) @ other.cell.array)
    other.set_cell(-1.3 * other.cell.array, scale_atoms=True)
    other.numbers = 110 - other.numbers  # which reverses the order of the roles

    fixed = geometry_of(atoms)
    alignment = align(fixed, geometry_of(other), SAME_TYPE)
    assert alignment.metric == pytest.approx(fixed.metric, abs=1e-6)
    assert np.abs(alignment.shifts).max() < 1e-6
    assert np.array_equal(geometry_of(other).role_sizes()[alignment.roles], fixed.role_sizes())


def test_the_shifts_lead_to_the_other_crystal():
    moved = rutile()
    moved.rattle(0.03, seed=1)
    fixed = geometry_of(rutile())
    alignment = align(fixed, geometry_of(moved), SAME_TYPE)
    assert np.abs(alignment.shifts).max() > 1e-3
    rebuilt = Geometry(alignment.metric, fixed.fractions + alignment.shifts, fixed.roles)
    assert np.abs(align(rebuilt, geometry_of(moved), SAME_TYPE).shifts).max() < 1e-9


@pytest.mark.parametrize("other", ["zincblende", "cesiumchloride", "wurtzite"])
def test_rock_salt_is_no_other_type(other):
    salt = geometry_of(bulk("NaCl", "rocksalt", a=5.6))
    assert align(salt, geometry_of(bulk("NaCl", other, a=4.0)), SAME_PARENT) is None


def test_a_strain_is_forgiven_only_within_the_tolerance():
    stretched = rutile()
    stretched.set_cell(stretched.cell.array * [1, 1, 1.25], scale_atoms=True)
    assert align(geometry_of(rutile()), geometry_of(stretched), SAME_TYPE) is None
    assert align(geometry_of(rutile()), geometry_of(stretched), SAME_PARENT)


def test_roles_can_change_places_in_rock_salt_but_not_in_a_half_heusler():
    salt = geometry_of(bulk("NaCl", "rocksalt", a=5.6))
    swapped = Geometry(salt.metric, salt.fractions, 1 - salt.roles)
    assert align(salt, swapped, SAME_TYPE, keep_roles=True)

    cell = bulk("Cu").cell.array
    sites = np.array([[0.0] * 3, [0.25] * 3, [0.5] * 3])
    heusler = Geometry.of(cell, sites, np.array([0, 1, 2]))
    other = Geometry.of(cell, sites, np.array([1, 0, 2]))
    assert align(heusler, other, SAME_TYPE, keep_roles=True) is None
    assert align(heusler, other, SAME_TYPE).roles[1] == 0
