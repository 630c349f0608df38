"""A mixture of one vector of laws, against the same laws in a list."""

import jax
import numpy as np
import pytest
from books import close

import jaxrisk as rk

WEIGHTS, X = np.array([0.5, 0.3, 0.2]), np.array([0.0, 0.7, 3.0, 5.0, 40.0])
FAMILIES = {
    "capped": (lambda x: rk.Layer(rk.Lognormal(1, 1), limit=x), [3.0, 3.0, 10.0]),
    "narrow": (lambda x: rk.Lognormal(x, 0.01), [0.0, 1.0, 4.0]),
    "singular": (lambda x: rk.Beta(0.5, 0.6, x), [2.0, 7.0, 20.0]),
    "apart": (lambda x: rk.Uniform(x, 8.0), [1.0, 1.0, 6.0]),
    "atoms": (rk.Constant, [1.0, 3.0, 7.0]),
}


def test_the_law_is_that_of_the_list():
    build, values = FAMILIES["capped"]
    vector, listed = rk.Mixture(build(values), WEIGHTS), rk.Mixture([*map(build, values)], WEIGHTS)
    for method in ("sf", "pdf", "pmf"):
        close(getattr(vector, method)(X), getattr(listed, method)(X), 1e-12)
    assert rk.Mixture([build(values)], WEIGHTS).sf(1.0) == vector.sf(1.0)


def test_a_long_list_is_regrouped():
    scales, weights = np.arange(1.0, 301), np.full(301, 1 / 301)
    claim = rk.Mixture([rk.Constant(7.0), *map(rk.Exponential, scales)], weights)
    close(claim.mean(), (scales.sum() + 7) / 301, 1e-12)
    x = np.linspace(7, 900, 2000)
    close(claim.sf(x), np.exp(-x[:, None] / scales).sum(axis=1) / 301, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (rk.Exponential([1, 2]), [1.0]), "2 components"),
        (lambda: (rk.Exponential(np.ones(10_001)), np.ones(10_001) / 10_001), "limit of 10,000"),
        (lambda: (rk.Exponential([1, 2]), [50, 50]), "write 0.5"),
        (lambda: ([rk.Constant(1.0)] * 65 + [3], np.ones(66) / 66), r"components\[65\]"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rk.Mixture(*arguments())


@pytest.mark.slow
@pytest.mark.parametrize(("build", "values"), FAMILIES.values(), ids=FAMILIES)
def test_capital_and_its_gradient_are_those_of_the_list(build, values):
    def capital(claim):
        return rk.allocate(rk.Compound(rk.Poisson(4), claim), rk.TVaR(0.9), rtol=1e-6).total

    def listed(values):
        return capital(rk.Mixture([*map(build, values)], WEIGHTS))

    values = np.array(values)
    found, slopes = jax.value_and_grad(lambda x: capital(rk.Mixture(build(x), WEIGHTS)))(values)
    close(found, listed(values), 2e-6)
    if build is not rk.Constant:
        close(slopes, jax.grad(listed)(values), 1e-3)
