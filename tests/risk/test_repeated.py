"""A valuation in a loop becomes one program, and must give what the stages give."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxrisk as rk
from jaxrisk.risk import repeated
from jaxrisk.runtime.tiers import compiling

pytestmark = pytest.mark.newest
LEVEL = 0.99


@pytest.fixture
def joined(monkeypatch):
    """For each call, whether the one program answered it."""
    seen, answer = [], repeated.Loop.answer

    def spy(self, leaves):
        seen.append((fields := answer(self, leaves)) is not None)
        return fields

    monkeypatch.setattr(repeated.Loop, "answer", spy)
    monkeypatch.setattr(repeated, "CALLS_BEFORE_PLANNING", 3)
    repeated._loop.cache_clear()
    with compiling("never"):
        yield seen
    repeated._loop.cache_clear()


def tvar(mu, sigma):
    return np.exp(mu + sigma**2 / 2) * special.ndtr(sigma - special.ndtri(LEVEL)) / (1 - LEVEL)


@pytest.mark.slow
def test_values_and_gradients_in_a_loop(joined):
    def total(mu):
        return rk.allocate(rk.Lognormal(mu, 0.8), rk.TVaR(LEVEL)).total

    found = [total(mu) for mu in (0.0, 1.0, 2.0, 3.0, 0.0)]
    assert joined == [False] * 3 + [True] * 2
    np.testing.assert_allclose(found[:4], tvar(np.arange(4), 0.8), rtol=1e-6)
    assert found[4] == pytest.approx(float(found[0]), rel=1e-11)
    for _ in range(4):
        assert jax.grad(total)(1.5) == pytest.approx(tvar(1.5, 0.8), rel=1e-6)
    assert joined[5:] == [False] * 3 + [True]
    assert jax.hessian(total)(1.5) == pytest.approx(tvar(1.5, 0.8), rel=1e-4)
    np.testing.assert_allclose(jax.vmap(total)(np.arange(2.0)), found[:2], rtol=1e-6)


def test_values_that_need_another_lattice_get_it(joined):
    """A whole shape has an exact Erlang lattice, and a bad one must still be refused."""
    measure = rk.VaR(LEVEL)
    found = [rk.allocate(rk.Gamma(a, scale=1), measure).total for a in (2.5, 3.5, 4.5, 5.5, 3)]
    assert joined == [False] * 3 + [True, False]
    assert found[4] == pytest.approx(special.gammaincinv(3, LEVEL), rel=1e-11)
    for sigma in (1, 1, 1):
        rk.allocate(model := rk.Lognormal(0, sigma), measure)
    with pytest.raises(ValueError, match="sigma must be positive"):
        rk.allocate(jax.tree.map(lambda x: x - 2, model), measure)
