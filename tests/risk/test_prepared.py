"""A prepared valuation: right on other models of its structure, and honest past its plan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from scipy import special, stats

import jaxrisk as rk
from jaxrisk.runtime.tiers import compiling

LEVEL = 0.99
TVAR = rk.TVaR(LEVEL)
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def without_compiling():
    with compiling("never"):
        yield


def tvar(mu, sigma, level=LEVEL):
    tail = jax.scipy.special.ndtr(sigma - special.ndtri(level))
    return jnp.exp(mu + sigma**2 / 2) * tail / (1 - level)


@pytest.fixture(scope="module")
def lognormal():
    return rk.prepare(rk.Lognormal(0, 0.8), TVAR)


@pytest.mark.newest
def test_it_follows_the_parameters(lognormal):
    for mu, sigma in [(0, 0.8), (20, 0.8), (-3, 0.5), (1, 1.1)]:
        found = lognormal(rk.Lognormal(mu, sigma))
        assert found.ok and found.method == "lattice"
        assert found.total == pytest.approx(float(tvar(mu, sigma)), rel=1e-6)
    slopes = jax.grad(lambda model: lognormal(model).total)(rk.Lognormal(1, 0.9))
    np.testing.assert_allclose(jax.tree.leaves(slopes), jax.grad(tvar, (0, 1))(1.0, 0.9), 1e-6)


@slow
def test_it_works_under_every_transformation(lognormal):
    def total(x):
        return lognormal(rk.Lognormal(*x)).total

    x = np.array([[1.0, 0.9], [2.0, 0.6]])
    curvature = jax.hessian(lambda x: tvar(*x))(x[0])
    np.testing.assert_allclose(jax.hessian(total)(x[0]), curvature, rtol=1e-4)
    np.testing.assert_allclose(jax.vmap(total)(x), tvar(*x.T), rtol=1e-6)
    summed = jax.jit(lambda x: jax.lax.scan(lambda s, row: (s + total(row), None), 0.0, x)[0])
    wanted = jax.grad(lambda x: tvar(*x.T).sum())(x)
    np.testing.assert_allclose(jax.grad(summed)(x), wanted, rtol=1e-6)


def test_what_it_cannot_take_is_named(lognormal):
    for other in (rk.Gamma(2, scale=1), rk.Lognormal([0, 1], 1)):
        with pytest.raises(ValueError, match="another structure"):
            lognormal(other)
    with pytest.raises(ValueError, match="sigma must be positive"):
        lognormal(jax.tree.map(lambda x: x - 2, rk.Lognormal(0, 1)))
    with pytest.raises(ValueError, match="outside jit, grad and vmap"):
        jax.grad(lambda mu: rk.prepare(rk.Lognormal(mu, 1), TVAR))(0.0)


def test_it_can_be_made_inside_jit_from_known_values(lognormal):
    model = rk.Lognormal(0, 0.8)
    assert jax.eval_shape(lambda other: rk.prepare(model, TVAR)(other).total, model).shape == ()


def capped(limit, rate=2):
    return rk.Compound(rk.Poisson(rate), rk.Layer(rk.Exponential(1), limit=limit))


def test_a_model_that_outgrows_the_plan_says_so():
    """Claims at the limit are negligible when the plan is made, and then are nearly all."""
    capital = rk.prepare(capped(100), rk.VaR(LEVEL), rtol=1e-4)
    with pytest.warns(rk.AccuracyWarning, match=r"outgrown its plan\. Call rk\.prepare again"):
        assert not capital(capped(0.01)).ok


def equations(jaxpr):
    inner = (sum(map(equations, jaxprs_in_params(step.params))) for step in jaxpr.eqns)
    return sum(count or 1 for count in inner)


@slow
def test_only_the_plan_is_traced_and_it_lowers_for_a_gpu():
    model = capped(100)
    prepared, plain = (
        jax.jit(jax.value_and_grad(lambda model, value=value: value(model).total))
        for value in (rk.prepare(model, TVAR), lambda model: rk.allocate(model, TVAR))
    )
    counts = [equations(own.trace(model).jaxpr.jaxpr) for own in (prepared, plain)]
    assert counts[0] < 0.6 * counts[1]
    text = jax.export.export(prepared, platforms=["cuda"])(model).mlir_module()
    assert "callback" not in text and "lapack" not in text


@slow
def test_a_whole_shape_does_not_tie_the_plan():
    capital = rk.prepare(rk.Gamma(3, scale=1), rk.VaR(LEVEL))
    assert capital(rk.Gamma(3.3, scale=1)).total == pytest.approx(stats.gamma(3.3).ppf(LEVEL), 1e-6)


@slow
def test_levels_that_lie_far_apart_each_get_a_lattice():
    levels = np.array([0.1, 0.9, 1 - 1e-6])
    found = rk.prepare(rk.Lognormal(0, 2), rk.VaR(levels))(rk.Lognormal(1, 2))
    np.testing.assert_allclose(found.total, np.exp(1 + 2 * special.ndtri(levels)), rtol=1e-6)


def lines(x):
    return rk.Compound(rk.Poisson([3, 1]), rk.Lognormal(x * np.array([1, 0.5]), 0.7))


def years(x):
    return rk.YearTable(x * np.random.default_rng(0).gamma(2, size=(200, 2)))


def loans(x):
    book = rk.Compound(rk.Binomial(1, np.full(300, 0.01 * x)), rk.Constant(np.linspace(1, 2, 300)))
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.2), book)


def matrix(x):
    copula = rk.GaussianCopula(correlation=0.5 ** abs(np.arange(6) - np.arange(6)[:, None]))
    return rk.CopulaPortfolio(copula, rk.Lognormal(x * np.arange(6) / 5, 0.5))


def tower(x):
    layers = [rk.Treaty(attachment=a, limit=a, aggregate_limit=2 * a) for a in (4, 8)]
    return rk.Reinsured(lines(x), layers).net


CASES = {
    "distortion": (lambda x: rk.Lognormal(x, 0.5), rk.Wang(0.4), rk.Euler(), 1e-5),
    "moments": (lines, rk.StandardDeviation(), rk.Euler(), None),
    "stand-alone": (lines, TVAR, rk.Proportional(), 1e-4),
    "covariance": (lines, TVAR, rk.Covariance(), 1e-4),
    "atoms": (capped, TVAR, rk.Euler(), 1e-5),
    "discrete": (
        lambda x: rk.Compound(rk.Poisson(x), rk.Constant([1, 100])),
        TVAR,
        rk.Euler(),
        None,
    ),
    "signed": (lambda x: rk.Normal([x, 2], 1), TVAR, rk.Euler(), 1e-5),
    "stop loss": (
        lambda x: rk.Layer(rk.Total(capped(50, x)), attachment=2),
        TVAR,
        rk.Euler(),
        1e-4,
    ),
    "years": (years, TVAR, rk.Euler(), None),
    "loans": (loans, TVAR, rk.Euler(), 1e-3),
    "matrix": (matrix, TVAR, rk.Euler(), 1e-2),
    "tower": (tower, TVAR, rk.Euler(), 1e-2),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_every_method_and_rule_agrees_with_a_plain_call(name):
    build, measure, rule, rtol = CASES[name]
    found = rk.prepare(build(1.0), measure, rule, rtol=rtol)(build(1.1))
    wanted = rk.allocate(build(1.1), measure, rule, rtol=rtol)
    assert found.ok and found.names == wanted.names
    both = float(found.error + wanted.error) + 1e-11
    np.testing.assert_allclose(found.by_line, wanted.by_line, rtol=both)


@slow
def test_a_sampled_model_is_calibrated():
    """Normal lines under a Gaussian copula have a normal total."""
    copula = matrix(1.0).copula
    model = rk.CopulaPortfolio(copula, rk.Normal(np.full(6, 10.0), 1))
    spread = np.sum(0.5 ** abs(np.arange(6) - np.arange(6)[:, None])) ** 0.5
    measure = rk.calibrate(model, rk.TVaR, 60 + spread * stats.norm.pdf(2) / stats.norm.sf(2))
    assert 1 - measure.level == pytest.approx(stats.norm.sf(2), rel=0.05)
