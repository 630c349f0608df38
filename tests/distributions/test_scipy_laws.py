"""Every continuous family of scipy.stats, and the laws that need care."""

import itertools

import numpy as np
import pytest
from claim_size_checks import assert_pieces_match, piece_report
from scipy import integrate, stats
from scipy.stats._distr_params import distcont

import jaxrisk as rk

slow = pytest.mark.slow
newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
# Their densities take milliseconds a point, or are themselves good to a few digits only.
INEXACT = {"ksone", "kstwo", "levy_stable", "studentized_range"}
FAMILIES = [case for case in distcont if case[0] not in INEXACT]
QUICK = {"cosine", "ncf", "rice"}


def integral(function, low, high, points):
    edges = np.unique(np.clip([low, *points, high], low, high))
    spans = itertools.pairwise(edges)
    return sum(integrate.quad(function, *span, epsabs=0, epsrel=1e-10)[0] for span in spans)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "shapes"),
    [pytest.param(*case, marks=() if case[0] in QUICK else slow) for case in FAMILIES],
    ids=str,
)
def test_each_family_is_right_or_reaches_below_zero(name, shapes):
    family = getattr(stats, name)
    if (low := family(*shapes).support()[0]) == -np.inf:
        with pytest.raises(ValueError, match="never negative"):
            rk.from_scipy(family(*shapes, loc=-family(*shapes).median()))
        return
    exact = family(*shapes, loc=7 * max(0, -low), scale=7)
    law, levels = rk.from_scipy(exact), np.array([1e-3, 0.1, 0.5, 0.9, 0.999])
    x, (low, high) = exact.ppf(levels), exact.support()
    np.testing.assert_allclose([law.cdf(x), law.sf(x)], [levels, 1 - levels], rtol=1e-6)
    np.testing.assert_allclose([law.quantile(levels), law.pdf(x)], [x, exact.pdf(x)], rtol=1e-6)
    limited = low + integral(exact.sf, low, x[-1], x)
    assert law.limited_moment(x[-1]) == pytest.approx(limited, rel=1e-7)
    for found, wanted in ((law.mean(), exact.mean()), (law.variance(), exact.var())):
        assert found == pytest.approx(wanted if np.isfinite(wanted) else np.inf, rel=1e-7)
    excess = integral(exact.sf, x[3], high, x) if law.mean() < np.inf else np.inf
    assert rk.allocate(law, rk.TVaR(0.9)).total == pytest.approx(x[3] + 10 * excess, rel=1e-6)


@pytest.mark.parametrize(
    "shapes", [(5, 6, 1), (5, 3, 1), (2, 10, 4), (10, 20, 0.5), (1, 1, 1), (5, 2, 1), (5, 4, 2)]
)
def test_a_density_that_turns_to_noise_keeps_its_tail(shapes):
    exact = stats.ncf(*shapes, scale=1000)
    law, index = rk.from_scipy(exact), shapes[1] / 2
    assert law._tail_index() == index
    assert law.mean() == pytest.approx(exact.mean() if index > 1 else np.inf, rel=1e-9)
    assert law.variance() == pytest.approx(exact.var() if index > 2 else np.inf, rel=1e-7)


def test_the_tail_of_a_noncentral_f_law():
    """Given a Poisson count, it is a beta prime law."""
    counts, var = np.arange(60), stats.ncf(5, 6, 1).isf(0.01)
    means = 1.2 * (2.5 + counts) / 2 * stats.betaprime(3.5 + counts, 2).sf(var / 1.2)
    capital = rk.allocate(rk.from_scipy(stats.ncf(5, 6, 1)), rk.TVaR(0.99))
    assert capital.total == pytest.approx(100 * stats.poisson.pmf(counts, 0.5) @ means, rel=1e-7)


@pytest.mark.parametrize("scale", [1e-9, 3e6, 3e9])
def test_the_unit_does_not_move_the_tail_index(scale):
    assert rk.from_scipy(stats.loglaplace(2, scale=scale))._tail_index() == 2


@pytest.mark.parametrize(
    "exact",
    [
        stats.truncnorm(-50 / 11, np.inf, loc=50, scale=11),
        stats.truncnorm(-1 / 49, np.inf, loc=1, scale=49),
        stats.truncnorm(-7 / 25, 3, loc=7, scale=25),
        stats.pearson3(1, loc=3),
        stats.norm(100, 5),
        stats.poisson(3, loc=0.1),
        stats.binom(40, 0.5, 0.7),
        stats.zipf(4.5, loc=0.3),
        stats.rv_discrete(values=([-1, 2.5], [0.5, 0.5]))(loc=1.1),
    ],
)
def test_laws_that_only_seem_unfit(exact):
    law = rk.from_scipy(exact)
    np.testing.assert_allclose([law.mean(), law.variance()], [exact.mean(), exact.var()], 1e-7)


def gamma(shape):
    return stats.make_distribution(stats.gamma)(a=shape)


@newer
@pytest.mark.parametrize(
    ("build", "same"),
    [
        (lambda: stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
        (lambda: stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
        (lambda: 1000 * gamma(2.5) + 5, stats.gamma(2.5, 5, 1000)),
        (lambda: stats.exp(stats.Normal(mu=0, sigma=2)), stats.lognorm(2)),
        (lambda: stats.truncate(stats.Normal(), lb=0), stats.halfnorm()),
        (lambda: stats.Mixture([stats.Uniform(a=k, b=k + 1) for k in (0, 1)]), stats.uniform(0, 2)),
    ],
)
def test_random_variables(build, same):
    law, x = rk.from_scipy(build()), same.ppf([0.1, 0.5, 0.999])
    np.testing.assert_allclose([*law.sf(x), law.mean()], [*same.sf(x), same.mean()], rtol=1e-9)


@slow
@pytest.mark.parametrize("exact", [stats.ncf(5, 3, 1), stats.cosine(np.pi)])
def test_pieces_of_a_noisy_density(exact):
    x = exact.ppf([1e-3, 0.5, 0.999])
    assert_pieces_match(piece_report(rk.from_scipy(exact), x), exact.cdf(x))


@pytest.mark.parametrize(
    ("exact", "message"),
    [
        (stats.uniform(-1e-6, 1), "never negative"),
        (stats.poisson(3, loc=-0.1), "never negative"),
        (stats.gamma([1, 2]), "one valid number"),
        (stats.poisson(-1), "one valid number"),
        (stats.lognorm(12), "mean or variance rests on"),
        (stats.multivariate_normal(), "frozen"),
    ],
)
def test_refusals(exact, message):
    with pytest.raises(ValueError, match=message):
        rk.from_scipy(exact)


def test_a_class_of_ones_own_is_not_saved_as_scipys(tmp_path):
    class Mine(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    with pytest.raises(ValueError, match="named families"):
        rk.save(rk.from_scipy(Mine(a=0, b=1, name="uniform")), tmp_path / "law.toml")
