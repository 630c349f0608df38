"""The net view under per-claim and aggregate terms, against a plain two-dimensional lattice."""

import jax
import numpy as np
import pytest
from books import close
from scipy import fft, interpolate, stats

import jaxrisk as rk


def poisson(rate):
    return lambda z: np.exp(rate * (z - 1))


def net_pmf(pgf, masses, attachment, limit, deductible, cover, share):
    """The net law on half steps, for claims and terms in whole steps and a share of 1/2 or 1."""
    x, size = np.arange(len(masses)), 2 * len(masses)
    inside = np.clip(x - attachment, 0, limit).astype(int)
    claim, tilt = np.zeros((size, size)), np.exp(-18 * np.arange(size) / size)
    claim[x - inside, inside] = masses * tilt[x]
    joint = fft.irfft2(pgf(fft.rfft2(claim))) / tilt / tilt[:, None]
    net = x[:, None] + x - share * np.clip(x - deductible, 0, cover)
    return np.bincount(np.rint(2 * net).astype(int).ravel(), joint[: len(x), : len(x)].ravel())


def lattice_tvar(pgf, limited_mean, terms, mean, level, top, step):
    """Claims are rounded so as to keep their mean, and two steps are extrapolated to none."""

    def at(h):
        survival = np.diff(limited_mean(h * np.arange(round(top / h) + 1))) / h
        pmf = net_pmf(pgf, -np.diff(survival, prepend=1), *np.divide(terms[:4], h), terms[4])
        limited = np.append(0, np.cumsum(1 - np.cumsum(pmf)))[: 2 * len(survival) : 2] * h / 2
        x = h * np.arange(len(limited))
        value = interpolate.CubicSpline(x, x + (mean - limited) / (1 - level))
        lowest = x[value(x).argmin()]
        return value(lowest + h * np.linspace(-1, 1, 2001)).min()

    return (4 * at(step) - at(2 * step)) / 3


def cover(line, attachment, limit, deductible, cover, share):
    terms = {"aggregate_deductible": deductible, "aggregate_limit": cover, "share": share}
    return rk.Reinsured(line, rk.Treaty(attachment=attachment, limit=limit, **terms))


def pareto_line(rate):
    return rk.Compound(rk.Poisson(rate), rk.Pareto(3, 10))


def pareto_limited(x):
    return 5 * (1 - (1 + x / 10) ** -2)


def assert_tvar(covered, pgf, limited_mean, terms, level, top, step, rtol):
    mean = float(rk.treaty_means(covered).gross - rk.treaty_means(covered).ceded)
    found = rk.allocate(covered.net, rk.TVaR(level), rtol=rtol)
    assert found.ok
    close(found.total, lattice_tvar(pgf, limited_mean, terms, mean, level, top, step), 3 * rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "terms", "level"),
    [
        (10, (10, 8, 2, 16, 0.5), 0.99),
        (10, (10, 10, 0, 20, 1), 0.9),
        (10, (10, 8, 11, 16, 1), 0.5),
        (10, (10, 8, 11, np.inf, 0.5), 0.99),
        (10, (10, np.inf, 5, 40, 1), 0.99),
        (2, (0, 10, 10, 30, 1), 0.995),
        (0.5, (5, 20, 0, 20, 1), 0.995),
        (20, (1, 4, 20, 12, 1), 0.9),
    ],
)
def test_pareto_claims(rate, terms, level):
    covered = cover(pareto_line(rate), *terms)
    assert_tvar(covered, poisson(rate), pareto_limited, terms, level, 256, 0.125, 1e-6)


@pytest.mark.slow
def test_a_negative_binomial_count_of_light_claims():
    count, terms = rk.NegativeBinomial.from_mean(6, mixing_cv=0.5), (4, 3, 1, 6, 1)
    covered = cover(rk.Compound(count, rk.Exponential(2)), *terms)

    def pgf(z):
        return (1 - 1.5 * (z - 1)) ** -4

    assert_tvar(covered, pgf, lambda x: -2 * np.expm1(-x / 2), terms, 0.999, 96, 1 / 16, 1e-6)


def discrete_line(probs):
    return rk.Compound(rk.Poisson(1.0), rk.Discrete([1, 3, 4, 9], probs))


@pytest.mark.parametrize("probs", [[0.5, 0.2, 0.2, 0.1], [0.7, 0, 0, 0.3], [0.5, 0.3, 0.2, 0]])
@pytest.mark.slow
def test_discrete_claims_are_exact(probs):
    terms, masses = (2, 3, 1, 6, 0.5), np.zeros(256)
    masses[[1, 3, 4, 9]] = probs
    pmf = net_pmf(poisson(1.0), masses, *terms)[:400]
    x = np.arange(len(pmf)) / 2
    at = x[np.searchsorted(np.cumsum(pmf), 0.99)]
    net = cover(discrete_line(probs), *terms).net
    close(rk.allocate(net, rk.VaR(0.99)).total, at, 1e-9)
    close(rk.allocate(net, rk.TVaR(0.99)).total, at + pmf @ np.maximum(x - at, 0) / 0.01, 1e-6)


def test_the_net_mean_is_the_gross_less_the_ceded():
    """With exponential claims and no limit, the layer's sum is compound Poisson gamma."""
    line, hits = rk.Compound(rk.Poisson(3), rk.Exponential(1)), np.arange(1, 60)
    above = [hits * stats.gamma.sf(x, hits + 1) - x * stats.gamma.sf(x, hits) for x in (0.5, 2.5)]
    ceded = 0.8 * stats.poisson.pmf(hits, 3 / np.e) @ (above[0] - above[1])
    treaty = rk.Treaty(attachment=1, aggregate_deductible=0.5, aggregate_limit=2, share=0.8)
    close(rk.allocate(rk.Reinsured(line, treaty).net, rk.Mean()).total, 3 - ceded, 1e-6)


def test_samples_keep_each_year_whole():
    """Claims of 5 put 2 each in the layer, so n of them leave a known amount."""
    net = cover(rk.Compound(rk.Poisson(2), rk.Constant(5)), 1, 2, 1, 4, 0.5).net
    counts = np.arange(30)
    amounts = 5 * counts - 0.5 * np.clip(2 * counts - 1, 0, 4)
    draws = np.asarray(net.sample(jax.random.key(0), 40_000))
    assert np.isin(draws, amounts).all()
    close([np.mean(draws == x) for x in amounts[:5]], stats.poisson.pmf(counts[:5], 2), atol=0.01)


def test_one_claim_needs_no_sum():
    net = cover(rk.Exponential(1), 1, 3, 0.5, 2, 0.5).net
    close(net.mean(), 1 - 0.5 * (np.exp(-1.5) - np.exp(-3.5)), 1e-12)


def test_the_view_can_be_saved(tmp_path):
    net = cover(pareto_line(10), 10, 8, 2, 16, 0.5).net
    rk.save(net, tmp_path / "net.toml")
    loaded = rk.load(tmp_path / "net.toml")
    assert jax.tree.structure(loaded) == jax.tree.structure(net)
    close(jax.tree.leaves(loaded), jax.tree.leaves(net), 0)


@pytest.mark.slow
def test_a_view_refuses_more_claims_than_it_allows_for():
    net = cover(pareto_line(10), 10, 8, 2, 16, 0.5).net
    with pytest.raises(ValueError, match="claims may reach the layer"):
        rk.allocate(rk.with_parameters(net, {"line.count.rate": 500.0}), rk.Mean())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deductible", "steps"),
    [(3, np.eye(6)), (8, [[0, 0, 1, 1, 1, 0]])],
    ids=["each parameter", "terms that stay whole numbers of limits"],
)
def test_gradients(deductible, steps):
    def capital(x):
        return rk.allocate(cover(pareto_line(x[0]), *x[1:]).net, rk.TVaR(0.99), rtol=1e-5).total

    point = np.array([2, 10, 8, deductible, 16, 0.7])
    steps = 1e-4 * point * np.array(steps)
    wanted = [(capital(point + h) - capital(point - h)) / 2 for h in steps]
    close(steps @ jax.grad(capital)(point), wanted, 1e-4)


@pytest.mark.slow
def test_a_book_with_one_line_reinstated_against_simulation():
    book = rk.Portfolio({"cat": pareto_line(2), "other": rk.Gamma(5, scale=4)})
    treaty = rk.Treaty(attachment=5, limit=10, reinstatements=1, reinstatement_rates=1)
    net = rk.capital_saved(rk.Reinsured(book, {"cat": treaty}), rk.CTE(0.95), rtol=1e-4).net
    rng, years = np.random.default_rng(3), 1_000_000
    year = np.repeat(np.arange(years), rng.poisson(2, years))
    claims = 10 * rng.pareto(3, len(year))
    ceded = np.minimum(np.bincount(year, np.clip(claims - 5, 0, 10), years), 20)
    lines = np.stack([np.bincount(year, claims, years) - ceded, rng.gamma(5, 4, years)])
    tail = lines[:, lines.sum(axis=0) > np.quantile(lines.sum(axis=0), 0.95)]
    noise = tail.std(axis=1) / tail.shape[1] ** 0.5
    assert net.ok and np.all(np.abs(net.by_line - tail.mean(axis=1)) < 5 * noise)
