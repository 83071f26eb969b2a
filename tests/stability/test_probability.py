import numpy as np
import pytest
from scipy import stats

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.crystal.formula import parse_formula
from ase_cgcnn.stability.hull import Hull
from ase_cgcnn.stability.probability import Calibration, Curve
from ase_cgcnn.stability.references import References
from ase_cgcnn.stability.stability import Stability

KNOWN = {"MgO": -3.0, "Al2O3": -3.4, "MgO2": -1.9}  # MgO2 is 0.1 above the hull


def assess(formula, energies, half_width=0.04, error=0.0, calibration=None, volume_change=np.nan):
    compositions = Compositions.of_dicts(map(parse_formula, KNOWN))
    references = References(compositions, list(KNOWN.values()), np.full(len(KNOWN), error))
    stability = Stability(Hull(references), calibration or Calibration(), [])
    energies = np.array(energies, float)
    amounts = np.zeros((len(energies), ELEMENTS))
    for number, amount in parse_formula(formula).items():
        amounts[:, number] = amount
    changes = np.full(len(energies), volume_change)
    return stability.assess(
        amounts, energies, changes, energies - half_width, energies + half_width
    )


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


def test_each_kind_of_reference_has_its_own_curve():
    calibration = Calibration(exact=Curve(bias=1.0), predicted=Curve(bias=-1.0))
    assert probability("Mg2O", [-2], calibration=calibration) == pytest.approx(0.05, abs=1e-4)
    assert probability("Mg2O", [-2], error=0.01, calibration=calibration) > 0.94


def test_the_bias_against_beating_a_ground_state_spares_other_formulas():
    wary = Calibration(exact=Curve(vertex_bias=1.0))
    for formula, energy in (("Mg2O", -2.0), ("MgO2", -2.0)):  # unknown, and known above the hull
        assert probability(formula, [energy], calibration=wary) == probability(formula, [energy])
    # So far below the known MgO that it is hardly that phase; the bias costs it one half width.
    assert probability("MgO", [-3.12], calibration=wary) == pytest.approx(
        probability("Mg2O", [-2.08]), abs=1e-3
    )


@pytest.mark.parametrize("error", [0.0, 0.04])
def test_a_known_ground_state_is_likely_stable_and_its_high_polymorphs_are_not(error):
    calibration = Calibration(shares_errors=True)
    below, same, high = probability("MgO", [-3.1, -2.997, -2.85], 0.04, error, calibration)
    assert min(below, same) > 0.7
    assert high < 0.03


def test_a_cell_of_the_right_volume_is_likelier_to_be_the_known_phase():
    # At that very energy a new phase has a chance of 1/2, and the density of t is 3/8.
    density = 3 / 8 / (0.04 / stats.t(4).ppf(0.95))
    for change, polymorph_range in ((0.0, 0.2), (0.05, 0.025), (np.nan, 0.06)):
        odds = density * polymorph_range
        expected = (0.5 + odds) / (1 + odds)
        assert probability("MgO", [-3.0], volume_change=change) == pytest.approx(expected, abs=1e-3)
    assert probability("Mg2O", [-2.0], volume_change=0.0) == pytest.approx(0.5)


def test_a_known_unstable_phase_is_not_made_stable_by_being_known():
    assert probability("MgO2", [-1.9]) < 0.01
    assert probability("MgO2", [-1.9], error=0.02) < 0.02


def test_an_element_is_stable_only_near_zero():
    far_below, ground_state, allotrope = probability("Si", [-0.4, 0.005, 0.15])
    assert ground_state > 0.7
    assert max(far_below, allotrope) < 0.03


def test_holes_are_warned_of_and_failed_rows_get_nothing():
    assessment = assess("MgOF", [np.nan, -2.0])
    assert assessment.warnings == {1: "no known compound of F in F-Mg-O"}
    assert assessment.columns["decomposition"].tolist() == [None, "0.667 MgO + 0.333 F"]
    assert np.isnan(assessment.columns["stable_probability"]).tolist() == [True, False]
    assert "no known compound in Cl-Na" in assess("NaCl", [-2.0]).warnings[0]
    assert not assess("NaCl", [0.5]).warnings
    assert not assess("MgAl2O4", [-3.0]).warnings
    assert not assess("Si", [0.0]).warnings
