"""Contract terms, mixtures and splices, against direct integration of their definitions."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claim_size_checks import assert_gradients, assert_pieces_match, piece_report
from scipy import integrate, stats

from jaxrisk.distributions.sizes.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.mixture import Mixture, Splice
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.uniform import Uniform
from jaxrisk.distributions.terms.layer import Franchise, Layer
from jaxrisk.distributions.terms.scaled import Inflated, Scaled, Share
from jaxrisk.distributions.terms.tower import Ceded, Retained

CLAIM, EXACT = Lognormal(0.0, 1.0), stats.lognorm(1.0)
TOWER = ([3.0, 1.0], [np.inf, 2.0], [0.4, 1.0])
LEVELS, POINTS = np.array([0.1, 0.6, 0.9, 0.999]), np.array([0.3, 0.9, 1.1, 2.6, 4.2])


def ceded(x):
    return sum(s * np.clip(x - a, 0, w) for a, w, s in zip(*TOWER, strict=True))


slow = pytest.mark.slow
# (law, its function of the claim, the size that the claim is known to exceed)
TERMS = [
    (Layer(CLAIM, limit=2, attachment=1), lambda x: np.clip(x - 1, 0, 2), 0),
    (Layer(CLAIM), lambda x: x, 0),
    pytest.param(
        Layer(CLAIM, limit=1, attachment=3, per_payment=True),
        lambda x: min(x - 3, 1),
        3,
        marks=slow,
    ),
    (Retained(CLAIM, *TOWER), lambda x: x - ceded(x), 0),
    pytest.param(Ceded(CLAIM, *TOWER), ceded, 0, marks=slow),
    pytest.param(Franchise(CLAIM, 1), lambda x: x * (x > 1), 0, marks=slow),
    pytest.param(Franchise(CLAIM, 1, per_payment=True), lambda x: x, 1, marks=slow),
    pytest.param(
        Share(Layer(Inflated(CLAIM, 0.25), limit=2.5, attachment=1.25), 0.5),
        lambda x: 0.625 * np.clip(x - 1, 0, 2),
        0,
        marks=slow,
    ),
]


@jax.jit
def survey(law, x):
    moments = [law._moment(1), law._moment(2), law._limited_moment(1, x[1])]
    return jnp.stack(moments), law._cdf(x), law._quantile(jnp.asarray(LEVELS))


def expect(function, floor):
    knots = [x for x in (0, 1, 3, 4, 20, np.inf) if x >= floor]
    parts = [
        integrate.quad(lambda x: function(x) * EXACT.pdf(x), a, b, epsabs=1e-12, epsrel=1e-12)[0]
        for a, b in itertools.pairwise(knots)
    ]
    return sum(parts) / EXACT.sf(floor)


def preimage(function, y, low):
    high = 1e6
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) <= y else (low, middle)
    return low


@pytest.mark.parametrize(("law", "function", "floor"), TERMS)
def test_terms_follow_their_definitions(law, function, floor):
    moments, cdf, quantiles = survey(law, POINTS)
    powers = [function, lambda x: function(x) ** 2, lambda x: min(function(x), POINTS[1])]
    np.testing.assert_allclose(moments, [expect(f, floor) for f in powers], rtol=1e-10)
    exact = 1 - EXACT.sf([preimage(function, y, floor) for y in POINTS]) / EXACT.sf(floor)
    np.testing.assert_allclose(cdf, exact, atol=1e-14)
    claims = EXACT.isf((1 - LEVELS) * EXACT.sf(floor))
    np.testing.assert_allclose(quantiles, [function(x) for x in claims], rtol=1e-12)
    assert_pieces_match(piece_report(law, POINTS), exact)


@pytest.mark.parametrize(("attachment", "limit"), [(1e12, 1e12), (1e9, 1.0), (0, 1e30), (5, 0.1)])
def test_remote_and_thin_layers_of_an_infinite_mean(attachment, limit):
    law = Layer(Pareto(0.7, 1.0), limit=limit, attachment=attachment)
    for order in (1, 2):
        exact = integrate.quad(
            lambda t, k=order: k * np.exp(k * t) * (1 + attachment + np.exp(t)) ** -0.7,
            min(np.log(limit), 20) - 60,
            np.log(limit),
            epsabs=0,
            epsrel=1e-12,
        )[0]
        assert law.moment(order) == pytest.approx(exact, rel=1e-10, abs=0)
    assert law._tail_index() == law._decay_rate() == np.inf


def test_an_unlimited_layer_keeps_an_infinite_mean():
    assert Layer(Pareto(0.7, 1.0), attachment=3).mean() == np.inf


@slow
def test_payments_far_in_the_tail_are_memoryless():
    law = Layer(Exponential(1.0), attachment=70, per_payment=True)
    moments, cdf, quantiles = survey(law, POINTS)
    np.testing.assert_allclose(moments[:2], [1, 2], rtol=1e-9)
    np.testing.assert_allclose(quantiles, -np.log1p(-LEVELS), rtol=1e-11)
    assert_pieces_match(piece_report(law, POINTS), cdf)


def test_per_loss_and_per_payment():
    claim = Empirical([0, 1, 2, 3])
    assert Layer(claim).mean() == pytest.approx(1.5)
    assert Layer(claim, per_payment=True).mean() == pytest.approx(2)
    assert Layer(claim, per_payment=True).quantile([0, 1 / 3, 0.5, 1]).tolist() == [1, 1, 2, 3]


def test_a_level_on_the_jump_of_a_franchise():
    levels = EXACT.cdf(1.7) + np.array([0, 1e-12])
    np.testing.assert_allclose(Franchise(CLAIM, 1.7).quantile(levels), [0, 1.7], rtol=1e-10)


def test_round_off_does_not_lose_an_atom():
    law = Layer(Scaled(Discrete([1, 3, 7], [0.2, 0.3, 0.5]), 0.1), limit=0.4, attachment=0.1)
    np.testing.assert_allclose(law.pmf([0, 0.2, 0.3, 0.4]), [0.2, 0.3, 0, 0.5])
    np.testing.assert_allclose(law.cdf([-0.1, 0, 0.2, 0.3, 0.4]), [0, 0.2, 0.5, 0.5, 1])


mean_slopes = jax.jit(jax.grad(lambda law: law.mean()))


@pytest.mark.parametrize(("attachment", "limit"), [(0, np.inf), (1, 0), (1, 2), (2, np.inf)])
def test_layer_slopes_at_the_edges(attachment, limit):
    exact = stats.pareto(3)
    slopes = mean_slopes(Layer(SingleParameterPareto(3, 1), limit=limit, attachment=attachment))
    top = exact.sf(attachment + limit)
    assert slopes.limit == pytest.approx(top, abs=1e-12)
    assert slopes.attachment == pytest.approx(top - exact.sf(attachment), abs=1e-11)
    assert np.isfinite(slopes.severity.shape)


@slow
def test_slopes_of_touching_layers_and_full_shares():
    slopes = mean_slopes(Retained(CLAIM, [1, 3], [2, np.inf], [1, 0.4]))
    layers = [expect(lambda x: np.clip(x - 1, 0, 2), 0), expect(lambda x: max(x - 3, 0), 0)]
    np.testing.assert_allclose(slopes.shares, -np.array(layers), rtol=1e-9)
    low, high = EXACT.sf([1, 3])
    np.testing.assert_allclose(slopes.limits, [-high, 0], atol=1e-12)
    np.testing.assert_allclose(slopes.attachments, [low - high, 0.4 * high], rtol=1e-10)


@pytest.mark.parametrize("limit", [2.0, np.inf])
@slow
def test_layer_curvature(limit):
    law = Layer(CLAIM, limit=limit, attachment=0.5, per_payment=True)
    assert_gradients(lambda law: jnp.concatenate(survey(law, POINTS)), law)


def test_mixture_of_an_atom_and_a_density():
    law = Mixture([Constant(1.0), CLAIM], [0.3, 0.7])
    moments, cdf, quantiles = survey(law, POINTS)
    np.testing.assert_allclose(moments[:2], [0.3 + 0.7 * EXACT.moment(k) for k in (1, 2)])
    np.testing.assert_allclose(cdf, 0.3 * (POINTS >= 1) + 0.7 * EXACT.cdf(POINTS))
    np.testing.assert_allclose(quantiles, [EXACT.ppf(1 / 7), 1, *EXACT.isf([1 / 7, 1 / 700])])
    assert_pieces_match(piece_report(law, POINTS), cdf)
    slopes = jax.jit(jax.grad(lambda law: law.quantile(0.6)))(law)
    assert (slopes.components[0].value, slopes.components[1].mu) == (1, 0)


def test_quantile_at_the_foot_of_a_gap():
    law = Mixture([Uniform(0, 1), Uniform(2, 3)], [0.7, 0.3])
    np.testing.assert_allclose(law.quantile([0.1 * 7, 0.85, 1]), [1, 2.5, 3])


@slow
def test_splice():
    law = Splice([CLAIM, GeneralizedPareto(0.25, 1.5, location=2)], [2], [0.8, 0.2])
    tail = stats.genpareto(0.25, 2, 1.5)
    moments, cdf, quantiles = survey(law, POINTS)
    body = integrate.quad(lambda x: x * EXACT.pdf(x), 0, 2)[0] / EXACT.cdf(2)
    assert moments[0] == pytest.approx(0.8 * body + 0.2 * tail.mean(), rel=1e-9)
    exact = 0.8 * np.minimum(EXACT.cdf(POINTS) / EXACT.cdf(2), 1) + 0.2 * tail.cdf(POINTS)
    np.testing.assert_allclose(cdf, exact, rtol=1e-12)
    np.testing.assert_allclose(quantiles[2:], tail.isf([0.5, 0.005]), rtol=1e-11)
    assert_pieces_match(piece_report(law, POINTS), exact)
    assert law._tail_index() == 4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Share(CLAIM, 50), "percentage, write 0.5"),
        (lambda: Inflated(CLAIM, -5), "percentage, write -0.05"),
        (lambda: Layer(CLAIM, limit=-1), "limit must be"),
        (lambda: Layer(EXACT), "from_scipy"),
        (lambda: Layer(Constant(1), attachment=2, per_payment=True), "no claim is large enough"),
        (lambda: Ceded(CLAIM, [1, 2], [2, 2]), "overlap"),
        (lambda: Retained(CLAIM, [1, 5], [1, 1, 1]), "one entry for each"),
        (lambda: Mixture([CLAIM, CLAIM], [0.5, 0.4]), "sum to 0.9"),
        (lambda: Mixture([CLAIM], [0.5, 0.5]), "one weight for each"),
        (lambda: Splice([Constant(1), Constant(1)], [2], [0.5, 0.5]), r"components\[1\] has no"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_stacked_towers_differentiate_in_their_shares():
    """The flat segments' derivative is mapped over the lines, so their value must be too."""

    def mean(share):
        claim = Retained(Exponential(10.0), [5.0], [20.0], share[None])
        return jax.jit(jax.vmap(lambda law: law._moment(1)))(claim._broadcast(2)).sum()

    layer = 10 * (np.exp(-0.5) - np.exp(-2.5))
    assert jax.jit(jax.grad(mean))(jnp.array(1.0)) == pytest.approx(-2 * layer, rel=1e-10)
