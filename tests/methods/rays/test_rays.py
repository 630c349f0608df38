"""Full matrices, against quadrature over a factor that the model is not told of."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from trust_cases.convolution import Unit, joined, normal_nodes
from trust_cases.correlation import compound, layer, lognormal, matrix_of, on_points, pareto

import jaxrisk as rk
from jaxrisk.numerics.replicates import sobol_net, uniforms
from jaxrisk.runtime.tiers import compiling

LOADINGS, MEANS, CVS = (
    np.array([0.8, 0.5, -0.4, 0.6]),
    np.array([2, 3, 1, 4.0]),
    [0.3, 0.2, 0.4, 0.1],
)
MATRIX, STEP = matrix_of(LOADINGS), 1 / 64
SIGMAS = np.sqrt(np.log1p(np.square(CVS)))
MUS = np.log(MEANS) - SIGMAS**2 / 2


@pytest.fixture(autouse=True)
def without_compiling():
    """The suite compiles without optimising, and NumPy is quicker than that."""
    with compiling("never"):
        yield


def book(matrix=MATRIX, mus=MUS):
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix), rk.Lognormal(mus, SIGMAS))


def law_of(loadings=LOADINGS, means=MEANS):
    return joined(on_points(list(map(lognormal, means, CVS)), STEP), normal_nodes(loadings))


law = functools.cache(law_of)


def between_points(reference, level):
    """A point, the amount just above it, and the level of that amount."""
    point = int(np.searchsorted(np.cumsum(reference.masses), level))
    return point, (point + 0.5) * STEP, 1 - reference.above(point)[0]


def check(capital, parts, rtol):
    assert capital.ok and capital.error <= rtol
    np.testing.assert_allclose(capital.by_line, parts, rtol=rtol)
    np.testing.assert_allclose(capital.total, np.sum(parts), rtol=rtol)


@pytest.mark.parametrize("wanted", [0.2, 0.9, 0.995, pytest.param(0.99999, marks=pytest.mark.slow)])
def test_tvar_with_negative_correlations(wanted):
    point, _, level = between_points(law(), wanted)
    capital = rk.allocate(book(), rk.TVaR(level), rtol=3e-4)
    check(capital, law().above(point)[1], 3e-4)
    assert "quasi-Monte Carlo" in capital.note


@pytest.mark.slow
def test_var_and_its_parts():
    point, _, level = between_points(law(), 0.995)
    near = slice(point, point + 2)
    parts = law().parts[:, near].sum(axis=1) / law().masses[near].sum()
    check(rk.allocate(book(), rk.VaR(level), rtol=3e-4), parts, 3e-4)


def test_a_distortion():
    parts = law().distorted(lambda s: special.ndtr(special.ndtri(s) + 0.7))
    check(rk.allocate(book(), rk.Wang(0.7), rtol=5e-4), parts, 5e-4)


def test_moments_have_their_closed_forms():
    covariances = np.outer(MEANS, MEANS) * np.expm1(MATRIX * np.outer(SIGMAS, SIGMAS))
    check(rk.allocate(book(), rk.Mean()), MEANS, 1e-12)
    parts = covariances.sum(axis=1) / np.sqrt(covariances.sum())
    check(rk.allocate(book(), rk.StandardDeviation(), rtol=1e-2), parts, 1e-2)
    assert rk.allocate(book(), rk.Esscher(0.1), rtol=1e-2).total == np.inf


@pytest.mark.slow
def test_second_moments_of_the_tail():
    point, amount, _ = between_points(law(), 0.95)
    (chance, means), amounts = law().above(point), STEP * np.arange(point + 1, len(law().masses))
    parts = law().parts[:, point + 1 :] @ amounts / chance - means * means.sum()
    check(rk.allocate(book(), rk.TailVariance(threshold=amount), rtol=2e-2), parts, 2e-2)
    moments = rk.tail_moments(book(), above=amount, rtol=2e-2)
    np.testing.assert_allclose(moments.covariance.sum(axis=1), parts, atol=0.02 * parts.sum())


@pytest.mark.slow
def test_the_law_at_few_and_at_many_points():
    total, tails = rk.aggregate(book(), rtol=2e-3), 1 - np.cumsum(law().masses)
    for points in (np.array([560, 900]), np.arange(560, 900, 10)):
        np.testing.assert_allclose(total.sf((points + 0.5) * STEP), tails[points], rtol=2e-3)
        np.testing.assert_allclose(total.quantile(1 - tails[points]), (points + 0.5) * STEP, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule", [rk.Covariance(), rk.Haircut(0.9), rk.Proportional(), rk.Compositional()]
)
def test_every_rule(rule):
    point, _, level = between_points(law(), 0.99)
    total, scores = law().above(point)[1].sum(), special.ndtri([0.9, level])
    covariances = (np.outer(MEANS, MEANS) * np.expm1(MATRIX * np.outer(SIGMAS, SIGMAS))).sum(1)
    keys = {
        rk.Covariance: MEANS + covariances / covariances.sum() * (total - MEANS.sum()),
        rk.Haircut: np.exp(MUS + SIGMAS * scores[0]),
        rk.Proportional: MEANS * special.ndtr(SIGMAS - scores[1]),
        rk.Compositional: law().parts[:, point + 1 :] @ (1 / np.arange(point + 1, 2048)),
    }[type(rule)]
    check(rk.allocate(book(), rk.TVaR(level), rule, rtol=2e-2), total * keys / keys.sum(), 2e-2)


def test_a_t_copula_over_compound_lines_atoms_and_a_heavy_tail():
    lines = [compound(0.5, 1.0), compound(8, 0.1), layer(3, 1, 5), pareto(1.8, 0.4)]
    reference = joined(on_points(lines, STEP), normal_nodes(LOADINGS, 4, 0.4))
    point, _, level = between_points(reference, 0.99)
    model = rk.CopulaPortfolio(rk.StudentCopula(4, correlation=MATRIX), [x.model for x in lines])
    check(rk.allocate(model, rk.TVaR(level), rtol=3e-3), reference.above(point)[1], 3e-3)


def dice(chances=(0.5, 0.3, 0.2), loadings=LOADINGS):
    faces = np.array([[0, 1, 4], [0, 2, 3], [1, 2, 5], [0, 3, 6]])
    masses = [np.bincount(row, chances, 32) for row in faces]
    units = [Unit(m, (m * np.arange(32))[None], (m @ np.arange(32))[None]) for m in masses]
    return faces, joined(units, normal_nodes(loadings))


def test_a_total_of_atoms():
    faces, reference = dice()
    model = rk.CopulaPortfolio(book().copula, rk.Discrete(faces, [0.5, 0.3, 0.2]))
    point, parts = reference.tail(0.9)
    check(rk.allocate(model, rk.TVaR(0.9), rtol=5e-3), parts, 5e-3)
    check(rk.allocate(model, rk.CTE(0.9), rtol=5e-3), reference.above(point)[1], 5e-3)
    assert rk.allocate(model, rk.VaR(0.9), rtol=1e-2).total == point


@pytest.mark.slow
def test_gradients_in_the_chances_of_atoms():
    def total(move):
        chances = jnp.array([0.5 - move, 0.3, 0.2 + move])
        model = rk.CopulaPortfolio(book().copula, rk.Discrete(dice()[0], chances))
        return rk.allocate(model, rk.TVaR(0.9), rtol=1e-3).total

    up, down = (dice((0.5 - h, 0.3, 0.2 + h))[1].tail(0.9)[1].sum() for h in (1e-4, -1e-4))
    np.testing.assert_allclose(jax.grad(total)(0.0), (up - down) / 2e-4, rtol=0.1)


def test_perfect_dependence_and_a_perfect_hedge():
    score = special.ndtri(0.99)
    capital = rk.allocate(book(np.ones((4, 4))), rk.TVaR(0.99), rtol=1e-4)
    check(capital, MEANS * special.ndtr(SIGMAS - score) / 0.01, 1e-4)
    hedge = rk.CopulaPortfolio(rk.GaussianCopula(correlation=-1), rk.Lognormal([0, 0], 0.5))
    # The total is 2 cosh(z / 2), which passes its VaR in both tails.
    part = integrate.quad(lambda z: 2 * np.cosh(z / 2) * stats.norm.pdf(z), special.ndtri(0.95), 12)
    check(rk.allocate(hedge, rk.TVaR(0.9), rtol=2e-3), [part[0] / 0.1] * 2, 2e-3)


@pytest.mark.slow
def test_gradients_in_a_loading_and_a_mean():
    def values(moves):
        loadings = jnp.asarray(LOADINGS).at[0].add(moves[0])
        matrix = jnp.outer(loadings, loadings) + jnp.diag(1 - loadings**2)
        model = book(matrix, jnp.asarray(MUS).at[1].add(moves[1]))
        capital = rk.allocate(model, rk.TVaR(0.99), rtol=1e-4)
        return jnp.array([capital.total, capital.by_line[0]])

    def exact(moves):
        unit = np.eye(4)
        parts = law_of(LOADINGS + moves[0] * unit[0], MEANS * np.exp(moves[1] * unit[1])).tail(0.99)
        return np.array([parts[1].sum(), parts[1][0]])

    slopes = np.array([(exact(move) - exact(-move)) / 0.04 for move in 0.02 * np.eye(2)]).T
    np.testing.assert_allclose(jax.jacrev(values)(np.zeros(2)), slopes, rtol=0.01, atol=2e-3)


@pytest.mark.slow
def test_a_singular_matrix_has_no_slope_in_its_correlations_alone():
    slopes = jax.grad(lambda b: rk.allocate(b, rk.TVaR(0.99), rtol=1e-3).total)(
        book(np.ones((4, 4)))
    )
    parts = MEANS * special.ndtr(SIGMAS - special.ndtri(0.99)) / 0.01
    np.testing.assert_allclose(slopes[0].mu, parts, rtol=1e-3)
    assert np.isnan(slopes.copula.correlation[0, 1])


@pytest.mark.slow
def test_jit_and_batches():
    point, _, level = between_points(law(), 0.995)
    parts = law().above(point)[1]
    check(jax.jit(lambda b: rk.allocate(b, rk.TVaR(level), rtol=1e-3))(book()), parts, 1e-3)
    scenarios = {"shift": [0.0, np.log(2)]}
    batch = rk.value_batch(
        lambda row: book(mus=MUS + row["shift"]), scenarios, rk.TVaR(level), rtol=1e-3
    )
    assert np.all(batch.ok)
    np.testing.assert_allclose(batch.by_line, [parts, 2 * parts], rtol=1e-3)


def test_the_default_tolerance_is_one_that_rays_reach():
    point, _, level = between_points(law(), 0.995)
    capital = rk.allocate(book(), rk.TVaR(level))
    assert capital.method == "rays" and "ok at rtol=0.001, by the rays method" in repr(capital)
    np.testing.assert_allclose(capital.by_line, law().above(point)[1], rtol=float(capital.error))


def test_a_fine_tolerance_gives_a_good_answer_and_says_why_it_stopped():
    point, _, level = between_points(law(), 0.995)
    with pytest.warns(rk.AccuracyWarning):
        capital = rk.allocate(book(), rk.TVaR(level), rtol=1e-6)
    assert capital.error < 1e-4 and "Ask for rtol=1e-3" in capital.note
    np.testing.assert_allclose(capital.by_line, law().above(point)[1], rtol=1e-4)


def test_a_line_without_a_mean_is_infinite_alone():
    lines = rk.Pareto([0.9, 3, 3, 3], 1)
    capital = rk.allocate(rk.CopulaPortfolio(book().copula, lines), rk.TVaR(0.9), rtol=1e-2)
    assert capital.total == capital.by_line[0] == np.inf and np.isfinite(capital.by_line[1:]).all()


def test_blocks_of_points_make_up_one_net():
    basis, flips = sobol_net(5, 16, 8)
    points = np.hstack([uniforms(basis[3], flip) for flip in flips[3]])
    assert np.all(np.sort(np.floor(128 * points), axis=1) == np.arange(128))


def test_normal_lines_have_a_normal_total():
    sds = np.array([1.0, 2.0, 1.5, 0.5])
    model = rk.CopulaPortfolio(book().copula, rk.Normal([3, -1, 0, 2], sds))
    covariances, height = sds * (MATRIX @ sds), stats.norm.pdf(special.ndtri(0.99)) / 0.01
    parts = np.array([3, -1, 0, 2]) + covariances / np.sqrt(covariances.sum()) * height
    check(rk.allocate(model, rk.TVaR(0.99), rtol=1e-3), parts, 1e-3)


def test_net_of_a_stop_loss():
    amounts = STEP * np.arange(len(law().masses))
    net = amounts - np.clip(amounts - 13, 0, 2)
    point, _, level = between_points(law(), 0.9)
    tvar = net[point + 1 :] @ law().masses[point + 1 :] / (1 - level)
    cover = rk.Reinsured(book(), rk.Treaty(aggregate_deductible=13, aggregate_limit=2))
    check(rk.allocate(cover.net, rk.TVaR(level), rtol=1e-3), [tvar], 1e-3)


@pytest.mark.slow
def test_three_compound_lines_get_only_a_short_try_at_the_default_tolerance():
    lines = [compound(rate, 1 / rate) for rate in (1, 4, 10)]
    exact = joined(on_points(lines, STEP), normal_nodes(LOADINGS[:3]))
    point, _, level = between_points(exact, 0.99)
    copula = rk.GaussianCopula(correlation=MATRIX[:3, :3])
    with pytest.warns(rk.AccuracyWarning):
        model = rk.CopulaPortfolio(copula, [x.model for x in lines])
        capital = rk.allocate(model, rk.TVaR(level), rtol=1e-6)
    assert capital.error < 3e-4 and "Ask for rtol=1e-3" in capital.note
    np.testing.assert_allclose(capital.by_line, exact.above(point)[1], rtol=3e-4)


def test_reserves_below_zero_beside_a_compound_line():
    def capital(by):
        reserves = rk.Shifted(rk.Lognormal.from_mean(100, 0.1), by)
        lines = [rk.Compound(rk.Poisson(3), rk.Lognormal(2.5, 1)), reserves]
        model = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), lines)
        return rk.allocate(model, rk.VaR(0.995), rtol=1e-2).total

    np.testing.assert_allclose(capital(-100), capital(0) - 100, rtol=1e-9)
