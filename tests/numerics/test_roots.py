"""Roots and their implicit derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.numerics.roots import bisect, find_root, implicit_root, least_float


def log_by_newton(a):
    return find_root(lambda x: jnp.exp(x) - a, 0.0)


def log_by_bisection(a, largest_move=None):
    root = bisect(lambda x: jnp.exp(x) < a, -5.0, 5.0)
    return implicit_root(lambda x: jnp.exp(x) - a, root, largest_move=largest_move)


@pytest.mark.parametrize(
    "log", [log_by_newton, log_by_bisection, lambda a: log_by_bisection(a, 1e-3)]
)
def test_a_root_has_three_right_derivatives(log):
    for right in (np.log(2), 1 / 2, -1 / 4, 2 / 8):
        assert log(2.0) == pytest.approx(right, rel=1e-12)
        log = jax.grad(log)


def test_newton_is_held_to_its_bracket_and_its_limits():
    centres = jnp.array([-300.0, 0.3, 40.0, 2e3])
    roots = find_root(lambda x: jnp.arctan(x - centres), jnp.zeros(4), most=1e3)
    np.testing.assert_allclose(roots, [-300, 0.3, 40, 1e3], rtol=1e-12)


def test_the_least_float_is_exact_at_any_scale():
    targets = jnp.array([0.0, 1e-300, 1 / 3, 1e300])
    assert (least_float(lambda x: x < targets, (4,)) == targets).all()


def test_a_root_on_a_jump_stays_there():
    def root(a):
        return implicit_root(lambda x: x + (x >= 1) - a, jnp.array(1.0), largest_move=1e-3)

    assert jax.value_and_grad(root)(1.5) == (1.0, 0.0)


def test_a_quantile_keeps_its_derivative_in_a_scan_that_has_been_differentiated():
    def total(scale, weight):
        def add(so_far, level):
            return so_far + weight * rk.Gamma(2.0, scale=scale).quantile(level), None

        return jax.lax.scan(add, 0.0, jnp.array([0.3, 0.9]))[0]

    crossed = jax.grad(jax.grad(total, 1))(3.0, 1.0)
    assert crossed == pytest.approx(float(total(1.0, 1.0)), rel=1e-12)
