"""Nested mixing variables, against Gauss-Jacobi quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxrisk as rk
from jaxrisk.numerics.condense import condensed

FREQUENCY, VULNERABILITY, LOSS = (1, 4, 12), (0.1, 0.3, 0.7), (1e4, 5e4, 4e5)


def nested(build, first, second):
    return rk.Conditional(lambda a: rk.Conditional(lambda b: build(a, b), second), first)


def shapes(low, mode, high):
    return 1 + 4 * (mode - low) / (high - low), 1 + 4 * (high - mode) / (high - low)


def gauss_jacobi(low, mode, high):
    a, b = shapes(low, mode, high)
    x, weights = special.roots_jacobi(150, b - 1, a - 1)
    return low + (high - low) * (x + 1) / 2, weights / weights.sum()


def test_condensing_keeps_three_moments_and_their_gradients():
    random = np.random.default_rng(0)
    points, weights = np.sort(random.lognormal(size=500)), random.dirichlet(np.ones(500))

    @jax.jit
    def moments(scale):
        nodes, masses = condensed(scale * points, jnp.asarray(weights), np.linspace(-6, 6, 20))
        return nodes ** np.arange(4)[:, None] @ masses

    right = points ** np.arange(4)[:, None] @ weights
    found, slopes = jax.jvp(moments, (1.0,), (1.0,))
    np.testing.assert_allclose(found, right, rtol=1e-10)
    np.testing.assert_allclose(slopes, np.arange(4) * right, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_the_product_of_three_pert_variables():
    (x, u), (y, v), (a, b) = gauss_jacobi(*FREQUENCY), gauss_jacobi(*VULNERABILITY), shapes(*LOSS)
    factors, weights, (low, _, high) = np.outer(x, y).ravel(), np.outer(u, v).ravel(), LOSS

    def above(amount, order):
        return special.betainc(
            b, a + order, np.clip((high - amount / factors) / (high - low), 0, 1)
        )

    var = optimize.brentq(lambda amount: weights @ above(amount, 0) - 0.01, 1, 1e8)
    tail = low * above(var, 0) + (high - low) * a / (a + b) * above(var, 1)
    model = nested(
        lambda f, v: rk.Scaled(rk.Pert(*LOSS), f * v), rk.Pert(*FREQUENCY), rk.Pert(*VULNERABILITY)
    )
    found = rk.allocate(model, rk.TVaR(0.99), rtol=1e-4)
    assert abs(found.total / (weights @ (factors * tail) / 0.01) - 1) <= found.error <= 1e-4


@pytest.mark.slow
def test_a_sum_of_log_means_has_the_lognormal_value_and_gradient():
    def capital(shift):
        first, second = rk.Normal(5 + shift, 0.3), rk.Normal(6, 0.4)
        model = nested(lambda a, b: rk.Lognormal(a + b - 11, 1.2), first, second)
        return rk.allocate(model, rk.TVaR(0.99), rtol=1e-3).total

    right = np.exp(1.3**2 / 2) * special.ndtr(1.3 - special.ndtri(0.99)) / 0.01
    np.testing.assert_allclose(jax.value_and_grad(capital)(0.0), [right, right], rtol=1e-5)


@pytest.mark.slow
def test_a_heavy_inner_variable_removes_the_mean():
    model = nested(lambda a, b: rk.Exponential(a * b), rk.Uniform(1, 2), rk.Pareto(0.9, 1))
    assert rk.allocate(model, rk.Mean()).total == np.inf


@pytest.mark.slow
def test_a_pert_that_both_variables_reshape_is_refused():
    law = rk.Uniform(1, 2)
    model = nested(lambda a, b: rk.Pert(a * b, 2 * a * b, 5 * a * b), law, law)
    with pytest.raises(ValueError, match=r"a Pert changes with 2 .* Scaled\(X, a \* b\)"):
        rk.allocate(model, rk.TVaR(0.99))
