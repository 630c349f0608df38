import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxrisk as rk
from jaxrisk.models.mixed_gamma.model import MixedGamma

TABLE = json.loads((Path(__file__).parents[2] / "reference/papers.json").read_text())[
    "furman_table_2"
]
ROWS = {row["quantity"]: row["recomputed"] for row in TABLE["rows"]}
SHAPES, SCALES = np.array([[1.5, 2.0, 0.8], [6.0, 1.0, 3.0]]), np.array([2.0, 1.0, 3.0])
ZERO = np.array([[0.3, 0.5, 0.2], [0.0, 1.0, 0.1]])


def furman():
    return MixedGamma(TABLE["shapes"], TABLE["scales"], TABLE["weights"])


def small(zero=None):
    return MixedGamma(SHAPES, SCALES, [0.7, 0.3], zero=zero, names=["a", "b", "c"])


def simulate(zero, n=400_000):
    random = np.random.default_rng(0)
    chosen = random.choice(2, n, p=[0.7, 0.3])
    return random.gamma(SHAPES[chosen]) * SCALES * (random.random((n, 3)) >= zero[chosen])


@pytest.mark.slow
def test_furman_table_2_by_the_engine():
    model = furman()
    tail = rk.allocate(model, rk.CTE(0.95), rtol=1e-10)
    assert tail.total == pytest.approx(TABLE["tvar"], rel=1e-9)
    np.testing.assert_allclose(tail.shares, ROWS["cte_ratio"], rtol=1e-9)
    assert rk.allocate(model, rk.VaR(0.95), rtol=1e-10).total == pytest.approx(TABLE["var"], 1e-9)
    split = rk.allocate(model, rk.CTE(0.95), rk.Compositional(), rtol=1e-10)
    np.testing.assert_allclose(split.shares, ROWS["compositional_cte"], rtol=1e-9)


def test_furman_table_2_by_closed_forms():
    model, shares = furman(), furman().shares()
    np.testing.assert_allclose(model.mean() / model.mean().sum(), ROWS["mean_ratio"], rtol=1e-9)
    np.testing.assert_allclose(shares.mean(), ROWS["expected_share"], rtol=1e-9)
    np.testing.assert_allclose(shares.tail_mean(TABLE["var"]), ROWS["compositional_cte"], rtol=1e-9)
    np.testing.assert_allclose(
        shares.tail_correlation(TABLE["var"]), [0.24, -0.03, -0.31], atol=5e-3
    )
    total = model.total()
    assert total.cdf(TABLE["var"]) == pytest.approx(0.95, abs=1e-10)
    np.testing.assert_allclose(np.diff(total.shapes[:, 0]), np.round(np.diff(total.shapes[:, 0])))
    assert np.diff(total.shapes[:, 0]).min() > 0.5


def test_density_and_cdf_against_scipy():
    x = np.array([[1.0, 2.0, 3.0], [9.0, 0.0, 0.5], [0.0, 0.0, 0.0], [-1.0, 1, 1], [np.inf, 1, 2]])
    law = stats.gamma(SHAPES, scale=SCALES)
    points = np.minimum(x[:, None], 1e300)
    density = np.where(points == 0, ZERO, (1 - ZERO) * law.pdf(np.where(points == 0, 1, points)))
    below = (points >= 0) * (ZERO + (1 - ZERO) * law.cdf(points))
    np.testing.assert_allclose(small(ZERO).pdf(x), density.prod(axis=2) @ [0.7, 0.3], rtol=1e-12)
    np.testing.assert_allclose(small(ZERO).cdf(x), below.prod(axis=2) @ [0.7, 0.3], rtol=1e-12)
    at_zero = [MixedGamma([shape], 2.0, [1.0]).pdf(0.0) for shape in (0.5, 1.0, 2.0)]
    np.testing.assert_allclose(at_zero, [np.inf, 0.5, 0.0])


@pytest.mark.slow
def test_moments_transform_and_draws_against_simulation():
    model, reference = small(ZERO), simulate(ZERO)
    t = np.array([0.1, 0.5, 0.2])
    for draws in (reference, np.asarray(model.sample(jax.random.key(0), 400_000))):
        np.testing.assert_allclose(model.mean(), draws.mean(axis=0), rtol=0.01)
        np.testing.assert_allclose(np.diag(model.covariance()), draws.var(axis=0), rtol=0.03)
        np.testing.assert_allclose(model.correlation(), np.corrcoef(draws.T), atol=0.01)
        assert model.laplace(t) == pytest.approx(np.exp(-draws @ t).mean(), rel=0.01)
    assert model.laplace(-10 * t) == np.inf


@pytest.mark.parametrize("zero", [None, ZERO])
def test_sums_of_lines_keep_the_laplace_transform(zero):
    model, t = small(zero), np.array([0.0, 0.01, 0.3, 5.0])
    np.testing.assert_allclose(
        model.total().laplace(t), model.laplace(np.outer(t, [1, 1, 1])), 1e-12
    )
    merged = model.amalgamation({"ac": ["a", "c"], "b": 1})
    assert merged.names == ("ac", "b")
    np.testing.assert_allclose(merged.laplace([0.2, 0.7]), model.laplace([0.2, 0.7, 0.2]), 1e-12)
    np.testing.assert_allclose(model.margin(["c", 0]).mean(), np.asarray(model.mean())[[2, 0]])


def test_total_whose_first_term_underflows():
    total = MixedGamma([[900.0, 2000.0]], [1.0, 3.0], [1.0]).total()
    assert total.mean()[0] == pytest.approx(6900, rel=1e-12)
    assert total.covariance()[0, 0] == pytest.approx(18900, rel=1e-10)


def test_total_under_jit_and_grad():
    def variance(scales, terms):
        return (
            MixedGamma(SHAPES, scales, [0.7, 0.3], zero=ZERO).total(terms=terms).covariance().sum()
        )

    def direct(scales):
        return MixedGamma(SHAPES, scales, [0.7, 0.3], zero=ZERO).covariance().sum()

    slopes = jax.jit(lambda s: (jax.grad(variance)(s, 256), jax.grad(direct)(s)))(SCALES)
    np.testing.assert_allclose(*slopes, rtol=1e-10)
    with pytest.raises(ValueError, match="terms="):
        jax.eval_shape(lambda s: variance(s, None), SCALES)
    with pytest.raises(ValueError, match="too few"):
        small().total(terms=4)


def test_as_the_claim_of_a_compound_in_a_portfolio():
    book = rk.Portfolio(
        {"fire": rk.Compound(rk.Poisson(3), small(ZERO)), "other": rk.Gamma(2, scale=4)}
    )
    capital = rk.allocate(book, rk.TVaR(0.9))
    assert capital.names == ("fire.a", "fire.b", "fire.c", "other")
    random = np.random.default_rng(1)
    owners = np.repeat(np.arange(300_000), random.poisson(3, 300_000))
    lines = [np.bincount(owners, column, 300_000) for column in simulate(ZERO, len(owners)).T]
    years = np.stack([*lines, random.gamma(2, 4, 300_000)], axis=1)
    worst = years[np.argsort(years.sum(axis=1))[-30_000:]]
    np.testing.assert_allclose(capital.by_line, worst.mean(axis=0), rtol=0.025)


def test_rebuilds_from_its_fields():
    model = small(ZERO)
    copy = MixedGamma(
        **{each.name: getattr(model, each.name) for each in dataclasses.fields(model)}
    )
    assert jax.tree.structure(copy) == jax.tree.structure(model)
    assert furman().names == ("line_0", "line_1", "line_2")


def test_note_5_and_the_plain_dirichlet():
    note = MixedGamma([[1.0, 1.0, 1.0]], [0.05, 0.05, 1.0], [1.0]).shares()
    assert note.correlation()[0, 1] == pytest.approx(0.24, abs=5e-3)
    for shapes in ([0.01, 0.02, 0.005], [1.5, 2.0, 0.8], [3000.0, 10.0, 500.0]):
        shares, law = MixedGamma([shapes], [7e6] * 3, [1.0]).shares(), stats.dirichlet(shapes)
        np.testing.assert_allclose(shares.mean(), law.mean(), rtol=1e-10)
        np.testing.assert_allclose(shares.covariance(), law.cov(), rtol=1e-6)
        assert shares.pdf(law.mean()) == pytest.approx(law.pdf(law.mean()), rel=1e-9)
        for power in (0.01, 2.5, 40):
            exact = stats.beta(shapes[0], sum(shapes[1:]))
            log = special.betaln(exact.args[0] + power, exact.args[1]) - special.betaln(*exact.args)
            assert shares.moment([power, 0, 0]) == pytest.approx(np.exp(log), rel=1e-9)


def test_share_densities_integrate_to_each_other():
    shares = small().shares()
    roots, weights = np.polynomial.legendre.leggauss(200)
    # Squeezing the nodes towards both ends tames the densities' singularities there.
    u, du = (
        stats.beta.cdf((roots + 1) / 2, 3, 3),
        stats.beta.pdf((roots + 1) / 2, 3, 3) * weights / 2,
    )
    marginal = shares.marginal_pdf("a", u)
    assert marginal @ du == pytest.approx(1, rel=1e-9)
    assert (u**2.5 * marginal) @ du == pytest.approx(float(shares.moment([2.5, 0, 0])), rel=1e-9)
    edge = np.stack([np.full(200, 0.3), 0.7 * (1 - u), 0.7 * u], axis=1)
    assert 0.7 * shares.pdf(edge) @ du == pytest.approx(
        float(shares.marginal_pdf(0, 0.3)), rel=1e-8
    )
    joint = shares.marginal_pdf(0, 0.3, total=200 * u)
    assert 200 * joint @ du == pytest.approx(float(shares.marginal_pdf(0, 0.3)), rel=1e-8)


@pytest.mark.slow
def test_shares_with_zeros_against_simulation():
    shares, losses = small(ZERO).shares(), simulate(ZERO)
    losses = losses[losses.any(axis=1)]
    totals = losses.sum(axis=1)
    ratios = losses / totals[:, None]
    for draws in (ratios, np.asarray(shares.sample(jax.random.key(0), 400_000))):
        np.testing.assert_allclose(shares.mean(), draws.mean(axis=0), atol=0.002)
        np.testing.assert_allclose(shares.covariance(), np.cov(draws.T), atol=0.001)
        cross = np.mean(draws[:, 0] ** 0.5 * draws[:, 2] ** 2)
        assert shares.moment([0.5, 0, 2]) == pytest.approx(cross, rel=0.01)
        assert shares.pdf([0, 0, 1]) == pytest.approx(np.mean(~draws[:, :2].any(axis=1)), rel=0.02)
    tail = totals > 10
    np.testing.assert_allclose(shares.tail_mean(10), ratios[tail].mean(axis=0), atol=0.003)
    simulated = np.corrcoef(totals[tail], ratios[tail].T)[0, 1:]
    np.testing.assert_allclose(shares.tail_correlation(10), simulated, atol=0.01)
    np.testing.assert_allclose(shares.tail_mean(0), shares.mean(), rtol=1e-10)
    face = integrate.quad(lambda r: float(shares.pdf([r, 0, 1 - r])), 0, 1, epsabs=1e-4)[0]
    assert face == pytest.approx(np.mean(((losses > 0) == [1, 0, 1]).all(axis=1)), rel=0.01)


def test_amalgamations_and_subcompositions():
    shares, losses = small().shares(), simulate(0 * ZERO)
    mean = np.asarray(shares.mean())
    merged = shares.margin("b")
    assert merged.names == ("b", "a+c")
    np.testing.assert_allclose(merged.mean(), [mean[1], mean[0] + mean[2]], rtol=1e-10)
    own = losses[:, [2, 0]] / losses[:, [2, 0]].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        shares.subcomposition(["c", "a"]).mean(), own.mean(axis=0), atol=2e-3
    )


def test_share_moments_differentiate():
    def mean(scale):
        return (
            MixedGamma(SHAPES, SCALES * scale ** np.eye(3)[0], [0.7, 0.3], zero=ZERO)
            .shares()
            .mean()
        )

    # Stretching line 0 moves share k at the rate R_0 * (1{k = 0} - R_k).
    shares = small(ZERO).shares()
    first = np.asarray(shares.mean())
    exact = np.eye(3)[0] * first - np.asarray(shares.covariance())[0] - first[0] * first
    np.testing.assert_allclose(jax.jit(jax.jacrev(mean))(1.0), exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MixedGamma(SHAPES.T, SCALES, [0.7, 0.3]), "Transpose"),
        (lambda: MixedGamma(SHAPES, SCALES, [0.7, 0.2]), "sum to 0.9"),
        (lambda: MixedGamma(0 * SHAPES, SCALES, [0.7, 0.3]), "use zero="),
        (lambda: small([0.1, 0.2]), "zero must be"),
        (lambda: MixedGamma(SHAPES, SCALES, [0.7, 0.3], names=["a", "a", "b"]), "different names"),
        (lambda: small().pdf([1, 2]), "each of the 3 lines"),
        (lambda: small().margin("d"), "no line 'd'"),
        (lambda: small().margin("a").shares(), "two or more"),
        (lambda: small().amalgamation([["a", "b"], ["b"]]), "different lines"),
        (lambda: small().shares().amalgamation(["a", "b"]), "'c' is in none"),
        (lambda: small().shares().pdf([0.2, 0.2, 0.2]), "sum to 1"),
        (lambda: small().shares().moment([-1, 0, 0]), "zero or more"),
        (lambda: MixedGamma([[1, 1]], [1, 1e9], [1]).total(), "too far apart"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
