import pytest
from pymatgen.core import Composition

from ase_cgcnn.crystal.formula import parse_formula


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("Al2O3.3H2O", "Al2O6H6"),
        ("NaCl.2H2O", "NaClH4O2"),
        ("LiCl.H2O", "LiClH2O"),
        ("Na2B4O7.10H2O", "Na2B4O17H20"),
        ("Na2B4O10.10(H2O)", "Na2B4O20H20"),
        ("CuSO4 . 5 H2O", "CuSO9H10"),
        ("CuSO4.4NH3.H2O", "CuSO5N4H14"),
        ("Al2(SO4)3.18H2O", "Al2S3O30H36"),
        ("CaSO4·0.5H2O", "CaSO4.5H"),
        ("Al2O3*2SiO2*2H2O", "Al2Si2O9H4"),
        # These are fractions.
        ("YBa2Cu3O6.9", "YBa2Cu3O6.9"),
        ("K0.5H2O", "K0.5H2O"),
        ("Ca1.5 H2 O", "Ca1.5H2O"),
        ("FeO1.5(OH)0.5", "FeO2H0.5"),
        ("Li2.9PO3.3N0.46", "Li2.9PO3.3N0.46"),
        ("LaO1.5Os", "LaO1.5Os"),
    ],
)
def test_a_dot_is_a_hydrates_or_a_fractions(text, plain):
    expected = {element.Z: amount for element, amount in Composition(plain).items()}
    assert parse_formula(text) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["CaSO4.0.5H2O", "Al2O3.2SiO2", "AlF3.3NaF", "Fe2O3.xH2O"])
def test_a_dot_that_may_be_either_gives_no_formula(text):
    assert parse_formula(text) is None
