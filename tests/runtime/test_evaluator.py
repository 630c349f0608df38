"""The NumPy evaluator against XLA, operation by operation and on whole valuations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from model_cases import models
from scipy import stats

import jaxrisk as rk
from jaxrisk.runtime.evaluator import NeedsCompiling, evaluate, translate
from jaxrisk.runtime.tiers import compiling

pytestmark = pytest.mark.newest

EDGES = np.array([-np.inf, -1e300, -2.5, -1.5, -0.5, 0, 1e-20, 0.5, 1, 2.5, 1e30, np.inf, np.nan])
RANDOM = np.random.default_rng(0)
TABLE, PLACES = RANDOM.normal(size=(5, 7)), np.array([3, -1, 9, 3, -20])
NEAR_ZERO = np.array([1e-12 + 3e-13j, -0.3 + 0.1j, 2 - 5j])


def halving(x):
    return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))


OPERATIONS = {
    "rounding": (lambda x: (jnp.round(x), lax.round(x), jnp.floor(x), jnp.sign(x)), EDGES),
    "to whole numbers": (lambda x: (x.astype(int), x.astype(np.int32), x.astype(bool)), EDGES),
    "extremes": (lambda x: (jnp.maximum(x, 1), jnp.clip(x, -1, 1), x.max(), x.argmax()), EDGES),
    "powers": (lambda x: (x**3, x**-2, abs(x) ** 0.3, x % 2, jnp.sqrt(x), jnp.log1p(x)), EDGES),
    "whole division": (lambda k: (k // 4, k % -4, lax.div(k, 4), lax.rem(k, 4)), PLACES),
    "special": (lambda x: (special.ndtr(x), special.gammaln(9 + x), special.erfc(x)), TABLE),
    "complex": (lambda z: (jnp.log1p(z), jnp.expm1(z), 1 / z, abs(z), jnp.log(z)), NEAR_ZERO),
    "sorting": (lambda x: (jnp.sort(x), jnp.argsort(-x), jnp.searchsorted(x[:-1], x)), EDGES),
    "ties": (lambda k: (lax.top_k(k, 3), jnp.argsort(k), k.argmin()), PLACES),
    "reading": (lambda k: (jnp.asarray(TABLE)[:, k], jnp.take(TABLE, k, axis=1)), PLACES),
    "writing": (lambda k: (jnp.ones(7).at[k].add(k), jnp.ones(7).at[k].max(k * 1.0)), PLACES),
    "slices": (jax.vmap(lambda k: lax.dynamic_slice(TABLE, (k, 2 * k), (2, 3))), PLACES),
    "updates": (jax.vmap(lambda k: lax.dynamic_update_slice(TABLE[0], TABLE[1, :3], (k,))), PLACES),
    "padding": (lambda x: lax.pad(x, 7.0, [(1, -2, 1), (-1, 2, 0)]), TABLE),
    "sums": (lambda x: (x.cumsum(1), lax.cummax(x, 0, True), x.prod(0), x @ x.T), TABLE),
    "long sums": (lambda x: lax.cumsum(x, 1, reverse=True), RANDOM.random((2, 1000))),
    "moving sums": (lambda x: lax.reduce_window(x, 0.0, lax.add, (1, 3), (1, 1), "SAME"), TABLE),
    "fourier": (lambda x: jnp.fft.irfft(jnp.fft.rfft(x, 8) ** 2), TABLE),
    "mapped loops": (jax.vmap(halving), abs(TABLE[0]) * 100),
    "scans": (lambda x: lax.scan(lambda s, r: (s + r, s * r), x[0], x, reverse=True), TABLE),
    "branches": (lambda k: lax.map(lambda i: lax.switch(i, [jnp.sin, jnp.cos], 1.0), k), PLACES),
    "no rule": (lambda x: jnp.linalg.cholesky(x @ x.T), TABLE),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_operations_mean_what_they_do_in_xla(name):
    function, x = OPERATIONS[name]
    found = evaluate(translate(jax.make_jaxpr(function)(x)), [x])[0]
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(x)), strict=True):
        assert np.asarray(ours).dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-13, strict=True)


def test_a_loop_that_runs_too_long_is_left_to_the_compiler():
    listing = translate(jax.make_jaxpr(halving)(1.0))
    with pytest.raises(NeedsCompiling):
        evaluate(listing, [np.inf], most_work=1000)


def test_a_root_with_constants_of_its_own():
    assert rk.Gamma(2.5, scale=3).quantile(0.9) == pytest.approx(stats.gamma.ppf(0.9, 2.5, 0, 3))


def test_random_keys_are_left_to_the_compiler():
    with pytest.raises(NeedsCompiling):
        translate(jax.make_jaxpr(lambda seed: jax.random.normal(jax.random.key(seed)))(1))


SLOW = ("splice", "discrete", "mixed erlang", "sarmanov", "compound", "factors", "net", "shocks")
KINDS = ["layer", *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


@pytest.mark.parametrize("name", KINDS)
def test_a_valuation_is_the_same_either_way(name):
    model, found = models()[name], []
    for policy in ("never", "always"):
        with compiling(policy):
            found.append(rk.allocate(model, rk.TVaR(0.99)))
    assert all(isinstance(capital.by_line, jax.Array) for capital in found)
    np.testing.assert_allclose(found[0].by_line, found[1].by_line, rtol=1e-9)
