"""Loan books, against binomial sums and lists of every set of defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from trust_cases.convolution import clayton_nodes, defaults, normal_nodes
from trust_cases.correlation import every_default

import jaxrisk as rk

EXPOSURES, COUNTS = np.array([40, 1, 2, 7]), np.array([1, 12, 9, 3])
CHANCES, LOADINGS = np.array([0.004, 0.05, 0.02, 0.01]), np.array([0.5, 0.3, 0.45, 0.2])
TWO = np.column_stack([LOADINGS, [0.1, 0.4, -0.3, 0.5]])


def loans(exposures=EXPOSURES, chances=CHANCES, counts=COUNTS):
    return rk.Scaled(rk.Binomial(1, chances.repeat(counts)), exposures.repeat(counts))


def book(exposures=EXPOSURES, chances=CHANCES, loadings=LOADINGS):
    return rk.CopulaPortfolio(
        rk.GaussianCopula(loadings=loadings.repeat(COUNTS)), loans(exposures, chances)
    )


def law(chances=CHANCES, loadings=LOADINGS):
    return defaults(EXPOSURES, chances, COUNTS, normal_nodes(loadings))


def check(capital, parts, rtol=1e-6, counts=COUNTS):
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, parts.repeat(counts), rtol=rtol, atol=1e-10)


@pytest.mark.parametrize(
    "form",
    [
        lambda e, p: rk.Scaled(rk.Binomial(1, p), e),
        lambda e, p: rk.Compound(rk.Binomial(1, p), rk.Constant(e)),
        lambda e, p: rk.Discrete(np.outer(e, [1, 0]), [p, 1 - p]),
        lambda e, p: [rk.Discrete([0, x], [1 - p, p]) for x in e],
    ],
)
def test_a_thousand_small_loans_and_a_large_one(form):
    exposures, counts = np.array([1, 100]), np.array([1000, 1])
    reference = defaults(
        exposures, np.full(2, 0.0033), counts, normal_nodes([0.2**0.5] * 2, None, 0.04)
    )
    model = rk.CopulaPortfolio(
        rk.GaussianCopula(correlation=0.2), form(exposures.repeat(counts), 0.0033)
    )
    check(rk.allocate(model, rk.TVaR(0.999)), reference.tail(0.999)[1], counts=counts)
    assert rk.allocate(model, rk.VaR(0.999)).total == 118


def test_other_measures():
    reference, amounts = law(), np.arange(len(law().masses))
    point = reference.tail(0.99)[0]
    chance, means = reference.above(point)
    check(rk.allocate(book(), rk.VaR(0.99)), reference.parts[:, point] / reference.masses[point])
    check(rk.allocate(book(), rk.CTE(0.99)), means)
    cross = reference.parts[:, point + 1 :] @ amounts[point + 1 :] / chance
    check(rk.allocate(book(), rk.TailVariance(0.99)), cross - means * (means @ COUNTS))
    wang = reference.distorted(lambda s: special.ndtr(special.ndtri(s) + 0.5))
    check(rk.allocate(book(), rk.Wang(0.5)), wang)
    covariances = reference.parts @ (amounts - reference.masses @ amounts)
    check(rk.allocate(book(), rk.StandardDeviation()), covariances / np.sqrt(covariances @ COUNTS))
    np.testing.assert_allclose(
        rk.aggregate(book()).pmf([0, 3, 40]), reference.masses[[0, 3, 40]], 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "nodes"),
    [
        (
            lambda: rk.GaussianCopula(loadings=TWO.repeat(COUNTS, 0)),
            lambda: normal_nodes(TWO, None, 0.4),
        ),
        (
            # A third factor that only turns the other two.
            lambda: rk.GaussianCopula(loadings=TWO.repeat(COUNTS, 0) @ [[0.6, 0, 0.8], [0, 1, 0]]),
            lambda: normal_nodes(TWO, None, 0.4),
        ),
        (
            lambda: rk.StudentCopula(5, loadings=LOADINGS.repeat(COUNTS)),
            lambda: normal_nodes(LOADINGS, 5),
        ),
        (lambda: rk.ClaytonCopula(0.7), lambda: clayton_nodes(0.7)),
    ],
)
def test_other_copulas(copula, nodes):
    parts = defaults(EXPOSURES, CHANCES, COUNTS, nodes()).tail(0.995)[1]
    check(
        rk.allocate(rk.CopulaPortfolio(copula(), loans()), rk.TVaR(0.995), rtol=1e-4), parts, 1e-4
    )


def test_thousands_of_different_obligors_enter_by_their_cumulants():
    exposures, counts = np.array([150, 1, 2, 3]), np.array([2, 1500, 900, 400])
    apart = 1 + 1e-12 * np.random.default_rng(0).random(counts.sum())
    lines = rk.Scaled(rk.Binomial(1, CHANCES.repeat(counts) * apart), exposures.repeat(counts))
    model = rk.CopulaPortfolio(rk.GaussianCopula(loadings=LOADINGS.repeat(counts)), lines)
    reference = defaults(exposures, CHANCES, counts, normal_nodes(LOADINGS, None, 0.02))
    check(rk.allocate(model, rk.TVaR(0.999), rtol=1e-3), reference.tail(0.999)[1], 2e-5, counts)
    dual = reference.distorted(lambda s: 1 - (1 - s) ** 4)
    check(rk.allocate(model, rk.DualPower(4), rtol=1e-3), dual, 1e-3, counts)


@pytest.mark.slow
def test_few_loans_without_a_common_unit():
    random = np.random.default_rng(2)
    exposures, chances = random.lognormal(0, 0.7, 15), random.uniform(0.02, 0.2, 15)
    model = rk.CopulaPortfolio(
        rk.GaussianCopula(loadings=0.5), rk.Scaled(rk.Binomial(1, chances), exposures)
    )
    parts = every_default(exposures, chances, normal_nodes([0.5] * 15)).tail(0.99)[1]
    check(rk.allocate(model, rk.TVaR(0.99), rtol=5e-3), parts, 5e-3, 1)


@pytest.mark.slow
def test_the_many_defaults_of_a_bad_year_blur_the_stairs_of_a_usual_one():
    exposures, ones = np.arange(500, 1500, 7), np.ones(143, int)
    model = rk.CopulaPortfolio(
        rk.GaussianCopula(loadings=0.5), rk.Scaled(rk.Binomial(1, 0.01), exposures)
    )
    parts = defaults(exposures, 0.01 * ones, ones, normal_nodes(0.5 * ones, None, 0.3)).tail(0.999)
    check(capital := rk.allocate(model, rk.TVaR(0.999), rtol=1e-4), parts[1], 1e-4, 1)
    assert capital._size == 1024


@pytest.mark.slow
def test_gradients_and_jit():
    def total(exposures, chances, loadings):
        return rk.allocate(book(exposures, chances, loadings), rk.TVaR(0.995)).total

    def exact(**changed):
        return law(**changed).tail(0.995)[1] @ COUNTS

    point, move = (jnp.asarray(EXPOSURES, float), CHANCES, LOADINGS), 1e-6 * np.eye(4)[2]
    slopes = jax.grad(total, (0, 1, 2))(*point)
    np.testing.assert_allclose(slopes[0], law().tail(0.995)[1] * COUNTS / EXPOSURES, rtol=1e-6)
    for slope, name, value in zip(slopes[1:], ("chances", "loadings"), point[1:], strict=True):
        wanted = (exact(**{name: value + move}) - exact(**{name: value - move})) / 2e-6
        np.testing.assert_allclose(slope[2], wanted, rtol=1e-4)
    check(jax.jit(lambda b: rk.allocate(b, rk.TVaR(0.995)))(book()), law().tail(0.995)[1])


def test_limits():
    copula = rk.GaussianCopula(correlation=0.2)
    with pytest.raises(ValueError, match="limit of 250,000"):
        rk.CopulaPortfolio(copula, rk.Binomial(1, np.full(250_001, 0.01)))
    with pytest.raises(ValueError, match="Only a loan book may"):
        rk.allocate(rk.CopulaPortfolio(copula, rk.Binomial(2, np.full(5000, 0.01))), rk.VaR(0.9))


def test_stand_alone_capital_and_a_tranche():
    alone = EXPOSURES * np.minimum(CHANCES / 0.015, 1)
    found = rk.diversification(book(), rk.TVaR(0.985))
    np.testing.assert_allclose(found.stand_alone, alone.repeat(COUNTS), rtol=1e-12)
    paid = np.clip(np.arange(len(law().masses)) - 10, 0, 20)
    cover = rk.Reinsured(book(), rk.Treaty(aggregate_deductible=10, aggregate_limit=20))
    check(rk.allocate(cover.ceded, rk.TVaR(0.9)), np.array([paid @ law().masses / 0.1]), counts=1)
