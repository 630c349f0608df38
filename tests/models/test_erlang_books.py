"""Books of mixed Erlang and mixed gamma claims, on both lattices."""

import numpy as np
import pytest
from books import PAPERS
from factor_examples import assert_gradient, assert_matches_draws
from scipy import optimize, special, stats

import jaxrisk as rk


def shocked(rates, shock, claims):
    return rk.MultiCompound(rk.CommonShock(rk.Poisson(shock), rk.Poisson(rates - shock)), claims)


def cossette_figures(model):
    capital = rk.allocate(model, rk.TVaR(0.995), rtol=1e-10)
    var = rk.allocate(model, rk.VaR(0.995), rtol=1e-10).total
    return [var, capital.total, *np.asarray(capital.by_line)[[0, -1]]]


@pytest.mark.parametrize(
    "lines",
    [10, pytest.param(100, marks=pytest.mark.slow), pytest.param(500, marks=pytest.mark.slow)],
)
def test_cossette_table_5(lines):
    claims = rk.Gamma(np.repeat([2.0, 1.0], lines), rate=0.001)
    for row in PAPERS["cossette_table_5"]["rows"]:
        if row["lines_per_group"] == lines:
            model = shocked(np.repeat([0.003, 0.004], lines), row["shock_rate"], claims)
            np.testing.assert_allclose(cossette_figures(model), row["recomputed"], 1e-9)


def test_cossette_table_7():
    claims = rk.MixedErlang(np.repeat([[0.7, 0.2, 0.1], [0.1, 0.4, 0.5]], 5, axis=0), 0.1)
    for row in PAPERS["cossette_table_7"]["rows"]:
        model = shocked(np.repeat([0.1, 0.2], 5), row["shock_rate"], claims)
        np.testing.assert_allclose(cossette_figures(model), row["recomputed"], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [(0.5, 0.25), (0.05, 7.3)])
def test_gamma_claims_of_a_common_scale(shapes):
    """Cossette's Proposition 6: given the counts, the total is gamma."""
    counts = np.stack(np.meshgrid(np.arange(60), np.arange(200), indexing="ij")).reshape(2, -1)[
        :, 1:
    ]
    chances = stats.poisson.pmf(counts[0], 4) * stats.nbinom.pmf(counts[1], 4, 0.5)
    parts = counts * np.array(shapes)[:, None]
    at = optimize.brentq(
        lambda x: chances @ special.gammaincc(parts.sum(axis=0), x) - 0.005, 1, 1e4, xtol=1e-13
    )
    wanted = 10 * parts @ (chances * special.gammaincc(parts.sum(axis=0) + 1, at)) / 0.005
    laws = rk.Poisson(4), rk.NegativeBinomial(4, 1)
    book = rk.Portfolio(
        [rk.Compound(n, rk.Gamma(a, rate=0.1)) for n, a in zip(laws, shapes, strict=True)]
    )
    np.testing.assert_allclose(rk.allocate(book, rk.TVaR(0.995), rtol=1e-10).by_line, wanted, 1e-9)


def random_margins(random):
    masses = random.dirichlet(np.ones(5), 3)
    return rk.MixedErlang(masses[:, 1:], random.uniform(0.3, 2, 3), zero=masses[:, 0])


def random_sarmanov(random, kernel=None):
    terms = [(0, 1), (1, 2), (0, 1, 2)]
    return rk.Sarmanov(random_margins(random), random.uniform(-0.33, 0.33, 3), kernel, terms=terms)


def random_mixed_gamma(random, whole=True):
    shapes = random.integers(1, 12, (4, 3)) if whole else random.uniform(0.3, 12, (4, 3))
    weights, zero = random.dirichlet(np.full(4, 3)), random.uniform(0.05, 0.4, 3)
    return rk.MixedGamma(shapes, random.uniform(0.5, 3, 3), weights, zero=zero)


FAMILIES = {
    "sarmanov": random_sarmanov,
    "fgm": lambda random: random_sarmanov(random, rk.FGMKernel()),
    "mixed gamma": random_mixed_gamma,
    "common shock": lambda random: shocked(random.uniform(1, 4, 3), 0.5, random_margins(random)),
}


@pytest.mark.parametrize(
    "family",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "mixed gamma")) for name in FAMILIES],
)
def test_the_two_lattices_and_the_draws_agree(family):
    random = np.random.default_rng(0)
    for _ in range(12):
        model, measure = FAMILIES[family](random), rk.TVaR(1 - 10 ** random.uniform(-4, -0.5))
        exact, money = (
            rk.allocate(model, measure),
            rk.allocate(model, measure, lattice=2048, rtol=1e-5),
        )
        # Only the Erlang lattice is this accurate when asked for 1e-6.
        assert exact.error < 1e-9
        np.testing.assert_allclose(money.by_line, exact.by_line, float(exact.error + money.error))
    var = float(rk.allocate(model, rk.VaR(0.9)).total)
    assert_matches_draws(model, var, np.asarray(rk.allocate(model, rk.TVaR(0.9)).by_line))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sarmanov", "fgm", "mixed gamma", "fractional shapes"])
def test_gradients(family):
    """Whole shapes put a mixed gamma on the Erlang lattice, and a step in a shape takes it off."""
    random = np.random.default_rng(1)
    model = FAMILIES.get(family, lambda random: random_mixed_gamma(random, whole=False))(random)

    def value(model):
        return rk.allocate(model, rk.TVaR(0.99), rtol=1e-9).by_line @ np.array([1.0, -2.0, 3.0])

    assert_gradient(value, model, step=9e-5)
