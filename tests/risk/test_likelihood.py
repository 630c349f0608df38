import jax
import jax.numpy as jnp
import numpy as np
import pytest
from books import GammaSeries, gamma_lines
from scipy import integrate, special, stats

import jaxrisk as rk

COUNTS = np.arange(1, 40_000)
MULTIPLES = np.array([1e-9, 1e-3, 0.1, 0.5, 1, 1.5, 3, 10, 100, 1e3])


def agree(found, wanted, tolerance=1e-6):
    np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=tolerance)


def series(log_counts, shape, scale, x):
    """For a Poisson count this is the Tweedie series (Dunn and Smyth 2005)."""
    terms = stats.gamma.logpdf(np.reshape(x, (-1, 1)), COUNTS * shape, scale=scale)
    return special.logsumexp(log_counts + terms, axis=1)


def tweedie_series(rate, shape, scale, x):
    return series(stats.poisson.logpmf(COUNTS, np.reshape(rate, (-1, 1))), shape, scale, x)


def law(count, claim, **options):
    return rk.aggregate(rk.Compound(count, claim), **options)


def gamma(shape, scale, method):
    """The same law, in a form that is valued by that method."""
    if method == "saddlepoint contour":
        return rk.Gamma(shape, scale=scale)
    return rk.Scaled(rk.Gamma(shape, scale=1), scale)


METHODS = ["saddlepoint contour", pytest.param("tilted lattice", marks=pytest.mark.slow)]


@pytest.mark.parametrize("method", METHODS)
def test_the_tweedie_series_far_into_both_tails(method):
    draws = np.exp(np.random.default_rng(0).uniform(-2, 2, (4, 3)))
    for rate, shape, scale in [*draws, (0.001, 1, 5), (100, 0.5, 2e6), (1e4, 2, 1), (2, 50, 1)]:
        x = rate * shape * scale * (MULTIPLES if rate < 100 else np.minimum(MULTIPLES, 3))
        found = law(rk.Poisson(rate), gamma(shape, scale, method)).likelihood(x)
        wanted = tweedie_series(rate, shape, scale, x)
        assert found.method == method and found.ok.all()
        assert (
            abs(found.log_prob - wanted) <= (found.error + 1e-9) * np.maximum(abs(wanted), 1)
        ).all()


def test_zero_exposures_and_impossible_totals():
    tweedie, x = law(rk.Poisson(3), rk.Gamma(2, scale=1)), np.array([4.0, 9, 30, 2, 5])
    exposure = np.array([0.5, 1, 7, 1e-6, 2])
    agree(tweedie.log_prob(x, exposure), tweedie_series(3 * exposure, 2, 1, x), 1e-9)
    found = tweedie.likelihood([[0, 0, -1], [np.inf, 0, 1]], [[2, 1e4, 1], [1, 0, 0]])
    agree(found.log_prob, [[-6, -3e4, -np.inf], [-np.inf, 0, -np.inf]], 1e-12)
    assert found.ok.all() and "total" in repr(found) and len(found.to_pandas()) == 6
    assert tweedie.log_prob([]).shape == (0,) and tweedie.log_prob(0).shape == ()
    with pytest.raises(ValueError, match="exposure must be zero or more"):
        tweedie.log_prob(1, -1)
    with pytest.raises(ValueError, match=r"x has shape \(3,\)"):
        tweedie.log_prob([1, 2, 3], [1, 2])
    with pytest.raises(ValueError, match="An exposure multiplies"):
        law(rk.Binomial(3, 0.5), rk.Exponential(1)).log_prob(1, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "log_pmf"),
    [
        (lambda: rk.NegativeBinomial(2, 4), lambda n: stats.nbinom.logpmf(n, 2, 0.2)),
        (lambda: rk.Binomial(5, 0.3), lambda n: stats.binom.logpmf(n, 5, 0.3)),
        (lambda: rk.Fixed(3), lambda n: np.where(n == 3, 0.0, -np.inf)),
        (
            lambda: rk.ZeroTruncated(rk.Poisson(2)),
            lambda n: np.where(n > 0, stats.poisson.logpmf(n, 2) - np.log1p(-np.exp(-2)), -np.inf),
        ),
    ],
)
def test_other_counts(count, log_pmf):
    x = 5 * MULTIPLES
    wanted = [log_pmf(0), *series(log_pmf(COUNTS), 1.5, 2, x)]
    agree(law(count(), rk.Gamma(1.5, scale=2)).log_prob([0, *x]), wanted)


@pytest.mark.slow
def test_a_heavy_tail_against_quadrature():
    def two_claims(x, size):
        def relative(log_y):
            y = np.exp(log_y)
            return y * np.exp(size.logpdf(y) + size.logpdf(x - y) - top)

        grid = np.geomspace(1e-12, x / 2, 4000)
        top = (size.logpdf(grid) + size.logpdf(x - grid)).max()
        ends, peak = np.log([1e-12, x / 2]), [0.0] if x > 2 else None
        return top + np.log(2 * integrate.quad(relative, *ends, points=peak, epsabs=0)[0])

    x = np.array([1e-3, 0.3, 2, 5, 30, 1e3, 1e6])
    for sigma in (0.2, 1, 3):
        wanted = [two_claims(at, stats.lognorm(sigma)) for at in x]
        agree(law(rk.Fixed(2), rk.Lognormal(0, sigma)).log_prob(x), wanted)


@pytest.mark.slow
def test_discrete_claims_against_panjers_recursion():
    values, chances, logs = np.array([3, 5, 20]), np.array([0.6, 0.3, 0.1]), [-2.0]
    for k in range(1, 1501):
        terms = [
            logs[k - v] + np.log(2 * v * p / k)
            for v, p in zip(values, chances, strict=True)
            if v <= k
        ]
        logs.append(np.logaddexp.reduce(terms) if terms else -np.inf)
    total, k = law(rk.Poisson(2), rk.Discrete(values / 10, chances)), np.r_[:12, 20, 23, 99, 1500]
    agree(total.log_prob(k / 10), np.take(logs, k))
    assert total.log_prob(0.85) == -np.inf
    with pytest.warns(rk.AccuracyWarning, match="too close to tell apart"):
        law(rk.Poisson(2), rk.Discrete([0.3, 0.5, np.pi / 7], chances)).log_prob(0.8)


@pytest.mark.slow
def test_a_valley_beside_a_large_claim_is_right_or_not_ok():
    large, x = np.arange(3)[:, None], np.array([5010, 5200, 10_030])
    terms = stats.poisson.logpmf(large, 0.2) + stats.poisson.logpmf(x - 5000 * large, 199.8)
    with pytest.warns(rk.AccuracyWarning):
        found = law(rk.Poisson(200), rk.Discrete([1, 5000], [0.999, 0.001])).likelihood(x)
    assert found.ok[1]
    agree(found.log_prob[found.ok], special.logsumexp(terms, axis=0)[np.asarray(found.ok)])


@pytest.mark.slow
def test_a_policy_limit_has_atoms_and_a_density():
    """With k claims capped at 2, the others are exponential but for the terms that pass the cap."""

    def density(x):
        total = 0.0
        for n, k, j in np.ndindex(40, 6, 6):
            if n > 0 and j <= n and (rest := x - 2 * (k + j)) > 0:
                chance = stats.poisson.pmf(n + k, 3) * special.comb(n + k, k) * np.exp(-2 * (k + j))
                total += chance * (-1) ** j * special.comb(n, j) * stats.gamma.pdf(rest, n)
        return total

    capped, x = law(rk.Poisson(3), rk.Layer(rk.Exponential(1), limit=2)), [0.5, 1.99, 2.01, 5, 9]
    agree(capped.log_prob(x), np.log([density(at) for at in x]))
    k = np.array([0, 1, 2, 30])
    agree(capped.log_prob(2 * k), stats.poisson.logpmf(k, 3) - 2 * k)


def test_claims_of_nearly_one_size_leave_a_ripple_that_is_found():
    x = np.array([1000.0, 1000.5])
    agree(
        law(rk.Poisson(1000), rk.Gamma(1e4, scale=1e-4)).log_prob(x),
        tweedie_series(1000, 1e4, 1e-4, x),
    )


@pytest.mark.slow
def test_a_book_of_several_lines_is_read_from_the_engine():
    exact = GammaSeries()
    wanted = np.log([exact.zero, exact.pdf(10), exact.pdf(100)])
    agree(rk.aggregate(gamma_lines()).log_prob([0, 10, 100]), wanted)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_sampler_may_start_anywhere(family):
    x = np.array([0, 0.01, 0.7, 4, 25, 130, 2e3, 1e6])

    @jax.jit
    @jax.value_and_grad
    def log_likelihood(u):
        rate, shape, scale = jnp.exp(u)
        claim = rk.Gamma(shape, scale=scale) if family == "gamma" else rk.Lognormal(u[2], shape)
        return law(rk.Poisson(rate), claim).log_prob(x).sum()

    corners = np.indices((2, 2, 2)).reshape(3, -1).T * 4.0 - 2
    for start in [*np.random.default_rng(1).uniform(-2, 2, (40, 3)), *corners]:
        value, gradient = log_likelihood(start)
        assert np.isfinite(value) and np.isfinite(gradient).all(), start
    at, steps = np.array([1.0, 0.3, 2.0]), 1e-4 * np.eye(3)
    slopes = [(log_likelihood(at + h)[0] - log_likelihood(at - h)[0]) / 2e-4 for h in steps]
    agree(log_likelihood(at)[1], slopes, 1e-5)


@pytest.mark.slow
def test_traced_observations_have_gradients_and_a_rough_value_is_nan():
    def log_prob(shape, x, exposure):
        return law(rk.Poisson(1000), rk.Gamma(shape, scale=1 / shape)).log_prob(x, exposure)

    slopes = jax.jit(jax.value_and_grad(log_prob, (0, 1, 2)))
    at = np.array([2.0, 9.0, 0.01])
    ends = [
        [tweedie_series(1000 * e, a, 1 / a, x)[0] for a, x, e in (at + h, at - h)]
        for h in 1e-5 * np.diag(at)
    ]
    agree(np.array(slopes(*at)[1]), -np.diff(ends)[:, 0] / (2e-5 * at))
    assert np.isnan(slopes(1e4, 1000.5, 1.0)[0]) and np.isnan(slopes(-1.0, 9.0, 1.0)[0])
