"""The model here is the truth plus noise, so that what is right is known."""

import numpy as np
import pytest

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.stability.alignment import Comparison, align
from ase_cgcnn.stability.builtin import builtin
from ase_cgcnn.stability.references import References

METALS = ["Li", "Na", "K", "Mg", "Ca", "Al", "Fe", "Mn", "Zn", "Y"]
ANIONS = ["O", "S", "Br", "Te", "SO4", "Au"]


def made_up(count):
    random = np.random.default_rng(count)
    formulas = [
        f"{one}{random.integers(1, 4)}{other}({random.choice(ANIONS)}){random.integers(1, 5)}"
        for one, other in (random.choice(METALS, 2, replace=False) for _ in range(count))
    ]
    return [parse_formula(formula) for formula in formulas]


def fraction(compounds, symbol):
    return np.array([c.get(NUMBERS[symbol], 0) / sum(c.values()) for c in compounds])


def aligned(compounds, offsets, noise=0.015, half_width=0.04, may_fit=True):
    """What is left of the references' `offsets` from the truth, and the note."""
    compositions = Compositions.of_dicts(compounds)
    errors = np.random.default_rng(0).laplace(0, noise, len(compounds))
    comparison = Comparison(compositions, errors - offsets, np.full(len(compounds), half_width))
    references = References(compositions, offsets)
    alignment = align("refs", references, comparison, builtin().old_to_today, may_fit)
    return alignment.references.energies, alignment.note


@pytest.mark.parametrize("count", [1, 4, 30, 600])
@pytest.mark.parametrize(("noise", "half_width"), [(0.015, 0.04), (0.2, 0.45)])
def test_references_on_the_models_scale_are_left_alone(count, noise, half_width):
    left, note = aligned(made_up(count), np.zeros(count), noise, half_width)
    assert not left.any()
    assert note is None


def test_shifts_that_depend_on_the_kind_of_compound_are_taken_out():
    compounds = made_up(600)
    is_oxide = fraction(compounds, "O") > 0
    offsets = (
        0.7 * fraction(compounds, "O")
        + 0.6 * fraction(compounds, "S") * ~is_oxide
        + 1.5 * fraction(compounds, "Fe") * is_oxide
        - 0.2 * fraction(compounds, "Li")
    )
    left, note = aligned(compounds, offsets)
    assert np.quantile(np.abs(left), 0.95) < 0.015
    assert "were aligned by a correction for each element" in note
    assert "O -0." in note


def test_when_one_element_is_shifted_the_other_compounds_stay_as_they_are():
    compounds = made_up(600)
    gold = fraction(compounds, "Au")
    left, note = aligned(compounds, -0.5 * gold)
    assert not left[gold == 0].any()
    assert np.abs(left).max() < 0.03
    assert "Au +0." in note


@pytest.mark.parametrize(("sign", "words"), [(-1, "2018-2020 to today's"), (1, "from today's")])
def test_the_materials_projects_two_scales_are_told_apart_by_one_bromide(sign, words):
    compounds = [parse_formula("KBr")]
    offsets = sign * builtin().old_to_today(Compositions.of_dicts(compounds))
    left, note = aligned(compounds, offsets, may_fit=False)
    assert left == pytest.approx(0)
    assert words in note


def test_the_known_correction_is_near_that_of_mp2020():
    """pymatgen's MP2020Compatibility gives Br -0.534 eV, I -0.379 and Te -0.422."""
    salts = Compositions.of_dicts(map(parse_formula, ["KBr", "KI", "CaTe", "NiAl"]))
    assert 2 * builtin().old_to_today(salts) == pytest.approx([-0.534, -0.379, -0.422, 0], abs=0.08)


@pytest.mark.parametrize("count", [2, 200])
def test_differences_with_no_pattern_are_warned_of_and_not_fitted(count):
    offsets = np.random.default_rng(1).choice([-1.0, -0.7, 0.8, 1.2], count)
    left, note = aligned(made_up(count), offsets)
    assert left.tolist() == offsets.tolist()
    assert "may be on different energy scales" in note
