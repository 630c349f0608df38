import dataclasses
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxrisk as rk
from jaxrisk.models.sarmanov import polynomial as sarmanov_polynomial
from jaxrisk.models.sarmanov.admissible import admissible_range, least_factor
from jaxrisk.models.sarmanov.kernels import ExponentialKernel, FGMKernel
from jaxrisk.models.sarmanov.model import Sarmanov

PAPERS = json.loads((Path(__file__).parents[2] / "reference/papers.json").read_text())
WEIGHTS, RATES = np.array([[0.4, 0.2, 0.3, 0.1], [0.3, 0.5, 0.1, 0.1]]), np.array([0.9, 0.95])
DIE, DIE_PROBS = np.array([0.0, 1.0, 2.5, 4.0]), np.array([0.3, 0.1, 0.4, 0.2])


def paper(alpha=2.87, **options):
    margins = [rk.MixedErlang(*line) for line in zip(WEIGHTS, RATES, strict=True)]
    return Sarmanov(dict(zip("xy", margins, strict=True)), {("x", "y"): alpha}, **options)


def mixed(kernel, alpha):
    """Margins with no closed form: one with atoms alone, one with a limit."""
    return Sarmanov(
        [rk.Discrete(DIE, DIE_PROBS), rk.Layer(rk.Lognormal(0, 1), limit=3)], alpha, kernel
    )


def paper_margin(line, x):
    return (
        stats.gamma.pdf(np.asarray(x)[..., None], [1, 2, 3, 4], scale=1 / RATES[line])
        @ WEIGHTS[line]
    )


def paper_density(x, y):
    means = [WEIGHTS[k] @ (RATES[k] / (1 + RATES[k])) ** np.arange(1, 5) for k in (0, 1)]
    factor = 1 + 2.87 * (np.exp(-x) - means[0]) * (np.exp(-y) - means[1])
    return paper_margin(0, x) * paper_margin(1, y) * factor


def figures(model, level):
    euler = rk.allocate(model, rk.TVaR(level), rtol=1e-10)
    covariance = rk.allocate(model, rk.TVaR(level), rk.Covariance(), rtol=1e-10)
    return [euler.total, *euler.by_line, *covariance.by_line]


def test_table_3_2():
    total = rk.aggregate(paper(allow_negative_density=True), rtol=1e-10).as_mixed_erlang()
    assert total.rate == pytest.approx(1.95)
    wanted = PAPERS["sarmanov_table_3_2"]["rows"][0]["recomputed"]
    np.testing.assert_allclose(total.weights[:12], wanted, rtol=1e-9, atol=1e-14)


def test_tables_3_3_and_3_4_and_4_1():
    def quantile(model, level):
        return rk.allocate(model, rk.VaR(level), rtol=1e-10).total

    model = paper(allow_negative_density=True)
    for row in PAPERS["sarmanov_table_3_3"]["rows"]:
        found = [quantile(model, row["level"]), figures(model, row["level"])[0]]
        np.testing.assert_allclose(found, row["recomputed"], rtol=1e-9)
    for row in PAPERS["sarmanov_tables_3_4_and_4_1"]["rows"]:
        model = paper(row["alpha"], allow_negative_density=True)
        found = [quantile(model, 0.99), *figures(model, 0.99)]
        np.testing.assert_allclose(found, row["recomputed"], rtol=1e-9)
        assert model._law.least_factor() == pytest.approx(row["min_density_factor"], rel=1e-9)


def test_table_6_2_needs_the_opt_out():
    weights = [[0.2, 0.6, 0.2, 0], [0.4, 0.3, 0.1, 0.2], [0.6, 0.1, 0.2, 0.1]]
    margins = rk.MixedErlang(weights, [0.75, 0.9, 0.95])
    alpha = {(0, 1): 2.03, (0, 2): 3.62, (1, 2): -1.54, (0, 1, 2): -1.03}
    with pytest.raises(ValueError, match=r"falls to -0\.6531.*less than 0\.60493"):
        Sarmanov(margins, alpha)
    model = Sarmanov(margins, alpha, allow_negative_density=True)
    for row in PAPERS["sarmanov_table_6_2"]["rows"]:
        np.testing.assert_allclose(figures(model, row["level"]), row["recomputed"], rtol=1e-9)
    with pytest.raises(ValueError, match="cannot be sampled"):
        model.sample(jax.random.key(0), 5)


def test_range_of_alpha():
    low, high = np.asarray(paper().alpha_range())
    wanted = PAPERS["sarmanov_alpha_range"]["rows"][0]["recomputed"]
    np.testing.assert_allclose([low, high], wanted, rtol=1e-9)
    with pytest.raises(
        ValueError, match=r"4\.87, and is admissible from -1\.9112669 to 4\.8657492"
    ):
        paper(4.87)
    valid = jax.jit(jax.vmap(lambda alpha: paper(alpha)._is_valid()))
    assert list(valid(np.array([low, high, low - 1e-6, 4.87, np.nan]))) == [1, 1, 0, 0, 0]


def test_example_a_2():
    weights = np.zeros((2, 1000))
    weights[0, np.array([1, 40, 50, 75, 150, 345, 902, 970, 993]) - 1] = (
        np.array([5270, 5, 20, 10, 15, 5, 50, 4375, 250]) / 1e4
    )
    weights[1, np.array([1, 8, 30, 50, 70, 95, 850, 995, 1000]) - 1] = (
        np.array([5050, 150, 105, 20, 15, 10, 55, 1050, 3545]) / 1e4
    )
    for rate, end, wanted in [(21.5723, 0, -0.87545), (153.0315, 1, 0.96870)]:
        bounds = Sarmanov(rk.MixedErlang(weights, rate), 0.0).correlation_range()
        assert bounds[end] == pytest.approx(wanted, abs=5e-6)


def test_density_cdf_and_correlations_by_quadrature():
    model = paper()
    roots, weights = np.polynomial.legendre.leggauss(120)

    def grid(x_end, y_end):
        x, y = np.meshgrid((roots + 1) * x_end / 2, (roots + 1) * y_end / 2, indexing="ij")
        return x, y, paper_density(x, y) * np.outer(weights, weights) * x_end * y_end / 4

    x, y, mass = grid(50, 50)
    points = np.stack([x, y], axis=-1)
    np.testing.assert_allclose(model.pdf(points), paper_density(x, y), rtol=1e-11)
    moments = np.cov(x.ravel(), y.ravel(), aweights=mass.ravel(), ddof=0)
    assert model.correlation()[0, 1] == pytest.approx(
        moments[0, 1] / np.sqrt(np.prod(np.diag(moments)))
    )
    joint = np.asarray(model.cdf(points))
    assert joint[10, 20] == pytest.approx(grid(x[10, 20], y[10, 20])[2].sum(), rel=1e-11)
    assert model.kendall()[0, 1] == pytest.approx(4 * np.sum(joint * mass) - 1, rel=1e-9)
    ranks = np.outer(joint[:, -1], joint[-1])
    assert model.spearman()[0, 1] == pytest.approx(12 * np.sum(ranks * mass) - 3, rel=1e-9)
    below = integrate.quad(lambda y: paper_density(0.4, y), 0, 1.5)[0] / paper_margin(0, 0.4)
    assert model.conditional_cdf("y", 1.5, {"x": 0.4}) == pytest.approx(below, rel=1e-11)


def mixed_cells(kernel, alpha):
    """Points and masses of the `mixed` model, by quadrature in the normal variable."""
    roots, weights = np.polynomial.legendre.leggauss(200)
    law, cells = stats.lognorm(1), []
    for low, high in itertools.pairwise([1e-5, 0.05, 0.5, 1.0, 2.0, 3.0]):
        y = low + (high - low) * (roots + 1) / 2
        cells.append((y, law.pdf(y) * weights * (high - low) / 2, 1 - 2 * law.cdf(y)))
    cells.append(([3.0], [law.sf(3)], [-law.cdf(3)]))
    y, q, psi = (np.concatenate(column) for column in zip(*cells, strict=True))
    phi = 1 - 2 * np.cumsum(DIE_PROBS) + DIE_PROBS
    if isinstance(kernel, ExponentialKernel):
        phi, psi = np.exp(-0.5 * DIE), np.exp(-y)
        phi, psi = phi - phi @ DIE_PROBS, psi - psi @ q
    mass = np.outer(DIE_PROBS, q) * (1 + alpha * np.outer(phi, psi))
    return *np.meshgrid(DIE, y, indexing="ij"), mass, np.outer(phi, psi)


KERNELS = [(lambda: ExponentialKernel([0.5, 1.0]), 3.0), (FGMKernel, -1.2)]


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "alpha"), KERNELS, ids=["exponential", "fgm"])
def test_any_margins_on_the_money_lattice(kernel, alpha):
    x, y, mass, _ = mixed_cells(kernel(), alpha)
    tail = mass * (x + y > 4.5)
    capital = rk.allocate(mixed(kernel(), alpha), rk.CTE(threshold=4.5))
    np.testing.assert_allclose(
        capital.by_line, np.sum([x * tail, y * tail], (1, 2)) / tail.sum(), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kernel", "alpha"), KERNELS, ids=["exponential", "fgm"])
def test_closed_forms_and_draws_with_atoms(kernel, alpha):
    x, y, mass, products = mixed_cells(kernel(), alpha)

    @jax.jit
    def everything(m):
        points = m.cdf([2.5, 2.0]), m.pdf([1.0, 3.0]), m.correlation()[0, 1]
        return (
            points,
            m.alpha_range(),
            m.spearman(),
            m.kendall(),
            m.sample(jax.random.key(0), 200_000),
        )

    points, bounds, rho, tau, draws = jax.device_get(everything(mixed(kernel(), alpha)))
    moments = np.cov(x.ravel(), y.ravel(), aweights=mass.ravel(), ddof=0)
    wanted = (
        mass[(x <= 2.5) & (y <= 2)].sum(),
        mass[1, -1],
        moments[0, 1] / np.sqrt(np.prod(np.diag(moments))),
    )
    np.testing.assert_allclose(points, wanted, rtol=1e-9)
    np.testing.assert_allclose(bounds, [-1 / products.max(), -1 / products.min()], rtol=1e-4)
    assert np.mean((draws <= [2.5, 2.0]).all(axis=1)) == pytest.approx(wanted[0], abs=0.004)
    assert stats.spearmanr(*draws.T).statistic == pytest.approx(rho[0, 1], abs=0.007)
    assert stats.kendalltau(*draws.T).statistic == pytest.approx(tau[0, 1], abs=0.006)


def test_fgm_on_the_erlang_lattice():
    margins = rk.MixedErlang(WEIGHTS * [[0.8], [1.0]], RATES, zero=[0.2, 0.0])
    total = rk.aggregate(Sarmanov(margins, 0.9, FGMKernel()), rtol=1e-10).as_mixed_erlang()

    def cdf(line, x):
        return stats.gamma.cdf(x, [1, 2, 3, 4], scale=1 / RATES[line]) @ WEIGHTS[line]

    def given_y(y):
        u = 0.2 + 0.8 * cdf(0, 6 - y)
        return paper_margin(1, y) * u * (1 + 0.9 * (1 - u) * (1 - 2 * cdf(1, y)))

    shapes = np.arange(1, total.weights.size + 1)
    found = stats.gamma.cdf(6 * float(total.rate), shapes) @ np.asarray(total.weights)
    assert found == pytest.approx(integrate.quad(given_y, 0, 6, epsabs=1e-13)[0], rel=1e-10)


def test_draws_with_a_third_order_term():
    alpha = {(0, 1): 0.3, (2, 1): -0.2, (0, 1, 2): 0.45}
    model = Sarmanov(rk.Exponential([1.0, 2.0, 3.0]), alpha, FGMKernel())
    draws = np.asarray(model.sample(jax.random.key(1), 300_000))
    kernels = 2 * np.exp(-draws / [1, 2, 3]) - 1
    for term in [(0,), (2,), (0, 2), *alpha]:
        found = 3 ** len(term) * kernels[:, term].prod(axis=1).mean()
        assert found == pytest.approx(alpha.get(term, 0), abs=0.03)
    assert stats.kstest(draws[:, 2], stats.expon(scale=3).cdf).pvalue > 1e-3
    np.testing.assert_allclose(np.asarray(model.spearman())[1], [0.1, 1, -0.2 / 3], rtol=1e-11)
    np.testing.assert_allclose(np.asarray(model.correlation())[1], [0.075, 1, -0.05], rtol=1e-11)


@pytest.mark.slow
def test_gradient_against_differences():
    def capital(alpha, t):
        model = Sarmanov(
            [rk.Lognormal(0, 0.5), rk.Gamma(2.5, scale=1)], alpha, ExponentialKernel(t)
        )
        return rk.allocate(model, rk.TVaR(0.99)).total

    both = jax.jit(jax.value_and_grad(lambda point: capital(*point)))
    point = np.array([2.0, 0.7])
    steps = [(both(point + h)[0] - both(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(both(point)[1], steps, rtol=1e-4)
    assert np.isnan(both(np.array([50.0, 0.7]))[0])


def random_terms(random, lines, count):
    terms = {
        tuple(sorted(random.choice(lines, size, False))) for size in random.integers(2, 5, count)
    }
    return tuple(sorted(tuple(map(int, term)) for term in terms))


@pytest.mark.parametrize("block", [1 << 21, 40])
def test_polynomial_and_its_slopes_where_transforms_are_zero(block, monkeypatch):
    monkeypatch.setattr("jaxrisk.core.mixing._BLOCK_VALUES", block // 2)
    random = np.random.default_rng(0)
    terms = tuple({*random_terms(random, 11, 30), *itertools.combinations(range(11), 2)})
    alpha = random.normal(size=len(terms))
    plain, kernel = random.normal(size=(2, 11, 4)) + 1j * random.normal(size=(2, 11, 4))
    plain[3, 1] = plain[3, 2] = plain[7, 2] = 0

    def direct(plain):
        inside = np.array([np.isin(np.arange(11), term) for term in terms])[..., None]
        return alpha @ np.where(inside, kernel, plain).prod(axis=1)

    def ours(plain):
        return sarmanov_polynomial.evaluate(alpha, terms, plain, kernel)[1]

    step = np.zeros_like(plain)
    step[3] = 1
    value, slope = jax.jit(lambda p: jax.jvp(ours, (p,), (step,)))(plain)
    np.testing.assert_allclose(value, direct(plain), rtol=1e-11)
    np.testing.assert_allclose(slope, direct(plain + step) - direct(plain), rtol=1e-10)


@pytest.mark.parametrize(
    ("lines", "terms"),
    [
        (9, ((0, 4), (1, 2, 8), (2, 8), (3, 5), (1, 7))),
        (17, (*itertools.combinations(range(17), 2), (0, 5, 9))),
    ],
    ids=["searched", "bounded"],
)
def test_admissibility_against_every_corner(lines, terms):
    check = jax.jit(lambda a, r: (least_factor(a, terms, r), admissible_range(a, terms, r, 1)))
    random = np.random.default_rng(0)
    bits = np.arange(1 << lines) >> np.arange(lines)[:, None] & 1
    for shift in (0.0, 2.0, -0.5):
        ranges = np.array([0.0, 1.0]) - random.uniform(0.3, 0.6, (lines, 1))
        alpha = 0.03 * random.normal(shift, 1, len(terms))
        corners = np.take_along_axis(ranges, bits, axis=1)
        products = np.array([corners[list(term)].prod(axis=0) for term in terms])
        factor = 1 + alpha @ products
        least, ends = jax.device_get(check(alpha, ranges))
        at_ends = [np.min(factor + (end - alpha[1]) * products[1]) for end in ends]
        if lines <= 16:
            np.testing.assert_allclose([least, *at_ends], [factor.min(), 0, 0], atol=1e-12)
        else:
            assert 1 + 2 * (factor.min() - 1) < least <= factor.min()
            assert min(at_ends) >= 0


def test_many_lines_are_never_accepted_unverified():
    margins, pairs = rk.Exponential(np.ones(50)), 1 - np.eye(50)
    # With equal alpha and kernels between -1/2 and 1/2, the least factor is 1 - 50 alpha / 8.
    assert len(Sarmanov(margins, 0.159 * pairs).terms) == 1225
    with pytest.raises(ValueError, match="cannot be shown"):
        Sarmanov(margins, 0.161 * pairs)


def test_rebuilds_from_its_fields():
    model = paper()
    copy = Sarmanov(**{each.name: getattr(model, each.name) for each in dataclasses.fields(model)})
    assert (copy.names, copy.terms, list(copy.alpha)) == (("x", "y"), ((0, 1),), [2.87])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({(0, 2): 0.1},), "no line 2"),
        (({(0, 0): 0.1},), "different lines"),
        (({0: 0.1},), "two or more"),
        (({(0, 1): 0.1, (1, 0): 0.1},), "same term"),
        (({(0, 1): np.nan},), "finite"),
        (([[1, 0.5], [0.5, 1]],), "not a correlation matrix"),
        (([0.1, 0.2],), "must be a dict"),
        ((0.1, "fgm"), "FGMKernel"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        Sarmanov(rk.Exponential([1.0, 2.0]), *arguments)


def test_margins_and_kernel_must_fit():
    with pytest.raises(ValueError, match="must be one line"):
        Sarmanov([paper(), rk.Exponential(1)], {(0, 1): 0.1})
    with pytest.raises(ValueError, match="kernel has 3 lines"):
        Sarmanov(rk.Exponential([1.0, 2.0]), 0.1, ExponentialKernel([1, 2, 3]))


@pytest.mark.slow
def test_compound_margins():
    """A geometric sum of exponential claims is exponential, with a mass at zero."""

    def compound(alpha):
        return Sarmanov(rk.Compound(rk.Geometric([3.0, 1.0]), rk.Exponential([0.5, 2.0])), alpha)

    plain = Sarmanov(rk.MixedErlang([[0.75], [0.5]], [0.5, 0.25], zero=[0.25, 0.5]), 2.0)
    found, wanted = (rk.allocate(m, rk.TVaR(0.99), rtol=1e-5) for m in (compound(2.0), plain))
    np.testing.assert_allclose(found.by_line, wanted.by_line, 1e-5)
    with pytest.raises(ValueError, match=f"admissible from .* to {plain.alpha_range()[1]:.4g}"):
        rk.allocate(compound(9.0), rk.TVaR(0.99), rtol=1e-5)
    with pytest.raises(ValueError, match="known only on a lattice"):
        compound(2.0).correlation()
