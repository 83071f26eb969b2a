"""The model here is the truth plus noise, so that what is right is known."""

import numpy as np
import pytest

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import NUMBERS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.energies.offsets import fit_offsets
from ase_cgcnn.stability.builtin import builtin
from ase_cgcnn.stability.scales import Comparison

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


def compared(compounds, offsets, noise=0.015, half_width=0.04):
    """References that are off the truth by `offsets`, beside the model."""
    errors = np.random.default_rng(0).laplace(0, noise, len(compounds))
    half_widths = np.full(len(compounds), half_width)
    return Comparison(Compositions.of_dicts(compounds), errors - offsets, half_widths)


@pytest.mark.parametrize("count", [1, 4, 30, 600])
@pytest.mark.parametrize(("noise", "half_width"), [(0.015, 0.04), (0.2, 0.45)])
def test_references_on_the_models_scale_are_left_alone(count, noise, half_width):
    comparison = compared(made_up(count), np.zeros(count), noise, half_width)
    assert not comparison.shows(builtin().old_to_today)
    assert comparison.difference() is None


@pytest.mark.parametrize("count", [30, 600])
def test_the_old_scale_shows(count):
    compounds = made_up(count)
    correction = builtin().old_to_today
    comparison = compared(compounds, -correction(Compositions.of_dicts(compounds)))
    assert comparison.shows(correction)
    assert not comparison.shows(correction.reversed())


@pytest.mark.parametrize("count", [1, 3, 9, 40])
def test_high_polymorphs_of_bromides_are_not_taken_for_the_old_scale(count):
    """On average they are as high as the old scale's bromides are."""
    compounds = [parse_formula(f"KNa{n}Br{n + 1}") for n in range(1, count + 1)]
    comparison = compared(compounds, np.random.default_rng(count).uniform(0.1, 0.45, count))
    assert not comparison.shows(builtin().old_to_today)
    assert comparison.difference(slack=np.inf) is None


@pytest.mark.parametrize("are_totals", [False, True])
def test_fitted_offsets_depend_on_the_kind_of_compound(are_totals):
    compounds = made_up(600)
    is_oxide = fraction(compounds, "O") > 0
    offsets = (
        0.7 * fraction(compounds, "O")
        + 0.6 * fraction(compounds, "S") * ~is_oxide
        + 1.5 * fraction(compounds, "Fe") * is_oxide
        - (9000 if are_totals else 0.2) * fraction(compounds, "Li")
    )
    seen = compared(compounds[:400], offsets[:400])
    fit = fit_offsets(seen.compositions, 0 * seen.shifts, seen.shifts, seen.half_widths, are_totals)
    moves, half_widths = fit(Compositions.of_dicts(compounds[400:]))
    left = np.abs(offsets[400:] + moves)
    assert np.quantile(left, 0.95) < 0.015
    assert np.mean(left < half_widths) > 0.8


def test_calculated_elements_are_the_zero_however_wrong_the_model_is():
    compositions = Compositions.of_dicts(
        map(parse_formula, ["Al", "Al", "Ni", "AlNi", "Al3Ni", "AlNi3"])
    )
    totals = np.array([-50.0, -49.9, -900.0, -475.6, -262.9, -687.9])
    predicted = np.array([0.01, 0.04, 0.0, -0.3, -0.1, -0.2])
    fit = fit_offsets(compositions, totals, predicted, np.full(6, 0.04), are_totals=True)
    assert totals + fit(compositions)[0] == pytest.approx([0, 0.1, 0, -0.6, -0.4, -0.4], abs=0.005)


def test_a_fit_says_what_it_cannot_know():
    seen = compared([parse_formula("MgO"), parse_formula("Al2O3")], np.array([-500.0, -300.0]))
    fit = fit_offsets(
        seen.compositions, 0 * seen.shifts, seen.shifts, seen.half_widths, are_totals=True
    )
    moves, _ = fit(Compositions.of_dicts(map(parse_formula, ["MgAl2O4", "MgAl", "CaO"])))
    assert moves[0] == pytest.approx((2 * 500 + 5 * 300) / 7, abs=0.05)
    assert np.isnan(moves[1:]).all()
    assert "only repeat the prediction" in fit.quality


def test_the_known_correction_is_near_that_of_mp2020():
    """pymatgen's MP2020Compatibility gives Br -0.534 eV, I -0.379 and Te -0.422."""
    salts = Compositions.of_dicts(map(parse_formula, ["KBr", "KI", "CaTe", "NiAl"]))
    assert 2 * builtin().old_to_today(salts) == pytest.approx([-0.534, -0.379, -0.422, 0], abs=0.08)


def test_the_known_correction_tells_an_oxyselenide_from_a_selenite():
    def extra(formula, without):
        pair = Compositions.of_dicts(map(parse_formula, [formula, without]))
        totals = builtin().old_to_today(pair) * pair.sums(pair.amounts)
        return totals[0] - totals[1]

    assert extra("La2O2Se", "La2O2") == pytest.approx(-0.472, abs=0.08)
    assert extra("BaSeO3", "BaO3") == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize("count", [2, 200])
def test_large_differences_are_doubted(count):
    offsets = np.random.default_rng(1).choice([-1.0, -0.7, 0.8, 1.2], count)
    assert compared(made_up(count), offsets).difference()
