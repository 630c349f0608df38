"""Every continuous family against scipy, through one compiled function a family."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claim_size_checks import assert_gradients, assert_pieces_match, piece_report
from scipy import integrate, stats

from jaxrisk.distributions.sizes.beta import Beta
from jaxrisk.distributions.sizes.burr import Burr
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma
from jaxrisk.distributions.sizes.inverse_gamma import InverseGamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.uniform import Uniform
from jaxrisk.distributions.sizes.weibull import Weibull

# name: (our law from a scale and shapes, scipy's at scale 1, the shapes to try)
FAMILIES = {
    "exponential": (Exponential, stats.expon, [()]),
    "gamma": (lambda s, a: Gamma(a, rate=1 / s), stats.gamma, [(2.5,), (1,), (0.2,), (400,)]),
    "lognormal": (lambda s, v: Lognormal(np.log(s), v), stats.lognorm, [(0.9,), (3,), (0.02,)]),
    "weibull": (lambda s, k: Weibull(k, s), stats.weibull_min, [(1.7,), (1,), (0.3,), (12,)]),
    "pareto": (lambda s, a: Pareto(a, s), stats.lomax, [(2.5,), (0.9,), (1,), (2,), (80,)]),
    "single": (lambda s, a: SingleParameterPareto(a, s), stats.pareto, [(3.5,), (1,), (1.1,)]),
    "gpd": (
        lambda s, xi: GeneralizedPareto(xi, s),
        stats.genpareto,
        [(0.3,), (0,), (1e-9,), (-0.02,), (-0.4,), (-1.5,), (1.2,)],
    ),
    "burr": (lambda s, g, a: Burr(a, s, g), stats.burr12, [(2, 1.5), (0.5, 3), (4, 0.2)]),
    "inverse_gaussian": (
        lambda s, m: InverseGaussian(m * s, s),
        stats.invgauss,
        [(0.7,), (0.01,), (30,)],
    ),
    "inverse_gamma": (
        lambda s, a: InverseGamma(a, s),
        stats.invgamma,
        [(3.5,), (0.5,), (1,), (2.2,), (90,)],
    ),
    "generalized_gamma": (
        lambda s, a, p: GeneralizedGamma(a, s, p),
        stats.gengamma,
        [(2, 0.6), (0.3, 4)],
    ),
    "beta": (lambda s, a, b: Beta(a, b, s), stats.beta, [(2, 3), (0.5, 0.6), (1, 1), (300, 90)]),
    "uniform": (
        lambda s, a: Uniform(a * s, (a + 1) * s),
        lambda a: stats.uniform(a, 1),
        [(2,), (0,)],
    ),
}
LOWER, UPPER = np.array([1e-30, 1e-6, 0.2, 0.5]), np.array([0.3, 1e-3, 1e-9, 1e-30])


def cases(quick):
    """Every family at every shape. Each family costs a compilation, so only some are quick."""
    marked = [
        pytest.param(name, shapes, marks=() if name in quick else pytest.mark.slow)
        for name, (*_, tried) in FAMILIES.items()
        for shapes in tried
    ]
    return pytest.mark.parametrize(("name", "shapes"), marked, ids=str)


every_case = cases(FAMILIES.keys() - {"beta", "generalized_gamma", "single"})


@jax.jit
def survey(law, x):
    return {
        "pdf": law._pdf(x),
        "tails": jnp.stack(law._tails(x)),
        "quantile": law._invert(jnp.append(LOWER, 1 - UPPER), jnp.append(1 - LOWER, UPPER)),
        "first": jnp.stack([law._moment_below(1, x), law._moment_above(1, x)]),
        "second": jnp.stack([law._moment_below(2, x), law._moment_above(2, x)]),
        "variance": law._variance(),
        "index": law._tail_index(),
    }


@functools.cache
def case(name, shapes):
    """Our law, scipy's, points deep in both tails and at the edges, and our values there."""
    build, freeze, _ = FAMILIES[name]
    law, exact = build(1.0, *shapes), freeze(*shapes)
    x = np.asarray(survey(law, np.ones(12))["quantile"])
    x = np.append(x, [-np.inf, -1.0, 0.0, np.inf])
    return law, exact, x, jax.tree.map(np.asarray, survey(law, x))


def resolved(exact, x):
    """Points far enough from the support's ends for their distance to have digits."""
    low, high = exact.support()
    return (x > low * (1 + 1e-5)) & (x < high * (1 - 1e-5))


@every_case
def test_density_and_tails(name, shapes):
    _, exact, x, found = case(name, shapes)
    keep = resolved(exact, x) | (x < 0)
    np.testing.assert_allclose(found["pdf"][keep], exact.pdf(x[keep]), rtol=1e-10)
    keep[-4:] = True
    expected = [exact.cdf(x[keep]), exact.sf(x[keep])]
    np.testing.assert_allclose(found["tails"][:, keep], expected, rtol=1e-10)


@every_case
def test_quantiles_reach_their_levels(name, shapes):
    _, exact, x, _ = case(name, shapes)
    keep, levels = resolved(exact, x[:8]), np.append(exact.cdf(x[:4]), exact.sf(x[4:8]))
    assert keep.sum() >= 3
    np.testing.assert_allclose(levels[keep], np.append(LOWER, UPPER)[keep], rtol=1e-10)


def integral(exact, order, low, high):
    """By parts, in the log of x, where even a singular density leaves a tame integrand."""

    def integrand(t):
        return order * np.exp(order * t) * (tail(np.exp(t)) - end) * sign

    tail, sign = (exact.cdf, -1) if high <= exact.median() else (exact.sf, 1)
    end = tail(high)
    stop = np.log(min(high, exact.support()[1], 1e100))
    start = np.log(low) if low > 0 else min(stop, np.log(exact.median())) - 45
    steps = (stop - start) * np.append(np.geomspace(1e-4, 0.03, 8), np.arange(1, 9) / 16)
    knots = np.unique([start, stop, *(start + steps), *(stop - steps)])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    t = knots[:-1, None] + np.diff(knots)[:, None] * (nodes + 1) / 2
    # scipy's inverse Gaussian is NaN where its tail underflows.
    area = np.nansum(integrand(t) * weights * np.diff(knots)[:, None] / 2)
    return area + low**order * sign * (tail(low) - end)


@every_case
def test_partial_moments(name, shapes):
    _, exact, x, found = case(name, shapes)
    for order, key in enumerate(["first", "second"], 1):
        exists = found["index"] > order
        for i in np.flatnonzero(resolved(exact, x)):
            below, above = found[key][:, i]
            expected = integral(exact, order, exact.support()[0], x[i])
            assert below == pytest.approx(expected, rel=1e-9, abs=0)
            if exists and i > 3 and found["index"] > order + 0.4:
                expected = integral(exact, order, x[i], np.inf)
                assert above == pytest.approx(expected, rel=1e-8, abs=0)
        whole = exact.mean() if order == 1 else exact.var() + exact.mean() ** 2
        assert exists == np.isfinite(whole)
        np.testing.assert_allclose(found[key].sum(0), whole if exists else np.inf, rtol=1e-10)
    assert found["variance"] == pytest.approx(exact.var() if exists else np.inf, rel=1e-10)


@every_case
def test_units_do_not_matter(name, shapes):
    _, exact, x, found = case(name, shapes)
    keep = resolved(exact, x)
    for unit in (1e-9, 1e12):
        scaled = survey(FAMILIES[name][0](unit, *shapes), x * unit)
        np.testing.assert_allclose(scaled["quantile"], unit * x[:8], rtol=1e-11)
        for key, power in [("pdf", -1), ("tails", 0), ("first", 1), ("second", 2)]:
            values = np.asarray(scaled[key])[..., keep]
            np.testing.assert_allclose(values, unit**power * found[key][..., keep], rtol=1e-10)


@cases({"lognormal", "gamma", "gpd"})
def test_pieces_hold_the_law(name, shapes):
    law, exact, x, _ = case(name, shapes)
    assert_pieces_match(piece_report(law, x[1:6]), exact.cdf(x[1:6]))


def engine_values(law, x):
    densities = [jnp.exp(p.log_density(x[:2])) for p in law._pieces()[:1]]
    parts = [law._sf(x), law._moment_below(1, x), law._moment_above(2, x)]
    return jnp.concatenate([*densities, *parts])


def family_marks(quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in FAMILIES]


@pytest.mark.parametrize("name", family_marks({"lognormal"}))
def test_gradients(name):
    law, _, x, _ = case(name, FAMILIES[name][2][0])
    assert_gradients(lambda law: engine_values(law, x[[2, 5, 9, 10, 11]]), law)


@pytest.mark.parametrize("name", family_marks({"lognormal"}))
def test_quantile_gradients_and_fractional_moments(name):
    law, exact, *_ = case(name, FAMILIES[name][2][0])
    assert_gradients(lambda law: law._quantile(jnp.array([0.1, 0.995])), law)
    expected = integrate.quad(lambda x: np.sqrt(x) * exact.pdf(x), *exact.support(), epsabs=1e-12)
    assert law.moment(0.5) == pytest.approx(expected[0], rel=1e-9)


@pytest.mark.parametrize("name", family_marks({"lognormal", "inverse_gaussian"}))
def test_samples_follow_the_law(name):
    law, exact, *_ = case(name, FAMILIES[name][2][0])
    assert stats.kstest(np.asarray(law.sample(jax.random.key(1), 20_000)), exact.cdf).pvalue > 1e-3
