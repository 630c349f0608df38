"""Models given by a mixing variable, against series and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxrisk as rk

RATES, SCALES = np.array([[2.0, 1.0], [4.0, 2.0]]), np.array([[1.0, 0.5], [1.0, 0.5]])
COUNTS = np.arange(400)


def shared_factor(mixing, slope=2.0):
    """Jiang and Ren's Section 4.4: rates and claim means are both linear in the factor."""

    def build(theta, slope):
        rates = jnp.array([slope, RATES[1, 0]]) * theta + RATES[:, 1]
        claims = rk.Exponential(SCALES[0, 0] * theta + SCALES[0, 1])
        return rk.Portfolio(
            {
                "injury": rk.Compound(rk.Poisson(rates[0]), claims),
                "damage": rk.Compound(rk.Poisson(rates[1]), claims),
            }
        )

    return rk.Conditional(build, mixing, {"slope": slope})


def means_above(nodes, weights, threshold, slope=2.0):
    """Theorem 4.4: given the factor, line k's moment transform adds one size-biased claim."""
    rates = np.outer(nodes, [slope, RATES[1, 0]]) + RATES[:, 1]
    scale = SCALES[0, 0] * nodes + SCALES[0, 1]
    counts = stats.poisson.pmf(COUNTS, rates.sum(axis=1, keepdims=True))
    at = (threshold / scale)[:, None]
    passes = np.sum(counts[:, 1:] * special.gammaincc(COUNTS[1:], at), axis=1)
    with_biased_claim = np.sum(counts * special.gammaincc(COUNTS + 2, at), axis=1)
    return (weights * scale * with_biased_claim) @ rates / (weights @ passes)


def lognormal_rule(sigma):
    scores = np.arange(-8, 8, 0.01)
    return np.exp(sigma * scores), stats.norm.pdf(scores) / 100


def test_counts_and_claims_that_share_a_factor():
    for sigma, threshold in ((0.3, 60.0), (0.1, 20.0)):
        capital = rk.allocate(shared_factor(rk.Lognormal(0, sigma)), rk.CTE(threshold=threshold))
        assert capital.ok and capital.names == ("injury", "damage")
        np.testing.assert_allclose(
            capital.by_line, means_above(*lognormal_rule(sigma), threshold), 1e-6
        )


@pytest.mark.slow
def test_gradients_reach_the_mixing_law_and_the_parameters():
    def exact(sigma, slope):
        return means_above(*lognormal_rule(sigma), 60.0, slope)[0]

    slopes = jax.grad(lambda model: rk.allocate(model, rk.CTE(threshold=60.0)).by_line[0])(
        shared_factor(rk.Lognormal(0, 0.3))
    )
    step = 1e-5
    np.testing.assert_allclose(
        [slopes.mixing.sigma, slopes.parameters["slope"]],
        [
            (exact(0.3 + step, 2) - exact(0.3 - step, 2)) / (2 * step),
            (exact(0.3, 2 + step) - exact(0.3, 2 - step)) / (2 * step),
        ],
        rtol=1e-5,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mixing", "nodes", "weights"),
    [
        (
            lambda: rk.Discrete([0, 1, 3], [0.2, 0.7, 0.1]),
            np.array([0, 1, 3]),
            np.array([0.2, 0.7, 0.1]),
        ),
        (lambda: rk.Poisson(1.5), COUNTS[:30], stats.poisson.pmf(COUNTS[:30], 1.5)),
    ],
)
def test_discrete_mixing_is_a_sum(mixing, nodes, weights):
    capital = rk.allocate(shared_factor(mixing()), rk.CTE(threshold=60.0))
    np.testing.assert_allclose(capital.by_line, means_above(nodes, weights, 60.0), rtol=1e-6)


@pytest.mark.slow
def test_mixing_with_atoms_and_a_density():
    roots, weights = np.polynomial.legendre.leggauss(60)
    nodes = np.append(roots + 1, [0, 2])
    weights = np.append(weights * np.exp(-roots - 1.5), [-np.expm1(-0.5), np.exp(-2.5)])
    mixing = rk.Layer(rk.Exponential(1), attachment=0.5, limit=2)
    capital = rk.allocate(shared_factor(mixing), rk.CTE(threshold=40.0))
    np.testing.assert_allclose(capital.by_line, means_above(nodes, weights, 40.0), rtol=1e-6)


def lomax_by_mixing(shape, scale=2.0):
    """An exponential claim whose rate is gamma is Pareto."""
    return rk.Conditional(lambda rate: rk.Exponential(scale / rate), rk.Gamma(shape, rate=1))


@pytest.mark.slow
def test_heavy_mixing_tails_are_right_or_infinite():
    for shape in (3.0, 1.5):
        exact = 2 * (0.01 ** (-1 / shape) * shape / (shape - 1) - 1)
        np.testing.assert_allclose(
            rk.allocate(lomax_by_mixing(shape), rk.TVaR(0.99)).total, exact, 1e-6
        )
    for shape in (1.0, 0.8):
        assert rk.allocate(lomax_by_mixing(shape), rk.TVaR(0.99)).total == np.inf
    with pytest.warns(rk.AccuracyWarning, match="quadrature"):
        assert not rk.allocate(lomax_by_mixing(1.05), rk.TVaR(0.99), lattice=2048).ok


@pytest.mark.parametrize(
    ("mixing", "indices"),
    [
        (lambda: rk.Pareto(3, 1), [3, 1.5, np.inf]),
        (lambda: rk.Pareto(1, 1), [1, 0.5, np.inf]),
        pytest.param(lambda: rk.Lognormal(0, 2), [np.inf] * 3, marks=pytest.mark.slow),
    ],
)
def test_each_line_loses_the_moments_that_it_should(mixing, indices):
    def build(theta):
        return rk.Compound(
            rk.Poisson(jnp.array([theta, theta, 1])), rk.Exponential(jnp.array([1, theta, 1]))
        )

    (mark,) = rk.Conditional(build, mixing())._tail_marks()
    np.testing.assert_allclose(mark.index, indices, rtol=1e-3)
    assert np.all(mark.index <= np.array(indices) + 1e-4 * (np.array(indices) > 1))


def poisson_claims(rate):
    mixing = rk.Discrete([0.5, 2.0], [0.5, 0.5])
    return rk.Conditional(lambda t: rk.Compound(rk.Poisson(rate * t), rk.Constant(1.0)), mixing)


def test_values_that_build_closes_over_are_data():
    assert jax.tree.structure(poisson_claims(3.0)) == jax.tree.structure(poisson_claims(4.0))
    assert hash(jax.tree.structure(poisson_claims(3.0))) == hash(
        jax.tree.structure(poisson_claims(4.0))
    )
    np.testing.assert_allclose(poisson_claims(4.0).build(2.0).count.rate, 8)


@pytest.mark.slow
def test_closed_over_values_work_under_grad_and_vmap():
    def exact(rate):
        mass = (stats.poisson.pmf(COUNTS, rate / 2) + stats.poisson.pmf(COUNTS, 2 * rate))[11:]
        return mass @ COUNTS[11:] / mass.sum()

    def total(rate):
        return rk.allocate(poisson_claims(rate), rk.CTE(threshold=10.0)).total

    np.testing.assert_allclose(total(3.0), exact(3.0), rtol=1e-9)
    np.testing.assert_allclose(jax.grad(total)(3.0), (exact(3.0001) - exact(2.9999)) / 2e-4, 1e-6)
    np.testing.assert_allclose(jax.vmap(total)(jnp.array([4.0, -1.0])), [exact(4.0), np.nan], 1e-9)


@pytest.mark.slow
def test_each_line_can_stand_alone():
    model = shared_factor(rk.Discrete([0, 1, 3], [0.2, 0.7, 0.1]))
    ((positions, alone),) = model._margins()
    line = alone(int(np.argmax(positions == 1))).build(3.0)
    np.testing.assert_allclose([line.count.rate, line.severity.scale], [14, 3.5])


@pytest.mark.slow
def test_draws_agree_with_the_law():
    draws = np.asarray(shared_factor(rk.Lognormal(0, 0.3)).sample(jax.random.key(4), 50_000))
    tail = draws[draws.sum(axis=1) > 30]
    exact = means_above(*lognormal_rule(0.3), 30.0)
    assert np.all(np.abs(tail.mean(axis=0) - exact) < 4 * tail.std(axis=0) / np.sqrt(len(tail)))


def joined_compounds(theta):
    return rk.CopulaPortfolio(
        rk.FrankCopula(theta), rk.Compound(rk.Poisson([1, 2]), rk.Constant(1))
    )


@pytest.mark.parametrize(
    ("build", "mixing", "message"),
    [
        (
            lambda t: rk.Binomial(3, t),
            lambda: rk.Lognormal(0, 1),
            "invalid model.*p must be between",
        ),
        (rk.Exponential, lambda: rk.Discrete([0, 1], [0.1, 0.9]), "the value 0, .*scale must be"),
        (lambda t: rk.Exponential(1 + t), lambda: rk.Poisson(1e6), "more than 1,024 counts"),
        (lambda t: rk.Exponential(1 if t > 1 else 2), lambda: rk.Poisson(1), "jnp.where"),
        (lambda t: [rk.Exponential(t)], lambda: rk.Lognormal(0, 1), "Portfolio"),
        (lambda: rk.Exponential(1), lambda: rk.Lognormal(0, 1), "calling build failed"),
        (rk.Exponential(1), lambda: rk.Lognormal(0, 1), "must be callable"),
        (rk.Exponential, lambda: rk.Lognormal([0, 1], 1), "one variable"),
        (rk.Exponential, lambda: 2.0, "mixing must be a claim size"),
        (joined_compounds, lambda: rk.Lognormal(0, 1), "cannot be inside"),
    ],
)
def test_slips_are_named(build, mixing, message):
    with pytest.raises(ValueError, match=message):
        rk.Conditional(build, mixing())
