import numpy as np
import pytest

from ase_cgcnn.models.usual_sites import UsualSiteFit, colour_limit


def test_many_sites_give_numpys_weighted_line_in_any_batches():
    random = np.random.default_rng(0)
    numbers = random.choice([8, 26], 20_000)
    crystals = random.normal(-1.5, 1, len(numbers))
    sites = np.where(numbers == 8, 0.8 * crystals - 1, 0.1 * crystals) + random.normal(
        0, 0.3, len(numbers)
    )
    weights = random.uniform(0.1, 1, len(numbers))
    fit = UsualSiteFit(scale=1.0)
    for batch in np.array_split(np.arange(len(numbers)), 3):
        fit.add(numbers[batch], sites[batch], crystals[batch], weights[batch])
    usual = fit.by_element()

    assert list(usual) == ["O", "Fe"]
    for symbol, own in (("O", numbers == 8), ("Fe", numbers == 26)):
        line = np.polyfit(crystals[own], sites[own], 1, w=np.sqrt(weights[own]))
        assert usual[symbol].given(-3.0) == pytest.approx(np.polyval(line, -3.0), abs=1e-3)
        assert usual[symbol].slope == pytest.approx(line[0], abs=1e-3)
        assert usual[symbol].spread == pytest.approx(0.3, abs=0.01)
    assert colour_limit(usual.values(), 1.0) == pytest.approx(0.6, abs=0.02)


def test_one_crystal_is_its_own_usual_and_its_rounding_gets_no_colour():
    fit = UsualSiteFit(scale=1.0)
    fit.add(np.array([8, 8]), np.array([-2.0, -2.0001]), np.full(2, -2.0), np.full(2, 0.5))
    oxygen = fit.by_element()["O"]
    assert (oxygen.given(-2.0), oxygen.slope) == pytest.approx((-2.00005, 1.0))
    assert colour_limit([oxygen], 1.0) > 0.1
