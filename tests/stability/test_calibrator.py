import numpy as np
import pytest
from scipy import stats

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.stability.calibrator import Calibrator, Odds
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.stability import Stability

KNOWN = {"MgO": -3.0, "Al2O3": -3.4, "MgO2": -1.9}  # MgO2 is 0.1 above the hull


def assess(formula, energies, half_width=0.04, error=0.0, calibrator=None):
    compositions = Compositions.of_dicts(map(parse_formula, KNOWN))
    references = References(compositions, list(KNOWN.values()), np.full(len(KNOWN), error))
    stability = Stability(Hull(references), calibrator or Calibrator(), [])
    energies = np.array(energies, float)
    amounts = np.zeros((len(energies), ELEMENTS))
    for number, amount in parse_formula(formula).items():
        amounts[:, number] = amount
    return stability.assess(amounts, energies, energies - half_width, energies + half_width)


def probability(*arguments, **options):
    return assess(*arguments, **options).columns["stable_probability"]


def test_a_new_phase_takes_its_interval_at_its_word():
    heights = np.linspace(-0.3, 0.3, 61)
    scale = 0.04 / stats.t(4).ppf(0.95)
    assert probability("Mg2O", -2 + heights) == pytest.approx(
        stats.t(4).cdf(-heights / scale), abs=1e-4
    )


def test_the_references_errors_widen_the_interval_and_soften_the_probability():
    columns = assess("Mg2O", [-1.95], error=0.045).columns  # two thirds of the mixture is MgO
    assert columns["energy_above_hull"] == pytest.approx(0.05)
    assert columns["energy_above_hull_low"] == pytest.approx(0.0, abs=1e-9)
    assert columns["energy_above_hull_high"] == pytest.approx(0.1)
    assert columns["stable_probability"] == pytest.approx(0.05, abs=1e-4)
    assert probability("Mg2O", [-1.95]) < 0.03


def test_a_bias_of_one_half_width_makes_a_tie_a_chance_of_one_in_twenty():
    wary = Calibrator(mixture=Odds(bias=1.0))
    assert probability("Mg2O", [-2], calibrator=wary) == pytest.approx(0.05, abs=1e-4)


@pytest.mark.parametrize("formula", ["MgO", "MgO2", "Mg2O", "Si"])
def test_the_probability_falls_as_the_energy_rises(formula):
    calibrator = Calibrator(Odds(1.3, 0.2), Odds(0.8, -0.3, 0.02))
    chances = probability(formula, np.linspace(-3.5, 0.5, 801), 0.04, 0.01, calibrator)
    assert (np.diff(chances) <= 0).all()
    assert chances[0] > 0.99 > 0.01 > chances[-1]


@pytest.mark.parametrize("error", [0.0, 0.02])
def test_a_known_ground_state_is_likely_stable_and_its_high_polymorphs_are_not(error):
    below, same, high = probability("MgO", [-3.1, -2.997, -2.85], 0.04, error)
    assert min(below, same) > 0.7
    assert high < 0.03


def test_exact_energies_against_exact_references_leave_no_doubt():
    assert probability("MgO", [-3.01, -3.0, -2.99], half_width=0.0).tolist() == [1, 1, 0]
    assert probability("Mg2O", [-2.002, -1.998], half_width=0.0).tolist() == [1, 0]


def test_a_known_unstable_phase_is_not_made_stable_by_being_known():
    assert probability("MgO2", [-1.9]) < 0.01
    assert probability("MgO2", [-1.9], error=0.02) < 0.02


def test_an_element_is_stable_only_near_zero():
    ground_state, allotrope = probability("Si", [0.005, 0.15])
    assert ground_state > 0.7
    assert allotrope < 0.03


def test_holes_are_warned_of_and_failed_rows_get_nothing():
    assessment = assess("MgOF", [np.nan, -2.0])
    assert assessment.warnings == {1: "no known compound of F in F-Mg-O"}
    assert assessment.columns["decomposition"].tolist() == [None, "0.667 MgO + 0.333 F"]
    assert np.isnan(assessment.columns["stable_probability"]).tolist() == [True, False]
    assert "no known compound in Cl-Na" in assess("NaCl", [-2.0]).warnings[0]
    assert not assess("NaCl", [0.5]).warnings
    assert not assess("MgAl2O4", [-3.0]).warnings
    assert not assess("Si", [0.0]).warnings
