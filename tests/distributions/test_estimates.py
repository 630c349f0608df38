"""Experts' estimates and truncation, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from books import close
from claim_size_checks import assert_gradients, assert_pieces_match, piece_report
from scipy import stats

import jaxrisk as rk


def test_an_interval_holds_its_probability():
    law = rk.Lognormal.from_interval([1e5, 2.0], [1e6, 3.0], [0.9, 0.5])
    exact = stats.lognorm(np.asarray(law.sigma), scale=np.exp(law.mu))
    close(exact.cdf([[1e5, 2.0], [1e6, 3.0]]), [[0.05, 0.25], [0.95, 0.75]], rtol=1e-12)
    slope = jax.grad(lambda high: rk.Lognormal.from_interval(1.0, high).mu)(4.0)
    close(slope, 1 / 8)


def test_capital_from_an_interval():
    line = rk.Compound(rk.Poisson(3.1), rk.Lognormal.from_interval(1e5, 1e6))
    close(rk.allocate(line, rk.VaR(0.99)).total, 4_084_346)
    close(rk.allocate(line, rk.TVaR(0.99)).total, 4_774_111)


@pytest.mark.slow
def test_capital_from_an_uncertain_rate_and_a_pert_loss():
    rate = rk.Pert(0.2, 0.3, 0.5, confidence=1)
    line = rk.Conditional(lambda r: rk.Compound(rk.Poisson(r), rk.Pert(1, 5, 16)), rate)
    close(rk.allocate(line, rk.VaR(0.99)).total, 16.3108, rtol=4e-6)
    close(rk.allocate(line, rk.TVaR(0.99)).total, 19.6592, rtol=4e-6)


@pytest.mark.parametrize("given", [(1, 5, 16, 4), (0, 0, 3, 4), (2, 7, 7, 4), (1e6, 2e6, 9e6, 0)])
def test_pert_is_a_moved_beta(given):
    low, mode, high, weight = given
    shapes = 1 + weight * np.array([mode - low, high - mode]) / (high - low)
    law, exact = rk.Pert(*given), stats.beta(*shapes, low, high - low)
    x = exact.ppf([1e-6, 0.1, 0.5, 0.9, 0.99999])
    close(law.pdf(x), exact.pdf(x), rtol=1e-9)
    close(law.sf(x), exact.sf(x), rtol=1e-9)
    close(law.mean(), (low + weight * mode + high) / (weight + 2), rtol=1e-13)
    close(law.variance(), exact.var(), rtol=1e-12)
    limited = exact.expect(lambda y: y**2, ub=x[2]) + x[2] ** 2 / 2
    close(law.limited_moment(x[2], 2), limited, rtol=1e-7)
    assert_pieces_match(piece_report(law, x), exact.cdf(x))


def test_a_gamma_kept_above_five():
    law = rk.Truncated(rk.Gamma(11, rate=3), low=5)
    close([law.mean(), law.quantile(0.99)], [5.718369, 7.951737], rtol=1e-7)
    close(rk.allocate(law, rk.VaR(0.99)).total, 7.951737)


@pytest.mark.parametrize("ends", [(2, 9), (-np.inf, 3), (1e4, np.inf), (50, 50.001)])
def test_a_truncated_pareto(ends):
    law, whole = rk.Truncated(rk.Pareto(3.5, 2), *ends), stats.lomax(3.5, scale=2)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    upper, lower = whole.sf(ends)
    # Sixth powers of the level tame the endless tail.
    part, weights = ((nodes + 1) / 2) ** 6, 3 * weights * ((nodes + 1) / 2) ** 5
    amounts = whole.isf(lower + (upper - lower) * part)
    close(law.mean(), weights @ amounts, rtol=1e-9)
    close(law.variance(), weights @ (amounts - weights @ amounts) ** 2, rtol=1e-7)
    close(law.sf(amounts[150::60]), part[150::60], rtol=1e-6)
    close(law.quantile(1 - part[150::60]), amounts[150::60], rtol=1e-10)


def test_truncation_is_open_below_and_closed_above():
    law = rk.Discrete([0, 1, 2, 3], [0.1, 0.2, 0.3, 0.4])
    close(rk.Truncated(law, low=1).pmf([0, 1, 2, 3]), [0, 0, 3 / 7, 4 / 7])
    close(rk.Truncated(law, high=2).pmf([0, 1, 2, 3]), [1 / 6, 2 / 6, 3 / 6, 0])
    close(rk.Truncated(law, low=[0, 2]).mean(), [2 / 0.9, 3])


@pytest.mark.slow
@pytest.mark.parametrize("law", [rk.Pert(1, 5, 16), rk.Truncated(rk.Lognormal(1, 1), 2, 20)])
def test_gradients(law):
    x = jnp.array([3.0, 12.0])
    assert_gradients(lambda law: jnp.append(law._sf(x), law._moment_above(2, x)), law)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rk.Pert(1, 20, 16), "must rise in that order"),
        (lambda: rk.Pert(2, 2, 2), "use Constant"),
        (lambda: rk.Lognormal.from_interval(5, 2), "high / low must be above 1"),
        (lambda: rk.Lognormal.from_interval(0, 2), "low must be positive"),
        (lambda: rk.Lognormal.from_interval(1, 2, 90), "write 0.9"),
        (lambda: rk.Truncated(rk.Uniform(0, 1), low=2), "Uniform has no mass above 2"),
        (lambda: rk.Truncated(rk.Uniform(0, 1), 0.5, 0.2), "low must be below high"),
        (lambda: rk.Truncated(stats.expon(), 1), "from_scipy"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize(("mean", "low", "high"), [(1, 0, np.inf), (-6, 0, np.inf), (1, 0, 1e-6)])
def test_a_truncated_normal_is_a_claim_size(mean, low, high):
    law = rk.Truncated(rk.Normal(mean, 1), low=low, high=high)
    exact = stats.truncnorm(low - mean, high - mean, mean)
    tail_mean = exact.expect(lb=exact.ppf(0.99), ub=min(high, 20), conditional=True, epsabs=0)
    close(rk.allocate(law, rk.TVaR(0.99)).total, tail_mean)
    with pytest.raises(ValueError, match="low must be zero or more"):
        rk.Truncated(rk.Normal(mean, 1), high=high)
