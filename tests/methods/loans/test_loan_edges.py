"""Derivatives at the ends of a default chance's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk


def _capital(chance, copula, measure):
    loans = rk.Scaled(rk.Binomial(1, jnp.array([0.1, chance])), np.array([1.0, 60]))
    return rk.allocate(rk.CopulaPortfolio(copula, loans), measure, rtol=1e-3).total


@pytest.mark.parametrize(
    "copula",
    [
        rk.GaussianCopula(correlation=0.3),
        pytest.param(rk.StudentCopula(4, correlation=0.3), marks=pytest.mark.slow),
        pytest.param(rk.ClaytonCopula(2), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("chance", [0.0, 1e-30])
def test_a_loan_that_never_defaults_has_a_slope(copula, chance):
    """Its default replaces a loss of 1 in the tail by one of 60 or 61."""
    assert 59_000 <= jax.grad(_capital)(chance, copula, rk.TVaR(0.999)) <= 60_000


def test_a_loan_that_always_defaults_has_a_slope():
    """It first survives where the other loan does too, and below the tail."""
    copula = rk.GaussianCopula(correlation=0.3)
    assert jax.grad(_capital)(1.0, copula, rk.TVaR(0.05)) == pytest.approx(0, abs=1e-3)
    slope = jax.grad(_capital)(1.0, copula, rk.ProportionalHazard(1.0))
    assert slope == pytest.approx(60, rel=1e-4)
