"""Amounts below zero, against closed forms and lists of outcomes."""

import jax
import numpy as np
import pytest
from books import close
from scipy import stats

import jaxrisk as rk

MEANS, SDS = np.array([5.0, -30.0]), np.array([3.0, 4.0])
NORMALS = rk.Portfolio({"a": rk.Normal(5, 3), "b": rk.Normal(-30, 4)})


@pytest.mark.parametrize(
    ("measure", "deviations"),
    [
        (rk.Mean(), 0),
        (rk.VaR(0.01), stats.norm.ppf(0.01)),
        (rk.TVaR(0.99), stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01),
        (rk.CTE(threshold=-20), stats.norm.pdf(1) / stats.norm.sf(1)),
        (rk.ConstantCostOfCapital(0.25, 0.9), 0.2 * stats.norm.ppf(0.9)),
        (rk.Esscher(0.1), 0.5),
        pytest.param(rk.Wang(0.4), 0.4, marks=pytest.mark.slow),
    ],
)
def test_normal_lines(measure, deviations):
    found = rk.allocate(NORMALS, measure)
    close(found.by_line, MEANS + deviations * SDS**2 / 5, 1e-6)
    assert found.ok


def test_the_law_of_a_signed_total():
    law, exact, x = rk.aggregate(NORMALS), stats.norm(-25, 5), np.array([-35.0, -25, 0])
    close([law.sf(x), law.pdf(x)], [exact.sf(x), exact.pdf(x)], 1e-6)
    close([law.mean(), law.variance()], [-25, 25])
    close(law.cdf(-1000), 0, atol=1e-15)


def test_a_normal_law_alone():
    law, exact, x = rk.Normal(-2, 3), stats.norm(-2, 3), np.array([-np.inf, -20, 0, 25, np.inf])
    for name in ("cdf", "sf", "pdf"):
        close(getattr(law, name)(x), getattr(exact, name)(x), 1e-12, atol=1e-300)
    close(
        [law.quantile(0.1), law.moment(4), law.std()], [exact.ppf(0.1), exact.moment(4), 3], 1e-12
    )


def test_a_table_with_gains_is_exact():
    years = np.random.default_rng(0).normal(0, 10, (50, 3))
    table, worst = rk.YearTable(years), years[np.argsort(years.sum(axis=1))[-20:]]
    close(rk.allocate(table, rk.TVaR(0.6)).by_line, worst.mean(axis=0), 1e-12)
    threshold = np.sort(years.sum(axis=1))[-21]
    close(rk.tail_moments(table, above=threshold).covariance, np.cov(worst.T, bias=True), 1e-10)
    spread = np.cov(worst.T, bias=True).sum(axis=0)
    close(rk.allocate(table, rk.TailVariance(threshold=threshold)).by_line, spread, 1e-10)
    weights = np.diff(np.linspace(0, 1, 51) ** 0.5)
    close(rk.allocate(table, rk.ProportionalHazard(0.5)).total, -np.sort(-years.sum(1)) @ weights)


def test_discrete_lines_whose_total_is_zero_at_the_var():
    book = rk.Portfolio([rk.Discrete([-3, 1], [0.5, 0.5]), rk.Empirical([-1, 3, 4, -2])])
    found = rk.allocate(book, rk.VaR(0.5))
    assert found.total == 0 and found.ok
    close(found.by_line, [-1, 1], 1e-9)
    close(rk.aggregate(book).pmf([-5, -4, 0, 2]), [1 / 8, 1 / 8, 1 / 4, 0], atol=1e-12)
    close(book[1].pmf([-2, -1, 0]), [0.25, 0.25, 0])
    assert np.isnan(book[1].moment(0.5))


def test_a_shift_moves_its_own_line_and_has_a_gradient():
    def capital(by, rule=rk.Euler()):  # noqa: B008
        book = rk.Portfolio([rk.Shifted(rk.Gamma(2, scale=1), by), rk.Gamma(3, scale=1)])
        return rk.allocate(book, rk.VaR(0.9), rule)

    wanted = stats.gamma.ppf(0.9, 5) * np.array([0.4, 0.6]) - [10, 0]
    close(capital(-10.0).by_line, wanted)
    close(capital(-10.0, rk.Covariance()).by_line, wanted)
    close(jax.jacrev(lambda by: capital(by).by_line)(-10.0), [1, 0], atol=1e-9)
    with pytest.raises(ValueError, match="never below zero"):
        rk.allocate(
            rk.Shifted(rk.Gamma([2, 3], scale=1), [-1, 0]), rk.TVaR(0.9), rk.Compositional()
        )
    with pytest.warns(rk.AccuracyWarning, match="both signs"):
        assert np.isnan(capital(-10.0, rk.Proportional()).by_line).all()


@pytest.mark.slow
def test_signed_lines_under_jit_and_in_sensitivities():
    def capital(value, rule):
        return rk.allocate(
            rk.Portfolio([rk.Constant(value), rk.Exponential(1)]), rk.TVaR(0.9), rule
        )

    close(jax.jit(capital)(-5.0, rk.Euler()).total, np.log(10) - 4)
    assert not jax.jit(capital)(-5.0, rk.Compositional()).ok
    slopes = rk.sensitivities(NORMALS, rk.VaR(0.9), by_line=False).derivative
    close(slopes[:4], [1, 0.6 * stats.norm.ppf(0.9), 1, 0.8 * stats.norm.ppf(0.9)], 1e-5)


@pytest.mark.slow
def test_normal_lines_under_a_copula():
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), rk.Normal(MEANS, SDS))
    found = rk.allocate(book, rk.VaR(0.99), rtol=1e-4)
    close(found.by_line, MEANS + stats.norm.ppf(0.99) * (SDS**2 + 6) / 37**0.5, 1e-4)


def test_a_shift_upwards_is_a_claim_size():
    line = rk.Compound(rk.Fixed(3), rk.Shifted(rk.Exponential(1), 2))
    close(rk.allocate(line, rk.VaR(0.9), rtol=1e-5).total, 6 + stats.gamma.ppf(0.9, 3), 1e-5)


GAIN = rk.Discrete([-1, 2], [0.5, 0.5])


@pytest.mark.parametrize(
    "make",
    [
        lambda: rk.Compound(rk.Poisson(1), GAIN),
        lambda: rk.Compound(rk.Poisson(1), rk.Normal(5, 1)),
        lambda: rk.Compound(rk.Poisson(1), rk.Shifted(rk.Exponential(1), -1)),
        lambda: rk.Compound(rk.Poisson(1), rk.Portfolio([GAIN, rk.Exponential(1)])),
        lambda: rk.Compound(rk.Poisson(1), rk.YearTable([[1, -1]])),
        lambda: rk.MultiCompound(rk.CommonShock(rk.Poisson(1), rk.Poisson([1, 1])), GAIN),
        lambda: rk.Layer(GAIN, limit=1),
        lambda: rk.Mixture([GAIN, rk.Exponential(1)], [0.5, 0.5]),
        lambda: rk.Total(NORMALS),
        lambda: rk.Reinsured(NORMALS, rk.Treaty(attachment=1)),
        lambda: rk.Conditional(lambda t: rk.Normal(t, 1), rk.Exponential(1)),
        lambda: rk.joint(NORMALS).cdf([0, 0]),
        lambda: rk.allocate(NORMALS, rk.Weighted(lambda x: x)),
    ],
)
def test_where_a_gain_has_no_meaning_it_is_refused(make):
    with pytest.raises(ValueError, match="below zero"):
        make()
