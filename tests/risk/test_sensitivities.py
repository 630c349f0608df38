"""The derivatives' own error."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxrisk as rk


def _lognormal_slopes(sigma, level):
    """Of the VaR of a lognormal of median 1, in mu, sigma and the level."""
    score = special.ndtri(level)
    return np.exp(sigma * score) * np.array(
        [1, score, sigma * np.sqrt(2 * np.pi * np.exp(score**2))]
    )


def test_each_derivative_lies_within_its_error():
    slopes = rk.sensitivities(rk.Lognormal(0, 1.5), rk.VaR(0.999))
    assert slopes.ok and slopes.method == "lattice"
    gaps = np.abs(slopes.derivative - _lognormal_slopes(1.5, 0.999))
    assert np.all(gaps <= slopes.derivative_error)
    assert np.all(slopes.derivative_error <= 1e-6 * np.abs(slopes.derivative))


def test_derivatives_on_a_coarse_lattice_are_not_ok_although_the_capital_is():
    book = rk.Portfolio([rk.Lognormal(0, 0.3), rk.Gamma(3.5, scale=0.1)])
    with pytest.warns(rk.AccuracyWarning, match="derivatives have not converged"):
        slopes = rk.sensitivities(book, rk.VaR(0.99), lattice=128, rtol=1e-5)
    assert not slopes.ok and "NOT ok" in repr(slopes)
    wanted = rk.sensitivities(book, rk.VaR(0.99), rtol=1e-5)
    assert np.abs(slopes.by_line_elasticity - wanted.by_line_elasticity)[:-1].max() < slopes.error


def test_it_is_not_ok_beside_nan():
    with pytest.warns(rk.AccuracyWarning, match="capital is infinite"):
        slopes = rk.sensitivities(rk.Pareto(0.9, 1), rk.Mean())
    assert np.isnan(slopes.derivative).all() and not slopes.ok and slopes.error == np.inf
    assert "infinite" in slopes.note


@pytest.mark.slow
def test_the_error_is_there_under_jit():
    slopes = jax.jit(lambda law: rk.sensitivities(law, rk.VaR(0.99), rtol=1e-4, by_line=False))(
        rk.Lognormal(0, 1)
    )
    assert slopes.ok
    assert np.all(np.abs(slopes.derivative - _lognormal_slopes(1, 0.99)) <= slopes.derivative_error)
