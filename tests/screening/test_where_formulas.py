"""Conditions in a chemist's words."""

import pytest
from ase import Atoms
from ase.build import bulk
from pymatgen.core import Lattice, Structure

from ase_cgcnn import CGCNNError, screen

PLACES = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]


def perovskite(formula, **labels):
    info = {"id": formula, **labels}
    return Atoms(formula, scaled_positions=PLACES, cell=[3.95] * 3, pbc=True, info=info)


def listed(crystals, where, **options):
    rows = screen(crystals, where=where, workers=1, **{"model": "formation"} | options).rows
    return [row["id"] for row in rows]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ("formula == 'BiFeO3'", ["BiFeO3"]),
        ("'O6 (FeBi)2' == formula", ["BiFeO3"]),
        ("formula == 'BiFeO₃'", ["BiFeO3"]),
        ("formula == 'BiFeO2'", []),
        ("formula != 'BiFeO3'", ["PbTiO3", "WWO3"]),
        ("formula != ''", ["BiFeO3", "PbTiO3", "WWO3"]),
        ("formula in ('O3TiPb', 'WO1.5')", ["PbTiO3", "WWO3"]),
        ("formula not in ['O3TiPb', 'WO1.5']", ["BiFeO3"]),
        ("formula in ('BiFeO3')", ["BiFeO3"]),
        ("formula in 'BiFeO3, PbTiO3'", ["BiFeO3", "PbTiO3"]),
        ("formula == name", ["BiFeO3"]),
        ("nelements == 2", ["WWO3"]),
        ("nelements in (1, 3) and not has(Pb)", ["BiFeO3"]),
        ("batch not in (1, 2)", ["PbTiO3"]),  # a missing value is neither in nor out
    ],
)
def test_formulas_lists_and_counts(where, expected):
    crystals = [
        perovskite("BiFeO3", name="Bi1 Fe1 O3", batch=1),
        perovskite("PbTiO3", name="macedonite", batch=3),
        perovskite("WWO3"),
    ]
    assert listed(crystals, where) == expected


@pytest.mark.parametrize(
    ("formula", "count"),
    [("Ba0.33Sr0.67TiO3", 1), ("BaSr2Ti3O9", 1), ("Ba0.32Sr0.68TiO3", 0), ("SrTiO3", 0)],
)
def test_decimals_may_be_rounded(formula, count):
    species = [{"Ba": 0.333, "Sr": 0.667}, "Ti", "O", "O", "O"]
    mixed = Structure(Lattice.cubic(3.95), species, PLACES)
    assert len(listed([mixed], f"formula == '{formula}'")) == count


def test_a_cell_with_one_vacancy_has_another_formula():
    crystal = bulk("MgO", "rocksalt", a=4.2).repeat(6)
    del crystal[0]
    assert listed([crystal], "formula == 'MgO'") == []


def test_a_users_own_count_of_elements_is_kept():
    assert listed([perovskite("BiFeO3", nelements=7)], "nelements == 7") == ["BiFeO3"]


def test_a_phase_of_the_decomposition_in_any_spelling(tmp_path):
    hull = tmp_path / "hull.csv"
    hull.write_text("formula,formation_energy_per_atom\nBi2O3,-1.6\nFe2O3,-1.7\n")
    crystals = [perovskite("BiFeO3"), perovskite("PbTiO3")]
    assert listed(crystals, "'O6Fe4' in decomposition", hull=hull) == ["BiFeO3"]
    assert listed(crystals, "'O6Fe4' not in decomposition", hull=hull) == ["PbTiO3"]


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("formula == 'bifeo3'", "not a formula"),
        ("formula in ('MgO', 'Xx2')", "not a formula"),
        ("formula == BiFeO3", "needs quotes"),
        ("'BiFeO3' in formula", "formula == "),
        ("n_elements == 2", "nelements"),
    ],
)
def test_a_mistake_names_the_way_out(where, advice):
    with pytest.raises(CGCNNError, match=advice):
        listed([perovskite("BiFeO3")], where)
