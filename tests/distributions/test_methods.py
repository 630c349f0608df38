"""The public methods, finite laws, transforms and laws that users bring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from claim_size_checks import assert_pieces_match, piece_report
from scipy import stats

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import parameter
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.beta import Beta
from jaxrisk.distributions.sizes.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma
from jaxrisk.distributions.sizes.inverse_gamma import InverseGamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.distributions.sizes.mixture import Mixture
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.scipy_laws.convert import from_scipy
from jaxrisk.distributions.sizes.uniform import Uniform
from jaxrisk.distributions.sizes.weibull import Weibull
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.scaled import Scaled

X = np.array([0.4, 1.5, 6.0])
ERLANG = MixedErlang([0.3, 0.0, 0.5], 2.0, zero=0.2)
slow = pytest.mark.slow


@pytest.mark.parametrize("unit", [1.0, 0.1])
def test_levels_on_the_jumps_of_a_die(unit):
    faces = unit * np.arange(1, 7)
    die = Discrete(faces[::-1], [1 / 6] * 6)
    np.testing.assert_array_equal(die.quantile(np.arange(1, 7) / 6), faces)
    np.testing.assert_array_equal(die.quantile(np.arange(6) / 6 + 1e-12), faces)


def test_ties_and_rare_values():
    law = Empirical([0, 1, 1, 1, 2, 3, 4, 8, 12, 25])
    assert law.quantile(0.85) == 12
    np.testing.assert_allclose(law.pmf([0, 1, 1.5, np.inf]), [0.1, 0.3, 0, 0])
    rare = Discrete([1, 2, 3, 4], [0.5, 1e-30, 0.5, 1e-40])
    np.testing.assert_allclose([rare.pmf(2), rare.sf(3)], [1e-30, 1e-40])


def test_vector_parameters_are_lines():
    law = Layer(Lognormal([0.0, 1.0], 0.5), limit=[np.inf, 2.0])
    exact = stats.lognorm(0.5, scale=np.exp([0.0, 1.0]))
    expected = np.where(X[:, None] >= [np.inf, 2], 1, exact.cdf(X[:, None]))
    np.testing.assert_allclose(law.cdf(X[:, None]), expected)
    np.testing.assert_allclose(law.mean(), law.severity.limited_moment([np.inf, 2.0]))
    with pytest.raises(ValueError, match=r"x\[:, None\]"):
        law.cdf(X)


@pytest.mark.parametrize(
    ("family", "cv"),
    [
        *[(f, 0.4) for f in (Gamma, Lognormal, InverseGamma, InverseGaussian, Beta, Uniform)],
        *[(f, 1.7) for f in (Pareto, SingleParameterPareto, GeneralizedPareto, Weibull)],
    ],
)
def test_from_mean(family, cv):
    law = family.from_mean(0.3, cv)
    np.testing.assert_allclose([law.mean(), law.std()], [0.3, 0.3 * cv], rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "kind"),
    [
        (Exponential(2.0), "Gamma"),
        (Lognormal(0.1, 0.7), "Lognormal"),
        (ERLANG, "MixedErlang"),
        (Pareto(3.5, 2.0), "MomentTransform"),
        (SingleParameterPareto(3.5, 1.0), "SingleParameterPareto"),
        (Discrete([0, 1.5, 6], [0.2, 0.5, 0.3]), "Discrete"),
        pytest.param(Weibull(1.5, 2.0), "GeneralizedGamma", marks=slow),
        pytest.param(GeneralizedGamma(2, 1.0, 0.7), "GeneralizedGamma", marks=slow),
        pytest.param(InverseGamma(4, 2.0), "InverseGamma", marks=slow),
        pytest.param(Beta(2, 3, 7.0), "Beta", marks=slow),
        pytest.param(Scaled(Gamma(2, rate=3.0), 2.0), "Scaled", marks=slow),
        pytest.param(Mixture([Exponential(1), Constant(1.5)], [0.4, 0.6]), "Mixture", marks=slow),
        pytest.param(Layer(Lognormal(0, 1), limit=6.0), "MomentTransform", marks=slow),
    ],
)
def test_moment_transform(law, kind):
    biased, weight = law.moment_transform(2), X**2 / float(law.moment(2))
    assert type(biased).__name__ == kind
    both = jax.jit(lambda law: jnp.stack([law.pdf(X), law.pmf(X)]))
    np.testing.assert_allclose(both(biased), weight * both(law), rtol=1e-11)


@slow
def test_general_moment_transform():
    biased, exact = Pareto(2.5, 1.0).moment_transform(), stats.betaprime(2, 1.5)
    np.testing.assert_allclose(biased.quantile([0.1, 0.999]), exact.ppf([0.1, 0.999]), rtol=1e-11)
    assert biased.mean() == pytest.approx(exact.mean())
    assert_pieces_match(piece_report(biased, X), exact.cdf(X))


def erlang_average(law, method, x):
    shapes = np.arange(1, law.weights.size + 1)
    return getattr(stats.gamma(shapes, scale=1 / float(law.rate)), method)(x[:, None]) @ law.weights


@slow
def test_mixed_erlang_with_large_shapes():
    weights = np.zeros(1000)
    weights[[0, 299, 999]] = 0.3, 0.2, 0.4
    law, x = MixedErlang(weights, 2.0, zero=0.1), np.array([1e-3, 2, 140, 490, 800])
    np.testing.assert_allclose(law.pdf(x), erlang_average(law, "pdf", x), rtol=1e-11)
    np.testing.assert_allclose(law.sf(x), erlang_average(law, "sf", x), rtol=1e-11)
    assert_pieces_match(piece_report(law, x), 0.1 + erlang_average(law, "cdf", x))


def test_mixed_erlang_operations():
    np.testing.assert_allclose(ERLANG.at_rate(5.0).sf(X), erlang_average(ERLANG, "sf", X))
    tilted, laplace = ERLANG.tilted(1.0), 0.2 + 0.3 * 2 / 3 + 0.5 * (2 / 3) ** 3
    np.testing.assert_allclose(tilted.pdf(X), np.exp(-X) * ERLANG.pdf(X) / laplace)
    assert tilted.pmf(0) == pytest.approx(0.2 / laplace)
    levels = ERLANG.cdf(ERLANG.quantile([0.1, 0.2, 0.9]))
    np.testing.assert_allclose(levels, [0.2, 0.2, 0.9])


def test_mixed_erlang_approximation():
    claim = Lognormal(0.0, 0.4)
    near = MixedErlang.approximating(claim, 20.0)
    assert near.mean() == pytest.approx(float(claim.mean()), rel=1e-10)
    upper = MixedErlang.approximating(claim, 20.0, shapes=200, method="upper")
    cells = np.diff(stats.lognorm.cdf(np.arange(200) / 20, 0.4))
    np.testing.assert_allclose(upper.weights[:-1], cells, atol=1e-14)


@pytest.mark.parametrize(
    ("law", "transform", "mean", "rate"),
    [
        (Exponential(2.0), lambda s: 1 / (1 + 2 * s), 2, 0.5),
        (Scaled(Gamma(2, rate=3.0), 2.0), lambda s: (1 + s / 1.5) ** -2, 4 / 3, 1.5),
        (InverseGaussian(2.0, 3.0), lambda s: np.exp(1.5 - 1.5 * np.sqrt(1 + s * 8 / 3)), 2, None),
        (ERLANG, lambda s: 0.2 + 0.3 / (1 + s / 2) + 0.5 / (1 + s / 2) ** 3, 0.9, 2),
        (
            Mixture([Discrete([1, 2], [0.5, 0.5]), Gamma(2, scale=1.0)], [0.5, 0.5]),
            lambda s: (np.exp(-s) + np.exp(-2 * s)) / 4 + 0.5 / (1 + s) ** 2,
            1.75,
            None,
        ),
    ],
)
def test_laplace_transforms(law, transform, mean, rate):
    s = np.array([1e-20 + 1e-20j, 0.3 + 2j, -0.2 + 0j, -5 + 0j])
    logs = np.asarray(jax.jit(lambda law: law._log_laplace(jnp.asarray(s)))(law))
    assert logs[0] == pytest.approx(-mean * s[0], rel=1e-13, abs=0)
    np.testing.assert_allclose(np.exp(logs[:3]), transform(s[:3]), rtol=1e-13)
    assert abs(logs[3].imag) > 1
    assert law._erlang_rate() == rate


class HalfLogistic(ContinuousSeverity):
    scale: jax.Array = parameter(POSITIVE)

    def _log_density(self, x):
        return jnp.log(2 / self.scale) - x / self.scale + 2 * jax.nn.log_sigmoid(x / self.scale)

    def _inner_tails(self, x):
        return jnp.tanh(x / self.scale / 2), 2 * jax.nn.sigmoid(-x / self.scale)

    def _typical(self):
        return self.scale


def test_a_new_family_needs_little():
    law, exact = HalfLogistic(2.0), stats.halflogistic(scale=2)
    assert law.variance() == pytest.approx(exact.var(), rel=1e-12)
    assert jax.grad(lambda law: law.quantile(0.9))(law).scale == pytest.approx(exact.ppf(0.9) / 2)
    assert_pieces_match(piece_report(law, X), exact.cdf(X))


@pytest.mark.parametrize(
    ("frozen", "index"),
    [
        (stats.fisk(3, scale=1e6), 3),
        (stats.fisk(1), 1),
        (stats.levy(), 0.5),
        (stats.lognorm(2), np.inf),
        (stats.gamma(0.3, scale=1e-9), np.inf),
        (stats.lomax(60), 60),
        (stats.halfnorm(), np.inf),
        pytest.param(stats.triang(0.3, 1, 4), np.inf, marks=slow),
        pytest.param(stats.beta(0.5, 0.7), np.inf, marks=slow),
        pytest.param(stats.pareto(2.5), 2.5, marks=slow),
    ],
)
def test_continuous_scipy_laws(frozen, index):
    law, x = from_scipy(frozen), frozen.ppf([1e-3, 0.5, 0.999])
    assert law._tail_index() == pytest.approx(index, rel=1e-8)
    np.testing.assert_allclose(law.sf(x), frozen.sf(x), rtol=1e-9)
    np.testing.assert_allclose(law.pdf(x), frozen.pdf(x), rtol=1e-9)
    assert law.mean() == pytest.approx(frozen.mean() if index > 1 else np.inf, rel=1e-9, abs=0)


@slow
@pytest.mark.parametrize("frozen", [stats.fisk(3), stats.triang(0.3, 1, 4), stats.beta(0.5, 0.7)])
def test_pieces_of_scipy_laws(frozen):
    x = frozen.ppf([1e-3, 0.5, 0.999])
    assert_pieces_match(piece_report(from_scipy(frozen), x), frozen.cdf(x))


def test_discrete_scipy_laws():
    frozen = stats.nbinom(3, 0.2, loc=1)
    np.testing.assert_allclose(from_scipy(frozen).sf([3, 300]), frozen.sf([3, 300]), rtol=1e-10)
    heavy = from_scipy(stats.zipf(2.5))
    assert heavy.mean() == pytest.approx(stats.zipf(2.5).mean(), rel=1e-7)
    assert heavy._tail_index() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Exponential(1).quantile(99.5), "percentage, write 0.995"),
        (lambda: Exponential(1).moment(-1), "order must be positive"),
        (lambda: Exponential(1).limited_moment(-1), "limit must be"),
        (lambda: Gamma(2), "exactly one of"),
        (lambda: Lognormal(5000, 1), "from_mean"),
        (lambda: Uniform(3, 2), "not the width"),
        (lambda: Pareto.from_mean(1, 0.5), "above 1"),
        (lambda: Beta.from_mean(0.5, 2), "No law on"),
        (lambda: Pareto(1.5, 1).moment_transform(2), "infinite"),
        (lambda: Constant(0).moment_transform(), "always 0"),
        (lambda: Discrete([1, 2], [1.0]), "one probability for each"),
        (lambda: ERLANG.at_rate(1.0), "at least the old"),
        (lambda: ERLANG.at_rate(1e9), "lower rate"),
        (lambda: ERLANG.tilted(-2.0), "rate \\+ t"),
        (lambda: from_scipy(stats.norm()), "never negative"),
        (lambda: from_scipy(stats.gamma), "frozen"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
