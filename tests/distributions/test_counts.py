import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import parameter
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.fixed import Fixed
from jaxrisk.distributions.counts.geometric import Geometric
from jaxrisk.distributions.counts.logarithmic import Logarithmic
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.counts.tabulated import Tabulated
from jaxrisk.distributions.counts.zero_modified import ZeroModified, ZeroTruncated
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.lognormal import Lognormal

K = np.arange(600.0)
AT = np.array([0.0, 1, 2, 3, 7, 12, 30, 45])
LEVELS = np.array([1e-6, 0.123, 0.61, 0.995, 1 - 1e-10])
Z = np.array([0.0, 0.5, -0.3 + 0.6j, 1.0])


class Hermite(Count):
    """A user's law: single claims and pairs, each at a Poisson rate."""

    rate: jax.Array = parameter(POSITIVE)

    def _log_pgf(self, u):
        return self.rate * (u + u * (u + 2))


def modified(mass, zero):
    return np.where(K == 0, zero, (1 - zero) * mass / (1 - mass[0]))


def weighted(mass):
    return mass / mass.sum()


def poisson(rate):
    return stats.poisson.pmf(K, rate)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


PAIRS = np.where(K % 2 == 0, stats.poisson.pmf(K // 2, 1.5), 0)
LAWS = [
    (lambda: Poisson(4.5), poisson(4.5)),
    (lambda: NegativeBinomial.from_mean(6, 0.5), stats.nbinom.pmf(K, 4, 0.4)),
    (lambda: Binomial(12, 0.3), stats.binom.pmf(K, 12, 0.3)),
    (lambda: Logarithmic(3), stats.logser.pmf(K, 0.75)),
    (lambda: Fixed(3), 1.0 * (K == 3)),
    (lambda: Tabulated([0, 0.2, 0, 0.8]), 0.2 * (K == 1) + 0.8 * (K == 3)),
    (lambda: ZeroModified(Poisson(2), 0.6), modified(poisson(2), 0.6)),
    (lambda: Hermite(1.5), np.convolve(poisson(1.5), PAIRS)[: len(K)]),
    slow(lambda: NegativeBinomial(0.4, 3), stats.nbinom.pmf(K, 0.4, 0.25)),
    slow(lambda: NegativeBinomial.from_mean(10, 0), poisson(10)),
    slow(lambda: Geometric(2), stats.nbinom.pmf(K, 1, 1 / 3)),
    slow(lambda: ZeroTruncated(Binomial(9, 0.5)), modified(stats.binom.pmf(K, 9, 0.5), 0)),
    slow(lambda: MixedPoisson(3, Gamma(2, scale=0.5)), stats.nbinom.pmf(K, 2, 0.4)),
    slow(
        lambda: MixedPoisson(2, Discrete([1, 5], [0.7, 0.3])), 0.7 * poisson(2) + 0.3 * poisson(10)
    ),
    slow(
        lambda: Logarithmic(1).factorial_moment_transform(2), weighted((K - 1) * 0.5**K * (K > 0))
    ),
]


@jax.jit
def described(count):
    return {
        "pmf": count.pmf(AT),
        "tails": count._tails(AT),
        "moments": count._moments(2, AT),
        "quantile": count.quantile(LEVELS),
        "pgf": count.pgf(Z),
        "summary": (count.mean(), count.variance(), count.factorial_moment(2)),
    }


@pytest.mark.parametrize(("build", "mass"), LAWS)
def test_law_matches_its_probabilities(build, mass):
    below, mean = AT[:, None] >= K, K @ mass
    above = mass[::-1].cumsum()[::-1] - mass
    expected = {
        "pmf": mass[AT.astype(int)],
        "tails": (below @ mass, ~below @ mass),
        "moments": (below @ (K**2 * mass), ~below @ (K**2 * mass)),
        "quantile": (above > 1 - LEVELS[:, None]).sum(axis=1),
        "pgf": Z[:, None] ** K @ mass,
        "summary": (mean, (K - mean) ** 2 @ mass, K * (K - 1) @ mass),
    }
    for name, value in described(build()).items():
        floor = 1e-15 if name in ("pgf", "summary") else 1e-40
        np.testing.assert_allclose(value, expected[name], rtol=1e-9, atol=floor, err_msg=name)


def test_large_counts_keep_their_digits():
    count = Poisson(1e8)
    assert count.quantile(0.995) == 100025759
    with mp.workdps(40):
        k = 100020000
        exact = float(mp.exp(k * mp.log(10**8) - 10**8 - mp.loggamma(k + 1)))
    np.testing.assert_allclose(count.pmf(k), exact, rtol=1e-11)


def test_a_law_too_wide_for_the_table_gives_nan():
    wide = described(Logarithmic(1e5))
    assert np.isnan(wide["tails"]).all()
    np.testing.assert_allclose(wide["summary"][0], 1e5 / np.log1p(1e5))


U = np.array([-1e-13 + 2e-13j, -1e-9 + 1e-8j, -1e-3 + 0.02j, -0.4 + 0.3j, -1.6 - 0.1j])


@jax.jit
def log_pgfs(mean):
    counts = [
        ZeroTruncated(Poisson(mean)),
        ZeroModified(Poisson(mean), 0.3),
        ZeroModified(Poisson(mean), 0.0),
        NegativeBinomial.from_mean(mean, 0.01),
        Logarithmic(mean),
    ]
    return [count._log_pgf(U) for count in counts]


@pytest.mark.parametrize("mean", [1e-9, 0.3, 40.0, 1e4, 1e8])
def test_log_pgf_is_accurate_at_every_mean(mean):
    with mp.workdps(60):
        for u, logs in zip(map(mp.mpc, U), np.transpose(log_pgfs(mean)), strict=True):
            truncated = (mp.exp(mean * u) - mp.exp(-mean)) / -mp.expm1(-mean)
            exact = [
                truncated,
                mp.mpf(0.3) + (1 - mp.mpf(0.3)) * truncated,
                truncated,
                (1 - mean * u / 10**4) ** -(10**4),
                1 - mp.log1p(-mean * u) / mp.log1p(mean),
            ]
            for log, value in zip(logs, exact, strict=True):
                assert abs(mp.log(mp.exp(mp.mpc(log)) / value)) < 1e-13 * abs(log)


@pytest.mark.parametrize("cv", [0.0, 1e-7])
def test_poisson_limit_has_the_right_value_and_slopes(cv):
    value, slopes = log_pgf_with_slopes(NegativeBinomial.from_mean(10, cv))
    np.testing.assert_allclose([value, slopes.rate], [-5, -0.5], rtol=1e-12)
    np.testing.assert_allclose(slopes.mixing_cv, 25 * cv, rtol=1e-12)
    assert slopes.r is None


log_pgf_with_slopes = jax.jit(jax.value_and_grad(lambda c: c._log_pgf(jnp.array(-0.5 + 0j)).real))


def test_slopes_at_the_edges():
    def chances(edge):
        return jnp.stack(
            [
                Poisson(edge).pmf(1),
                Binomial(3, edge).pmf(1),
                Binomial(3, 1 - edge).pmf(2),
                Geometric(edge).pmf(1),
                Logarithmic(edge).pmf(2),
            ]
        )

    np.testing.assert_allclose(jax.jit(jax.jacrev(chances))(0.0), [1, 3, 3, 1, 0.5], rtol=1e-10)


def test_factorial_moment_transform_of_poisson_is_a_shift():
    shifted = Poisson(3.0).factorial_moment_transform(2)
    np.testing.assert_allclose(shifted.pmf(AT), stats.poisson.pmf(AT - 2, 3), rtol=1e-12)
    np.testing.assert_allclose(shifted.pgf(Z), Z**2 * np.exp(3 * (Z - 1)), atol=1e-15)


def test_pgf_diverges_past_its_pole_and_maps_over_lines():
    np.testing.assert_allclose(NegativeBinomial([2, 2], [1, 0.1]).pgf(3), [np.inf, 0.8**-2])


@pytest.mark.parametrize(
    ("build", "law"),
    [
        *[(lambda r=rate: Poisson(r), stats.poisson(rate)) for rate in (0.3, 9.9, 10.0, 1e9)],
        slow(lambda: NegativeBinomial(2, 30), stats.nbinom(2, 1 / 31)),
        slow(lambda: Binomial(40, 0.7), stats.binom(40, 0.7)),
        slow(lambda: ZeroTruncated(Geometric(0.25)), stats.geom(0.8)),
        slow(lambda: ZeroTruncated(Geometric(4)), stats.geom(0.2)),
        slow(lambda: Logarithmic(3), stats.logser(0.75)),
    ],
)
def test_draws_follow_the_law(build, law):
    draws = np.asarray(build().sample(jax.random.key(1), 100_000))
    points = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    np.testing.assert_allclose((draws <= points[:, None]).mean(1), law.cdf(points), atol=0.006)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Fixed(2.5), r"whole number.*Poisson\(2.5\)"),
        (lambda: Poisson(-1), "rate must be zero or more"),
        (lambda: Binomial(10, 50), "write 0.5"),
        (lambda: NegativeBinomial(2), "give r and beta"),
        (lambda: Tabulated([0.5, 0.4]), "sum to 0.9"),
        (lambda: Tabulated(np.zeros(40_000)), "limit"),
        (lambda: MixedPoisson(1, Lognormal(0, 1)), "use Conditional"),
        (lambda: ZeroModified(3, 0.5), "must be a count law"),
        (lambda: ZeroTruncated(Poisson(0)), "always 0"),
        (lambda: Fixed(1).factorial_moment_transform(2), "never reaches 2"),
        (lambda: Poisson(1).factorial_moment(1.5), "whole number"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
