"""Measures that load small totals, and prices near zero: right, or else not `ok`."""

import numpy as np
import pytest
from scipy import special, stats
from trust_cases.ends import distorted_atoms, dual_power, hazard, wang

import jaxrisk as rk


@pytest.mark.parametrize(("sigma", "shift"), [(0.1, -2), (1.0, -2.5), (0.02, -1)])
def test_wang_moves_a_lognormal_down_by_its_shift(sigma, shift):
    capital = rk.allocate(rk.Lognormal(0, sigma), rk.Wang(shift))
    assert capital.ok
    assert capital.total == pytest.approx(np.exp(sigma * shift + sigma**2 / 2), rel=1e-6)


@pytest.mark.parametrize(("mean", "shift", "rtol"), [(-4.4, 0.3, 1e-6), (15.015, -1, 1e-5)])
def test_a_price_near_zero_keeps_its_digits(mean, shift, rtol):
    capital = rk.allocate(rk.Normal(mean, 15), rk.Wang(shift), rtol=rtol)
    assert capital.ok
    assert capital.total == pytest.approx(mean + 15 * shift, rel=rtol)


def test_a_weight_on_chances_too_small_to_hold_is_not_ok():
    with pytest.warns(rk.AccuracyWarning, match="round-off"):
        capital = rk.allocate(rk.Lognormal(0, 0.1), rk.Wang(-5), rtol=1e-4)
    assert abs(capital.total / np.exp(-0.495) - 1) < capital.error < 0.1


def test_a_steep_distortion_is_exact_where_the_least_total_is_likely():
    capital = rk.allocate(rk.Compound(rk.Poisson(3), rk.Constant(1)), rk.DualPower(0.1))
    counts = np.arange(60.0)
    wanted = distorted_atoms(stats.poisson.pmf(counts, 3), counts, dual_power(0.1))
    assert capital.ok
    assert capital.total == pytest.approx(wanted, rel=1e-9)


@pytest.mark.parametrize("distortion", [wang(-2), hazard(1e5)])
def test_rare_low_outcomes_of_a_table(distortion):
    amounts, masses = np.array([1.0, 2, 5, 9]), np.array([1e-8, 3e-6, 0.3, 0.7 - 3.01e-6])
    capital = rk.allocate(rk.Discrete(amounts, masses), distortion.measure)
    assert capital.ok
    assert capital.total == pytest.approx(distorted_atoms(masses, amounts, distortion))


def _band(s):
    return ((s > 0.6137) & (s < 0.7713)).astype(float)


def test_a_weight_may_jump():
    capital = rk.allocate(rk.Lognormal(0, 1), rk.Weighted(_band))
    scores = np.log([0.6137, 0.7713])
    wanted = np.exp(0.5) * np.diff(special.ndtr(scores - 1)) / np.diff(special.ndtr(scores))
    assert capital.ok
    assert capital.total == pytest.approx(wanted[0], rel=1e-6)


def test_a_table_says_when_its_lowest_outcome_is_too_rare_to_weigh():
    with pytest.warns(rk.AccuracyWarning, match="round-off"):
        capital = rk.allocate(rk.Discrete([1, 2], [1e-20, 1]), rk.DualPower(0.1))
    assert abs(capital.total / 1.99 - 1) < capital.error


def test_a_mean_that_is_lost_beside_its_floor_is_not_ok():
    with pytest.warns(rk.AccuracyWarning, match="round-off"):
        capital = rk.allocate(rk.Normal(1e-12, 15), rk.Mean())
    assert abs(capital.total / 1e-12 - 1) < capital.error
    assert rk.allocate(rk.Normal(0, 15), rk.Mean()).ok
