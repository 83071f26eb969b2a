import itertools
from collections import Counter, defaultdict

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from crystals import EXAMPLES
from pymatgen.analysis.structure_matcher import StructureMatcher
from pymatgen.core import Structure
from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

from ase_cgcnn import CGCNNError
from ase_cgcnn.crystal.formula import parse_formula, write_formula
from ase_cgcnn.searching import likelihood
from ase_cgcnn.searching.candidates import system_name
from ase_cgcnn.searching.request import by_elements, by_template
from ase_cgcnn.searching.shapes import Flexibility
from ase_cgcnn.searching.systems import likely_structures

LIMIT = 10**6
PEROVSKITE = EXAMPLES / "SrTiO3.cif"


def candidates_of(request):
    space = request.space
    return {system_name(system): space.candidates(system) for system in space.systems()}


def structure_of(candidate):
    crystal = candidate.crystal
    return Structure(crystal.cell, crystal.numbers, crystal.positions, coords_are_cartesian=True)


def formula_of(candidate):
    return write_formula(candidate.crystal.composition())


def test_choices_multiply_and_shared_subsystems_come_once_with_a_quarter_of_the_budget():
    request = by_elements(["Na,K-Ti-O", "O-Ti", "Ti-O-Na"], 8, None, LIMIT)
    sizes = {name: len(candidates) for name, candidates in candidates_of(request).items()}
    subsystems = dict.fromkeys(["Na-O", "K-O", "Na-Ti", "K-Ti"], 2)
    assert sizes == {"Na-Ti-O": 8, "K-Ti-O": 8, "Ti-O": 8, **subsystems}
    assert request.space.total == 32


def test_a_larger_budget_only_adds_less_likely_candidates():
    few, many = (
        candidates_of(by_elements(["Li-Mn-O"], budget, None, LIMIT))["Li-Mn-O"]
        for budget in (20, 300)
    )
    assert [each.crystal.id for each in few] == [each.crystal.id for each in many[:20]]
    assert np.all(np.diff([each.log_likelihood for each in many]) <= 0)
    assert len({each.crystal.id for each in many}) == 300


@pytest.mark.parametrize(
    ("formula", "space_group", "volume"),  # measured, in Å³ per atom
    [
        ("Si", 227, 20.0),
        ("Fe", 229, 11.8),
        ("NaCl", 225, 22.4),
        ("Al2O3", 167, 8.5),
        ("Ni3Al", 221, 11.4),
        ("CaTiO3", 62, 11.2),
        ("Co2MnSi", 225, 11.3),
        ("BaFe2As2", 139, 20.4),
        ("LiFePO4", 62, 10.4),
        ("Cs2AgBiBr6", 225, 35.8),
    ],
)
def test_textbook_crystals_are_among_the_likeliest(formula, space_group, volume):
    system = system_name(tuple(parse_formula(formula)))
    candidates = candidates_of(by_elements([system], 30, None, LIMIT))[system]
    volumes = [
        structure_of(each).volume / len(each.crystal.numbers)
        for each in candidates
        if parse_formula(formula_of(each)) == parse_formula(formula)
        and each.space_group == space_group
    ]
    assert any(each == pytest.approx(volume, rel=0.25) for each in volumes)


def test_no_two_candidates_are_equal_and_each_has_its_space_group():
    by_formula = defaultdict(list)
    for candidate in candidates_of(by_elements(["Ni-Ti-Sn"], 60, None, LIMIT))["Ti-Ni-Sn"]:
        structure = structure_of(candidate)
        by_formula[formula_of(candidate)].append(structure)
        analyzer = SpacegroupAnalyzer(structure, symprec=1e-3)
        assert analyzer.get_space_group_number() == candidate.space_group
    matcher = StructureMatcher(ltol=0.05, stol=0.1, primitive_cell=False)
    pairs = [pair for same in by_formula.values() for pair in itertools.combinations(same, 2)]
    assert len(pairs) > 20
    assert not any(matcher.fit(*pair) for pair in pairs)


@pytest.mark.parametrize(
    ("system", "neutral", "charged", "gain"),
    [("Mg-O", "MgO", "Mg2O", 1), ("Mg-Si", "Mg2Si", "MgSi3", 0)],
)
def test_charges_that_cancel_count_only_where_there_is_an_anion(
    system, neutral, charged, gain, monkeypatch
):
    def lead():
        candidates = candidates_of(by_elements([system], None, None, LIMIT))[system]
        by_id = {each.crystal.id: each.log_likelihood for each in candidates}
        return by_id[f"{neutral}-1"] - by_id[f"{charged}-1"]

    with_charges = lead()
    monkeypatch.setattr(likelihood, "_LOG_NEUTRAL_ODDS", 0)
    assert with_charges - lead() == pytest.approx(gain)


def test_elements_that_can_change_places_are_placed_one_way():
    candidates = candidates_of(by_elements(["Mg-O"], LIMIT, None, LIMIT))["Mg-O"]
    placings = Counter(candidate.prototype for candidate in candidates)
    assert placings["AB_cF8_225"] == placings["AB_cF8_216"] == 1
    assert placings["AB2_cF12_225"] == 2  # fluorite and antifluorite


def test_likely_structures_have_the_formula_asked_for():
    structures = likely_structures(parse_formula("Mg2Al4O8"), 5)
    assert [write_formula(each.composition()) for each in structures] == ["MgAl2O4"] * 5
    assert likely_structures(parse_formula("Mg37O41"), 5) == []


@pytest.mark.parametrize(
    ("formula", "name", "space_group"),
    [
        ("C", "graphite", 194),
        ("CaF2", "fluorite", 225),
        ("Li2O", "antifluorite", 225),
        ("SrTiO3", "perovskite", 221),
        ("Sr3SnO", "antiperovskite", 221),
        ("Mg2Al4O8", "spinel", 227),
        ("Y3Fe5O12", "garnet", 230),
        ("Co2FeSi", "Heusler", 225),
        ("Cs2AgInCl6", "elpasolite", 225),
        ("Ti2AlN", "MAX phase", 194),
    ],
)
def test_a_formula_gives_only_its_own_structures_and_common_types_are_named(
    formula, name, space_group
):
    [made] = candidates_of(by_elements([formula], 20, None, LIMIT)).values()
    assert {formula_of(each) for each in made} == {write_formula(parse_formula(formula))}
    assert (name, space_group) in {(each.structure_type, each.space_group) for each in made}


def test_fitted_positions_are_nearer_the_measured_ones_than_their_types_mean(monkeypatch):
    measured = {  # the shortest bonds to the anion, in Å
        ("Cs2AgBiBr6", "elpasolite"): {"Ag": 2.82, "Bi": 2.82},
        ("K2NaAlF6", "elpasolite"): {"Na": 2.25, "Al": 1.81},
        ("MgAl2O4", "spinel"): {"Mg": 1.92, "Al": 1.93},
        ("CdCr2O4", "spinel"): {"Cd": 2.13, "Cr": 2.00},
    }

    def mean_error():
        errors = []
        for (formula, name), bonds in measured.items():
            [made] = candidates_of(by_elements([formula], 20, None, LIMIT)).values()
            structure = structure_of(next(each for each in made if each.structure_type == name))
            distances = np.ma.masked_less(structure.distance_matrix, 0.1)
            fitted = [distances[list(structure.indices_from_symbol(each))].min() for each in bonds]
            errors.append(np.ptp(np.log(fitted) - np.log(list(bonds.values()))))
        return np.mean(errors)

    fitted = mean_error()
    monkeypatch.setattr(Flexibility, "fitted", lambda self, mean, descriptors: mean)
    assert fitted < 0.7 * mean_error()


def test_formulas_and_systems_mix_and_no_crystal_comes_twice():
    request = by_elements(["Li0.5CoO2", "LiCo2O4", "Li-Co-O", "Mg37O41"], 20, None, LIMIT)
    made = candidates_of(request)
    alone = candidates_of(by_elements(["LiCo2O4"], 20, None, LIMIT))
    assert list(alone) == ["Li-Co-O"]
    assert sum(formula_of(each) == "LiCo2O4" for each in made["Li-Co-O"]) == len(alone["Li-Co-O"])
    assert len({each.crystal.id for each in made["Li-Co-O"]}) == len(made["Li-Co-O"]) > 20
    assert sum(map(len, made.values())) <= request.space.total
    assert "Mg37O41" in request.notes[0]


def test_a_template_gives_every_combination_at_a_fitting_size():
    request = by_template(PEROVSKITE, {"Sr": ["Ca", "Sr", "Ba"], "O": "O,S"}, None, LIMIT)
    made = {each.crystal.id: each for some in candidates_of(request).values() for each in some}
    assert set(made) == {f"{a}Ti{x}3" for a in ("Ca", "Sr", "Ba") for x in "OS"}
    volume = {name: structure_of(each).volume for name, each in made.items()}
    assert volume["SrTiO3"] == pytest.approx(ase.io.read(PEROVSKITE).get_volume())
    assert volume["CaTiO3"] < volume["SrTiO3"] < volume["BaTiO3"] < volume["BaTiS3"] / 1.4
    described = {(each.prototype, each.structure_type, each.space_group) for each in made.values()}
    assert described == {("SrTiO3", "perovskite", 221)}


def test_a_template_lists_equal_combinations_once_and_finds_the_symmetry_of_each():
    sites = [[0.25] * 3, [0.75] * 3, [0] * 3, [0.5] * 3]
    heusler = Atoms("Cu2MnAl", scaled_positions=sites, cell=bulk("Cu", a=6.0).cell, pbc=True)
    request = by_template(heusler, [f"{old}=Fe,Ni,Al" for old in ("Cu", "Mn", "Al")], None, LIMIT)
    made = [each for some in candidates_of(request).values() for each in some]

    every = []
    for elements in itertools.product(["Fe", "Ni", "Al"], repeat=3):
        every.append(Structure(heusler.cell.array, [elements[0], *elements], sites))
    distinct = StructureMatcher(primitive_cell=False).group_structures(every)
    assert len(made) == len(distinct) == 15
    for candidate in made:
        analyzer = SpacegroupAnalyzer(structure_of(candidate))
        assert candidate.space_group == analyzer.get_space_group_number()


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("LiMn2O4-F", "is a formula.*Li-Mn-O"),
        ("Mg37O41", "no structure type has the proportions of Mg37O41.*Mg-O"),
        ("li-O", "Did you mean Li"),
        ("Li--O", "an element is missing"),
        ("Li-Xx", "'Xx' is not an element"),
    ],
)
def test_a_mistyped_system_is_explained(system, message):
    with pytest.raises(CGCNNError, match=message):
        by_elements([system], None, None, LIMIT)


@pytest.mark.parametrize(
    ("template", "replace", "message"),
    [
        (PEROVSKITE, ["Ca=Ba"], "has no Ca; it is SrTiO3"),
        (PEROVSKITE, ["Sr"], "write one element, =, and a list"),
        (PEROVSKITE, ["Sr=Sr3Ba"], "add up to 4"),
        (PEROVSKITE, ["Sr=CaBa"], "a list as Ca,Ba and a mixture as Ca0.5Ba0.5"),
        (PEROVSKITE, ["Sr=Sr0.99Ba0.01"], "Sr0.99Ba0.01TiO3 needs a cell of 500 sites"),
        (PEROVSKITE, [], "needs at least one --replace"),
        (EXAMPLES, ["Sr=Ba"], "more than one crystal"),
        (EXAMPLES / "CuAu-alloy.cif", ["Cu=Ag"], "partly occupied"),
        ("missing.cif", ["Sr=Ba"], "missing.cif.*no such file"),
    ],
)
def test_a_wrong_template_is_explained(template, replace, message):
    with pytest.raises(CGCNNError, match=message):
        by_template(template, replace, None, LIMIT)


def test_too_large_a_request_says_how_large_it_is():
    metals = "Li,Na,K,Rb,Cs,Be,Mg,Ca,Sr,Ba,Sc,Ti,V,Cr,Mn,Fe,Co,Ni,Cu,Zn"
    with pytest.raises(CGCNNError, match=r"up to 700 candidates \(4 systems"):
        by_elements(["Li-Mn-O"], None, None, 699)
    with pytest.raises(CGCNNError, match=r"up to 1,280,000,000 candidates \(3,200,000 systems"):
        by_elements(["-".join([metals] * 5)], None, None, LIMIT)
    with pytest.raises(CGCNNError, match="subsystems"):
        by_elements([metals.replace(",", "-") + "-O-S-Se-Te-F-Cl-Br"], None, None, LIMIT)
    with pytest.raises(CGCNNError, match=r"up to 400 candidates \(20 × 20 × 1"):
        by_template(PEROVSKITE, {"Sr": metals, "Ti": metals}, None, 399)
