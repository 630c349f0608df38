"""The order of the method, and JAX's transformations of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from books import GammaSeries, close, gamma_lines

import jaxrisk as rk

EXACT, MODEL, LEVEL = GammaSeries(), gamma_lines(), 0.99
PARTS = EXACT.means_above(EXACT.quantile(LEVEL)) / (1 - LEVEL)


@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_convergence_is_of_fourth_order_and_finer_is_never_worse():
    found = [
        rk.allocate(MODEL, rk.TVaR(LEVEL), rtol=1e-11, lattice=n) for n in (512, 2048, 8192, 32768)
    ]
    errors = np.array([np.abs(capital.by_line / PARTS - 1).max() for capital in found])
    assert 3.6 < np.log(errors[0] / errors[1]) / np.log(4) < 4.6
    assert (errors[1:] < np.maximum(errors[:-1], 1e-11)).all() and errors[-1] < 1e-10
    assert (errors < 3 * np.array([capital.error for capital in found])).all()


def test_a_bad_member_of_a_batch_harms_no_other():
    def value(rate):
        return rk.allocate(gamma_lines(jnp.stack([rate, 5.0])), rk.TVaR(LEVEL))

    capital = jax.jit(jax.vmap(value))(jnp.array([3.0, -1.0, np.nan, 3.0]))
    assert capital.ok.tolist() == [True, False, False, True]
    assert np.isnan(capital.by_line[1:3]).all()
    close(capital.by_line[::3], [PARTS, PARTS])


def test_the_var_is_differentiated_implicitly():
    var = EXACT.quantile(LEVEL)
    slopes = rk.sensitivities(MODEL, rk.VaR(LEVEL))
    found = dict(zip(slopes.parameters, slopes.derivative, strict=True))
    up, down = (GammaSeries(shapes=(2.5, 0.7 + h)).quantile(LEVEL) for h in (1e-4, -1e-4))
    close(found["severity.shape[1]"], (up - down) / 2e-4, 1e-5)
    close(found["measure.level"], 1 / EXACT.pdf(var), 1e-5)
    close([3 * found[f"severity.scale[{k}]"] for k in (0, 1)], EXACT.means_at(var), 1e-5)


@pytest.mark.slow
def test_forward_mode_and_hessians():
    def exact(rates):
        law = GammaSeries(rates)
        return law.means_above(law.quantile(LEVEL)).sum() / (1 - LEVEL)

    def total(rates):
        return rk.allocate(gamma_lines(rates), rk.TVaR(LEVEL)).total

    at, steps = np.array([3.0, 5.0]), 0.01 * np.eye(2)
    curve = [
        [
            exact(at + a + b) - exact(at + a - b) - exact(at - a + b) + exact(at - a - b)
            for b in steps
        ]
        for a in steps
    ]
    close(
        jax.jacfwd(total)(at),
        [(exact(at + a / 50) - exact(at - a / 50)) / 4e-4 for a in steps],
        1e-6,
    )
    close(jax.hessian(total)(at), np.array(curve) / 4e-4, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [rk.Euler(), rk.Compositional(), rk.Haircut(0.9)])
def test_the_whole_range_under_jit_and_grad(rule):
    def parts(scale):
        return rk.allocate(gamma_lines(scale=scale), rk.Wang(0.5), rule, rtol=1e-5).by_line

    wanted = parts(3.0)
    close(jax.jit(parts)(3.0), wanted, 1e-5)
    close(3 * jax.jacrev(parts)(3.0), wanted, 1e-5)


@pytest.mark.slow
def test_a_var_on_a_limit_moves_with_the_limit():
    def var(limit):
        model = rk.Compound(rk.Poisson(0.1), rk.Layer(rk.Lognormal(13.5, 1.2), limit=limit))
        return rk.allocate(model, rk.VaR(0.995)).total

    close(jax.jit(jax.value_and_grad(var))(2e6), [2e6, 1])


@pytest.mark.slow
def test_many_lines_take_the_reverse_pass():
    rates = np.linspace(0.001, 0.01, 3000)
    shapes = np.where(np.arange(3000) < 1000, 2.5, 0.7)
    exact = GammaSeries((rates[:1000].sum(), rates[1000:].sum()))
    groups = exact.means_above(exact.quantile(LEVEL)) / (1 - LEVEL)
    capital = rk.allocate(rk.Compound(rk.Poisson(rates), rk.Gamma(shapes, scale=3)), rk.TVaR(LEVEL))
    close(capital.by_line[:1000], groups[0] * rates[:1000] / rates[:1000].sum())
    close(capital.by_line[1000:], groups[1] * rates[1000:] / rates[1000:].sum())
