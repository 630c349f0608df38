import jax
import numpy as np
import pytest
from books import close
from scipy import stats

import jaxrisk as rk

SHARES = np.array([[[1, 0], [0.5, 0.5]], [[0.1, 0.9], [0.7, 0.3]]])
WEIGHTS = np.array([[0.6, 0.4], [0.75, 0.25]])


def event(severity):
    return rk.Apportioned(severity, SHARES, WEIGHTS, thresholds=[5], names=["a", "b"])


def test_the_tail_is_split_as_the_bands_say():
    law, sized = stats.gamma(2, scale=2), stats.gamma(3, scale=2)
    bands = 4 * np.array([sized.sf(law.ppf(0.5)) - sized.sf(5), sized.sf(5)])
    means = np.einsum("bm,bmk->bk", WEIGHTS, SHARES)
    model = event(rk.Gamma(2, scale=2))
    close(rk.allocate(model, rk.TVaR(0.5)).by_line, bands @ means / 0.5)
    close(model.mean(), 4 * np.array([sized.cdf(5), sized.sf(5)]) @ means)


@pytest.mark.parametrize("rule", [rk.Euler(), rk.Covariance(), rk.Proportional()], ids=str)
def test_a_year_of_discrete_events_equals_one_poisson_line_for_each_outcome(rule):
    totals, chances = np.array([2, 5, 10]), np.array([0.5, 0.3, 0.2])
    model = rk.Compound(rk.Poisson(1.5), event(rk.Discrete(totals, chances)))
    band = (totals > 5).astype(int)
    rows = (totals[:, None, None] * SHARES[band]).reshape(-1, 2)
    rates = 1.5 * (chances[:, None] * WEIGHTS[band]).ravel()
    # The joint law on a grid of halves, by the two-dimensional Poisson transform.
    grid = np.zeros((256, 256))
    np.add.at(grid, tuple(np.round(2 * rows).astype(int).T), rates)
    masses = np.fft.ifft2(np.exp(np.fft.fft2(grid) - 1.5)).real
    kept = masses > 1e-14
    exact = rk.YearTable(np.argwhere(kept) / 2, masses[kept] / masses[kept].sum())
    found, wanted = (rk.allocate(m, rk.TVaR(0.99), rule, rtol=1e-4) for m in (model, exact))
    np.testing.assert_allclose(found.by_line, wanted.by_line, rtol=1e-4)


def test_draws_follow_the_bands():
    model = event(rk.Gamma(2, scale=2))
    draws = np.asarray(model.sample(jax.random.key(0), 100_000))
    np.testing.assert_allclose(draws.mean(axis=0), model.mean(), rtol=0.02)
    assert np.all(draws[draws.sum(axis=1) > 5.0001] > 0)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([0.5, 0.6],), {}, "shares"),
        ((SHARES, WEIGHTS), {}, "first axis"),
        (([0.5, 0.5],), {"names": ["a", "a"]}, "different names"),
    ],
)
def test_bad_shares_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        rk.Apportioned(rk.Gamma(2, scale=2), *arguments, **options)
