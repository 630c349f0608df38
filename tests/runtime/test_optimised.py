"""Answers from code that XLA has optimised, as users' code is.

The other tests ask XLA not to optimise. `.ci/run` runs these with `JAXRISK_TEST_OPTIMISED=1`. They
take the paths whose digits an optimiser could lose: sums near zero, far tails, atoms and gradients.
"""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import jaxrisk as rk
from jaxrisk.runtime.tiers import compiling

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def compiled():
    with compiling("always"):
        yield


def tweedie_tvar(rate, shape, level):
    """A Poisson sum of gamma claims of scale 1, by its series."""
    counts = np.arange(max(1, int(rate - 12 * rate**0.5)), rate + 12 * rate**0.5 + 40)
    chances, shapes = stats.poisson(rate).pmf(counts), shape * counts
    var = brentq(lambda x: chances @ stats.gamma(shapes).sf(x) - (1 - level), 0, 2 * shapes[-1])
    return chances @ (shapes * stats.gamma(shapes + 1).sf(var)) / (1 - level)


def line(rate, shape=0.7):
    return rk.Compound(rk.Poisson(rate), rk.Gamma(shape, scale=1))


@pytest.mark.parametrize(
    ("rate", "level"), [(3, 0.995), (1e5, 0.99), (3, 1 - 1e-10), (1e-6, 0.9999999)]
)
def test_a_line_in_the_body_and_the_far_tail(rate, level):
    found = rk.allocate(line(rate), rk.TVaR(level), rtol=1e-6)
    assert found.ok and found.total == pytest.approx(tweedie_tvar(rate, 0.7, level), rel=1e-6)


def test_a_gradient_under_jit():
    def total(rate):
        return rk.allocate(line(rate), rk.TVaR(0.99), rtol=1e-6).total

    value, slope = jax.jit(jax.value_and_grad(total))(3.0)
    low, at, high = (tweedie_tvar(rate, 0.7, 0.99) for rate in (2.9999, 3, 3.0001))
    assert (value, slope) == pytest.approx((at, (high - low) / 2e-4), rel=1e-6)


def test_atoms_are_exact():
    """Losses of 1 at rate 2 and of 100 at rate 0.01, summed over both counts."""
    book = rk.Compound(rk.Poisson([2, 0.01]), rk.Constant([1, 100]))
    small, large = np.arange(60)[:, None], np.arange(10)
    chances = stats.poisson(2).pmf(small) * stats.poisson(0.01).pmf(large)
    wanted = 102 + np.sum(chances * np.maximum(small + 100 * large - 102, 0)) / 0.005
    assert rk.allocate(book, rk.TVaR(0.995)).total == pytest.approx(wanted, rel=1e-10)


def test_a_batch():
    rates = np.linspace(2, 9, 40)
    found = rk.value_batch(lambda s: line(s["rate"]), {"rate": rates}, rk.TVaR(0.99), rtol=1e-6)
    np.testing.assert_allclose(found.total, [tweedie_tvar(x, 0.7, 0.99) for x in rates], rtol=1e-6)
