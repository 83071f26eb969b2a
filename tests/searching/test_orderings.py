import itertools
from fractions import Fraction

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from crystals import EXAMPLES
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Composition, Structure
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

from ase_cgcnn import search
from ase_cgcnn.matching.symmetry import Cell
from ase_cgcnn.searching.orderings import orderings_of
from ase_cgcnn.searching.request import by_template

PEROVSKITE = EXAMPLES / "SrTiO3.cif"


def structures_of(template, replace, budget=None):
    request = by_template(template, replace, budget, 10**6)
    made = [each for system in request.space.systems() for each in request.space.candidates(system)]
    structures = [
        Structure(c.crystal.cell, c.crystal.numbers, c.crystal.positions, coords_are_cartesian=True)
        for c in made
    ]
    return made, structures, request.notes


@pytest.mark.parametrize(
    ("lattice", "size", "superlattices"),
    # With one foreign atom in a cell, there is an ordering for each distinct superlattice. Hart and
    # Forcade, Phys. Rev. B 77, 224115 (2008), count them.
    [("fcc", 2, 2), ("fcc", 3, 3), ("fcc", 4, 7), ("fcc", 6, 10), ("bcc", 5, 5), ("sc", 4, 9)],
)
def test_the_supercells_are_as_many_as_published(lattice, size, superlattices):
    cell = Cell(bulk("Cu", lattice, a=3.6).cell.array, np.zeros((1, 3)), np.zeros(1, int))
    shares = (Fraction(size - 1, size), Fraction(1, size))
    cells, is_complete = orderings_of(cell, [shares], 100, 0.01)
    assert (len(cells), is_complete) == (superlattices, True)


def test_two_mixed_sublattices_give_what_brute_force_gives():
    atoms = bulk("ZnO", "wurtzite", a=3.25, c=5.2)
    made, structures, _ = structures_of(atoms * (2, 1, 1), ["Zn=Zn0.5Mg0.5", "O=O0.5S0.5"])
    every = []
    for metal, anion in itertools.product((0, 2), (1, 3)):
        other = atoms.copy()
        other.symbols[[metal, anion]] = ["Mg", "S"]
        every.append(Structure(other.cell.array, other.numbers, other.get_scaled_positions()))
    matcher = StructureMatcher(ltol=0.01, stol=0.02)
    assert len(made) == len(matcher.group_structures(every)) == 2
    assert all(sum(matcher.fit(one, other) for other in structures) == 1 for one in every)


@pytest.mark.parametrize(
    ("replace", "formula", "count"),
    [
        ("Sr=Sr0.75Ba0.25", "Sr3BaTi4O12", 9),
        ("Sr=Ba0.33Sr0.67,Sr0.67Ba0.33", "Sr2BaTi3O9", 3),
        ("O=O0.667N0.333", "SrTiO2N", 1),
        ("Sr=Sr0.5", "SrTi2O6", 3),
    ],
)
def test_orderings_have_the_formula_and_their_space_group_and_differ(replace, formula, count):
    made, structures, notes = structures_of(PEROVSKITE, replace)
    assert [each.composition for each in structures] == [Composition(formula)] * count
    assert notes[0].endswith(f"were tried: {count}")
    assert len(StructureMatcher(ltol=0.01, stol=0.02).group_structures(structures)) == count
    for candidate, structure in zip(made, structures, strict=True):
        assert candidate.space_group == SpacegroupAnalyzer(structure).get_space_group_number()


@pytest.mark.parametrize("replace", ["Sr=Sr0.75Ba0.25", "O=O0.55F0.45"])
def test_a_limit_that_is_reached_is_announced(replace):
    made, _, notes = structures_of(PEROVSKITE, replace, budget=4)
    assert len(made) == 4
    assert "only 4 of its orderings" in notes[0]


def test_a_mixture_competes_with_its_end_members(tmp_path):
    options = {"template": PEROVSKITE, "replace": "Sr=Sr,Sr0.5Ba0.5,Ba", "workers": 1}
    search(output=tmp_path / "mixed.extxyz", model="formation", **options)
    rows = {atoms.info["id"]: atoms.info for atoms in ase.io.read(tmp_path / "mixed.extxyz", ":")}
    energies = {id: row["formation_energy_per_atom"] for id, row in rows.items()}
    ends = (energies.pop("SrTiO3") + energies.pop("BaTiO3")) / 2
    assert set(energies) == {f"Ba0.5Sr0.5TiO3-{i}" for i in (1, 2, 3)}
    for id, energy in energies.items():
        height = energy - min(ends, *energies.values())
        assert rows[id]["energy_above_joint_hull"] == pytest.approx(height, abs=1e-4)
