"""Copulas between whole lines, against integrals of the copulas' own formulas."""

from typing import Any, NamedTuple

import copula_formulas as formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxrisk as rk

TAIL = rk.TVaR(0.9)
FURMAN = np.array([[1, 0.5, 0.25], [0.5, 1, -0.5], [0.25, -0.5, 1]])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def tanh_sinh(cuts, step=1 / 32):
    """Nodes and weights between each two cuts."""
    t = np.arange(-3.1, 3.1, step)
    shares = special.expit(np.pi * np.sinh(t))
    weights = step * np.pi * np.cosh(t) * shares * special.expit(-np.pi * np.sinh(t))
    cuts = np.unique(cuts)
    return (cuts[:-1, None] + np.outer(np.diff(cuts), shares)).ravel(), np.outer(
        np.diff(cuts), weights
    ).ravel()


class Margin(NamedTuple):
    cdf: Any
    quantile: Any
    corners: tuple = (0.0,)


def plain(law):
    return Margin(law.cdf, law.ppf, tuple(x for x in law.support() if np.isfinite(x)))


def layered(law, attachment, limit):
    return Margin(
        lambda x: np.where(x < 0, 0, np.where(x < limit, law.cdf(x + attachment), 1)),
        lambda u: np.clip(law.ppf(u) - attachment, 0, limit),
        (0.0, limit),
    )


def poisson_exponential(rate, scale):
    counts = np.arange(1, 200)

    def cdf(x):
        gammas = special.gammainc(counts, np.maximum(x, 0)[..., None] / scale)
        return np.where(x < 0, 0, np.exp(-rate) + gammas @ stats.poisson.pmf(counts, rate))

    def quantile(u):
        low, high = np.zeros_like(u), np.full_like(u, 150 * scale)
        for _ in range(50):
            short = cdf(middle := (low + high) / 2) < u
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return low

    return Margin(cdf, quantile)


def means_above(given, margins, threshold):
    """`E[X_k | S > threshold]` for two lines under an exchangeable copula."""
    means = []
    for own, other in (margins, margins[::-1]):
        corners = np.array([*own.corners, *(threshold - np.array(other.corners))])
        u, weights = tanh_sinh([0, 1, *own.cdf(corners), *own.cdf(corners - 1e-12)])
        u = np.clip(u, 1e-16, 1 - 1e-16)
        x = own.quantile(u)
        v = other.cdf(threshold - x)
        passes = np.where(v > 0, np.where(v < 1, 1 - given(u, np.clip(v, 1e-16, 1 - 1e-16)), 0), 1)
        means.append((weights * passes) @ x / (weights @ passes))
    return np.array(means)


def check(book, given, margins, threshold, rtol):
    capital = rk.allocate(book, rk.CTE(threshold=threshold), rtol=rtol)
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, means_above(given, margins, threshold), rtol=rtol)


def layers(copula, limit=4.0):
    claims = rk.Layer(rk.Exponential([2, 3]), attachment=[1, 0], limit=jnp.array([limit, np.inf]))
    return rk.CopulaPortfolio(copula, claims)


def layer_margins(limit=4.0):
    return layered(stats.expon(scale=2), 1, limit), plain(stats.expon(scale=3))


COPULAS = [
    (lambda x: rk.GaussianCopula(correlation=x), formulas.gaussian_given, (0.5, -0.6, 0.9, 0.0)),
    slow(rk.ClaytonCopula, lambda x: formulas.given_of(formulas.clayton(x)), (2.0, 0.2)),
    slow(rk.GumbelCopula, lambda x: formulas.given_of(formulas.gumbel(x)), (1.8, 1.05)),
    slow(rk.FrankCopula, lambda x: formulas.given_of(formulas.frank(x)), (5.0, -4.0)),
    slow(rk.FGMCopula, lambda x: formulas.given_of(formulas.fgm(x)), (0.7, -1.0)),
    slow(
        lambda x: rk.StudentCopula(4, correlation=x), lambda x: formulas.student_given(4, x), (0.4,)
    ),
]


@pytest.mark.parametrize(("family", "given", "values"), COPULAS)
def test_margins_with_atoms_match_an_integral_of_the_copula(family, given, values):
    for value in values:
        check(layers(family(value)), given(value), layer_margins(), 11.0, rtol=1e-5)


@pytest.mark.slow
def test_a_bounded_margin_matches_an_integral_of_the_copula():
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.8), rk.Uniform([0, 1], [3, 2]))
    margins = plain(stats.uniform(0, 3)), plain(stats.uniform(1, 1))
    check(book, formulas.gaussian_given(0.8), margins, 4.5, rtol=1e-5)


def compounds(rho=0.5, rate=0.7):
    lines = {
        "rare": rk.Compound(rk.Poisson(rate), rk.Exponential(8)),
        "common": rk.Compound(rk.Poisson(20), rk.Exponential(1)),
    }
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=rho), lines)


def compound_margins(rate=0.7):
    return poisson_exponential(rate, 8), poisson_exponential(20, 1)


@pytest.mark.slow
def test_compound_margins_match_an_integral_of_the_copula():
    for rho in (0.5, -0.4):
        check(compounds(rho), formulas.gaussian_given(rho), compound_margins(), 70.0, rtol=1e-6)


@pytest.mark.slow
def test_compound_margins_keep_their_atoms_at_limits():
    claims = rk.Layer(rk.Exponential([2, 3]), attachment=[1, 0], limit=[4, 9])
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), rk.Compound(rk.Fixed(1), claims))
    margins = layer_margins()[0], layered(stats.expon(scale=3), 0, 9)
    check(book, formulas.gaussian_given(0.5), margins, 10.5, rtol=1e-4)


@pytest.mark.slow
def test_gradients_through_compound_margins_match_central_differences():
    def exact(rho, rate):
        return means_above(formulas.gaussian_given(rho), compound_margins(rate), 70.0).sum()

    slopes = jax.grad(lambda book: rk.allocate(book, rk.CTE(threshold=70.0)).total)(compounds())
    step = 1e-3
    np.testing.assert_allclose(
        [slopes.copula.correlation, slopes["rare"].count.rate],
        [
            (exact(0.5 + step, 0.7) - exact(0.5 - step, 0.7)) / (2 * step),
            (exact(0.5, 0.7 + step) - exact(0.5, 0.7 - step)) / (2 * step),
        ],
        rtol=1e-5,
    )


@pytest.mark.slow
def test_gradients_at_atoms_match_central_differences():
    def exact(rho, limit):
        return means_above(formulas.gaussian_given(rho), layer_margins(limit), 11.0)[0]

    def first_line(rho, limit):
        book = layers(rk.GaussianCopula(correlation=rho), limit)
        return rk.allocate(book, rk.CTE(threshold=11.0), rtol=1e-5).by_line[0]

    step = 1e-4
    expected = [
        (exact(0.5 + step, 4) - exact(0.5 - step, 4)) / (2 * step),
        (exact(0.5, 4 + step) - exact(0.5, 4 - step)) / (2 * step),
    ]
    np.testing.assert_allclose(jax.grad(first_line, (0, 1))(0.5, 4.0), expected, rtol=1e-5)


def furman_tail(threshold):
    """`P(S > s)` and `E[X_k; S > s]`: the lognormal in closed form, given the other two scores."""
    z = np.arange(-9, 9, 0.01)
    first, third = np.meshgrid(z, z[::5], indexing="ij")
    pareto = stats.lomax(3, scale=200).isf(stats.norm.sf(z))[:, None]
    gamma = stats.gamma(2, scale=50).isf(stats.norm.sf(z[::5]))
    known = FURMAN[::2, ::2]
    weights = stats.multivariate_normal(cov=known).pdf(np.stack([first, third], -1)) * 0.01 * 0.05
    slopes = np.linalg.solve(known, FURMAN[1, ::2])
    mu = 4.1 + slopes[0] * first + slopes[1] * third
    sigma = np.sqrt(1 - slopes @ FURMAN[1, ::2])
    score = (mu - np.log(np.maximum(threshold - pareto - gamma, 1e-300))) / sigma
    mass = weights * special.ndtr(score)
    lognormal = weights * np.exp(mu + sigma**2 / 2) * special.ndtr(score + sigma)
    return mass.sum(), np.array([(mass * pareto).sum(), lognormal.sum(), (mass * gamma).sum()])


@pytest.mark.slow
def test_furman_kye_and_su_section_5_2():
    lines = [rk.Pareto(3, 200), rk.Lognormal(4.1, 1), rk.Gamma(2, scale=50)]
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=FURMAN), lines)
    capital = rk.allocate(book, rk.TVaR(0.95), rtol=1e-4)
    var = optimize.brentq(lambda s: furman_tail(s)[0] - 0.05, 500, 1000, xtol=1e-6)
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, furman_tail(var)[1] / 0.05, rtol=1e-4)


@pytest.mark.slow
def test_many_factors_are_sampled_and_say_so():
    loadings = np.array([[0.4, 0.3, 0.2, 0.1], [0.3, -0.1, 0.4, 0.5]])
    book = layers(rk.GaussianCopula(loadings=loadings))
    capital = rk.allocate(book, rk.CTE(threshold=11.0), rtol=5e-3)
    given = formulas.gaussian_given(loadings[0] @ loadings[1])
    exact = means_above(given, layer_margins(), 11.0)
    assert capital.ok and "quasi-Monte Carlo" in capital.note
    assert capital.error > 1e-5
    np.testing.assert_allclose(capital.by_line, exact, rtol=float(capital.error))


def comonotone_tvar(margins, level):
    u, weights = tanh_sinh(
        [level, 1, *(max(m.cdf(np.array(m.corners[-1] - 1e-12)), level) for m in margins)]
    )
    return [weights @ m.quantile(np.minimum(u, 1 - 1e-16)) / (1 - level) for m in margins]


@pytest.mark.slow
def test_comonotone_layers_are_additive():
    for level in (0.2, 0.6, 0.995):
        capital = rk.allocate(layers(rk.ComonotoneCopula()), rk.TVaR(level))
        assert capital.ok
        np.testing.assert_allclose(capital.by_line, comonotone_tvar(layer_margins(), level), 1e-6)


@pytest.mark.slow
def test_comonotone_lines_share_their_atoms():
    claims = rk.Layer(rk.Exponential([2, 3]), attachment=[1, 0], limit=[4, 9])
    capital = rk.allocate(rk.CopulaPortfolio(rk.ComonotoneCopula(), claims), rk.VaR(0.99))
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, [4, 9], rtol=1e-9)


@pytest.mark.slow
def test_comonotone_heavy_tails_are_additive_or_infinite():
    def allocated(shapes, measure):
        book = rk.CopulaPortfolio(rk.ComonotoneCopula(), rk.Pareto(shapes, [1, 5]))
        return rk.allocate(book, measure).by_line

    def tvar(shape, scale):
        return scale * (0.01 ** (-1 / shape) * shape / (shape - 1) - 1)

    np.testing.assert_allclose(allocated([1.2, 3], rk.TVaR(0.99)), [tvar(1.2, 1), tvar(3, 5)], 1e-6)
    np.testing.assert_allclose(allocated([0.9, 3], rk.TVaR(0.99)), [np.inf, tvar(3, 5)], 1e-6)


@pytest.mark.slow
def test_comonotone_gradients_are_those_of_the_margins():
    def total(limit):
        return rk.allocate(layers(rk.ComonotoneCopula(), limit), rk.TVaR(0.6)).total

    np.testing.assert_allclose(jax.grad(total)(4.0), np.exp(-2.5) / 0.4, rtol=1e-5)


@pytest.mark.slow
def test_comonotone_compound_lines_are_additive():
    book = rk.CopulaPortfolio(rk.ComonotoneCopula(), compounds().lines)
    capital = rk.allocate(book, rk.TVaR(0.99), rtol=1e-5)
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, comonotone_tvar(compound_margins(), 0.99), 1e-5)


@pytest.mark.parametrize(
    ("book", "margins", "threshold"),
    [
        (lambda: layers(rk.GaussianCopula(correlation=0.5)), layer_margins(), 11.0),
        slow(compounds, compound_margins(), 50.0),
    ],
)
def test_draws_agree_with_the_law(book, margins, threshold):
    draws = np.asarray(book().sample(jax.random.key(5), 200_000))
    tail = draws[draws.sum(axis=1) > threshold]
    exact = means_above(formulas.gaussian_given(0.5), margins, threshold)
    assert np.all(np.abs(tail.mean(axis=0) - exact) < 4 * tail.std(axis=0) / np.sqrt(len(tail)))


def test_members_are_found_by_name():
    book = compounds()
    assert book.names == ("rare", "common")
    assert isinstance(book["rare"], rk.Compound) and book["rare"].count.rate == 0.7


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: layers(rk.GaussianCopula(correlation=FURMAN)), "joins 3 lines, but is given 2"),
        (lambda: rk.allocate(rk.Total(layers(rk.GaussianCopula(correlation=1))), TAIL), "singular"),
        (lambda: layers(0.5), "must be a copula"),
        (lambda: rk.CopulaPortfolio(rk.FrankCopula(-1), rk.Exponential([1, 2, 3])), "only two"),
        (lambda: rk.CopulaPortfolio(rk.FrankCopula(1), rk.Exponential(np.ones(5000))), "limit"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
