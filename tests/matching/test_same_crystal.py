"""Copies are found as pymatgen's `StructureMatcher` finds them, with few comparisons."""

from itertools import combinations

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.spacegroup import crystal
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure

from ase_cgcnn.crystal.convert import from_object
from ase_cgcnn.matching import same_crystal
from ase_cgcnn.matching.primitive import PrimitiveCell, primitive_cell
from ase_cgcnn.matching.same_crystal import CrystalIndex

SUPERCELLS = [
    [[1, 0, 0], [3, 1, 0], [-2, 1, 1]],
    [[2, 0, 0], [0, 1, 0], [0, 0, 1]],
    [[1, 1, 0], [-1, 2, 0], [0, 0, 1]],
    [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    [[1, 0, 0], [0, 1, 1], [0, -1, 4]],
]


def copy_of(atoms, random, supercell):
    copy = make_supercell(atoms, supercell)
    copy = copy[random.permutation(len(copy))]
    copy.set_cell(copy.cell * random.uniform(0.9, 1.15), scale_atoms=True)
    copy.rotate(random.uniform(0, 360), random.normal(size=3), rotate_cell=True)
    copy.positions += random.normal(size=3) + random.normal(0, 0.02, (len(copy), 3))
    return copy


def first_copies(structures):
    """For each, the index of the first that is the same."""
    index = CrystalIndex()
    firsts = []
    for i, atoms in enumerate(structures):
        cell = PrimitiveCell.from_text(primitive_cell(from_object(atoms)).to_text())
        found = index.find(cell)
        if found is None:
            index.add(cell, i)
        firsts.append(i if found is None else found)
    return firsts


def polymorphs():
    perovskite = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0)]
    tilted = [(0.036, 0.25, 0.993), (0, 0, 0.5), (0.484, 0.25, 0.071), (0.289, 0.037, 0.711)]
    return [
        *(bulk("ZnS", kind, a=5.4) for kind in ("rocksalt", "zincblende")),
        bulk("ZnS", "cesiumchloride", a=3.2),
        bulk("ZnS", "wurtzite", a=3.8),
        bulk("ZnSe", "wurtzite", a=3.8),
        *(bulk("Fe", kind, a=a) for kind, a in (("fcc", 3.6), ("bcc", 2.9), ("hcp", 2.5))),
        crystal("CaTiO", perovskite, spacegroup=221, cellpar=3.9),
        crystal("TiCaO", perovskite, spacegroup=221, cellpar=3.9),
        crystal("CaTiOO", tilted, spacegroup=62, cellpar=[5.44, 7.64, 5.38, 90, 90, 90]),
    ]


def test_copies_are_those_of_the_structure_matcher():
    random = np.random.default_rng(0)
    originals = polymorphs()
    copies = [copy_of(atoms, random, cell) for cell in SUPERCELLS for atoms in originals]
    structures = originals + copies
    assert first_copies(structures) == list(range(len(originals))) * (1 + len(SUPERCELLS))

    sample = structures[: 3 * len(originals)]
    groups = StructureMatcher().group_structures(
        [
            Structure(a.cell, a.numbers, a.get_scaled_positions(), properties={"i": i})
            for i, a in enumerate(sample)
        ]
    )
    firsts = first_copies(sample)
    ours = {frozenset(i for i, f in enumerate(firsts) if f == first) for first in firsts}
    assert ours == {frozenset(each.properties["i"] for each in group) for group in groups}


def test_orderings_of_one_lattice_are_told_apart_as_the_structure_matcher_does():
    orderings = []
    for gold in combinations(range(1, 12), 2):
        atoms = bulk("Cu", cubic=True).repeat((3, 1, 1))
        atoms.numbers[[0, *gold]] = 79
        orderings.append(atoms)
    firsts = first_copies(orderings)
    structures = list(map(Structure.from_ase_atoms, orderings))
    matcher = StructureMatcher()
    assert len(set(firsts)) == len(matcher.group_structures(structures)) > 3
    assert all(matcher.fit(structures[i], structures[firsts[i]]) for i in range(0, 55, 5))


@pytest.mark.parametrize(("share", "expected"), [(0.5, [0, 0]), (0.3, [0, 1])])
def test_shared_sites_must_hold_the_same(share, expected):
    def mixed(magnesium):
        structure = Structure.from_ase_atoms(bulk("MgO", "rocksalt", a=4.2))
        return structure.replace(0, {"Mg": magnesium, "Ni": 1 - magnesium})

    assert first_copies([mixed(0.5), mixed(share) * (2, 1, 1)]) == expected


def test_among_many_of_one_formula_each_is_compared_with_few(monkeypatch):
    random = np.random.default_rng(1)
    grid = np.array(list(np.ndindex(2, 2, 3)))
    originals = [
        Atoms(
            "Si4O8",
            2.5 * random.permutation(grid) + random.uniform(0, 1.5, (12, 3)),
            cell=[5, 5, 7.5],
            pbc=True,
        )
        for _ in range(100)
    ]
    index = CrystalIndex()
    for i, atoms in enumerate(originals):
        index.add(primitive_cell(from_object(atoms)), i)
    comparisons = []
    align = same_crystal.align
    monkeypatch.setattr(same_crystal, "_MOST_OUTSIDE_TREE", 30)
    monkeypatch.setattr(
        same_crystal, "align", lambda *a, **k: comparisons.append(1) or align(*a, **k)
    )
    copies = [copy_of(atoms, random, SUPERCELLS[1]) for atoms in originals]
    assert [index.find(primitive_cell(from_object(copy))) for copy in copies] == list(range(100))
    assert len(comparisons) < 2 * len(copies)
