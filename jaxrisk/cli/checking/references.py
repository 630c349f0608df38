"""A model of each kind as a function of one parameter, beside its right answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxrisk.cli.checking.answers import (
    capped_pareto,
    gamma_mixture,
    log_logistic,
    lognormals,
    normal,
    outcomes,
)
from jaxrisk.core.model import Model
from jaxrisk.dependence.copulas.elliptical import GaussianCopula
from jaxrisk.dependence.copulas.fgm import FGMCopula
from jaxrisk.dependence.joint_counts.common_shock import CommonShock
from jaxrisk.dependence.joint_counts.copula_counts import CopulaCounts
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.normal import Normal
from jaxrisk.distributions.sizes.pareto import Pareto
from jaxrisk.distributions.sizes.scipy_laws.convert import from_scipy
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.scaled import Scaled
from jaxrisk.models.catastrophe.event_table import event_table
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.factors.gamma_factors import GammaFactors
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.models.sarmanov.kernels import FGMKernel
from jaxrisk.models.sarmanov.model import Sarmanov
from jaxrisk.models.shifted import Shifted

_N = np.arange(60)
_ROW, _COLUMN = _N[:, None], _N[None, :]
_poisson = stats.poisson.pmf


class Reference(NamedTuple):
    """`answer(x)` is the TVaR of `build(x)` by line. Both are taken at `x = at`."""

    build: Callable[[Any], Model]
    answer: Callable[[float], np.ndarray]
    at: float
    rtol: float = 1e-6


def _pair(first: Any, second: Any) -> Any:
    return jnp.stack([first, second])


def _shocked(rate: float) -> np.ndarray:
    first, second = (_poisson(_COLUMN - _ROW, own) for own in (1, 2))
    return gamma_mixture(first.T @ (_poisson(_ROW, rate) * second), _ROW, _COLUMN)


def _fgm_counts(theta: float) -> np.ndarray:
    u, v = stats.poisson.cdf(_ROW, 1), stats.poisson.cdf(_COLUMN, 2)
    cdf = u * v * (1 + theta * (1 - u) * (1 - v))
    return gamma_mixture(np.diff(np.diff(cdf, prepend=0), axis=0, prepend=0), _ROW, _COLUMN)


def _fgm_exponentials(theta: float) -> np.ndarray:
    """An exponential law of mean 2 is a geometric number of those of mean 1."""
    whole = 0.5**_N * (_N > 0)
    kernel = (_N == 1) - whole
    return gamma_mixture(np.outer(whole, whole) + theta * np.outer(kernel, kernel), _ROW, _COLUMN)


def _one_factor(shape: float) -> np.ndarray:
    """Twice a gamma variable is a negative binomial mixture of gamma variables."""
    counts = np.arange(200)
    return np.repeat(gamma_mixture(stats.nbinom.pmf(counts, shape, 0.5), shape + counts + 2) / 2, 2)


def _equal(lines: int, correlation: Any) -> Any:
    return correlation + (1 - correlation) * np.eye(lines)


def _stop_loss(rate: Any) -> Model:
    treaty = Treaty(attachment=1, aggregate_deductible=2)
    return Reinsured(Compound(Poisson(rate), Exponential(1)), treaty).ceded


def _reinstated(rate: Any) -> Model:
    year = Compound(Poisson(rate), Discrete([1, 4], [0.5, 0.5]))
    return Reinsured(
        year, Treaty(attachment=2, limit=2, reinstatements=1, reinstatement_rates=0)
    ).net


def _loans(p: float) -> np.ndarray:
    z, defaults = np.linspace(-8, 8, 321)[:, None], np.arange(21)
    chances = stats.norm.cdf((stats.norm.ppf(p) + 0.5 * z) / np.sqrt(0.75))
    probs = 0.05 * (stats.norm.pdf(z) * stats.binom.pmf(defaults, 20, chances)).sum(axis=0)
    return np.repeat(outcomes(probs, defaults) / 20, 20)


_YEARS = np.random.default_rng(0).lognormal(size=(250, 2))
REFERENCES = {
    "heavy tail with a limit": Reference(
        lambda x: Layer(Pareto(x, 1), limit=1000), lambda x: capped_pareto(x, 1000), 1.5
    ),
    "law from SciPy": Reference(
        lambda x: Scaled(from_scipy(stats.fisk(3)), x),  # pyright: ignore[reportCallIssue]
        lambda x: x * log_logistic(3),
        2.0,
    ),
    "compound line": Reference(
        lambda x: Compound(NegativeBinomial(4, 0.5), Gamma(x, scale=1)),
        lambda x: gamma_mixture(stats.nbinom.pmf(_N, 4, 2 / 3), x * _N),
        1.5,
    ),
    "common shock": Reference(
        lambda x: MultiCompound(CommonShock(Poisson(x), Poisson([1, 2])), Exponential([1, 1])),
        _shocked,
        0.5,
    ),
    "copula on counts": Reference(
        lambda x: MultiCompound(CopulaCounts(FGMCopula(x), Poisson([1, 2])), Exponential([1, 1])),
        _fgm_counts,
        0.5,
    ),
    "mixing variable": Reference(
        lambda x: Conditional(lambda t: Compound(Poisson(t), Exponential(1)), Gamma(4, scale=x)),
        lambda x: gamma_mixture(stats.nbinom.pmf(_N, 4, 1 / (1 + x)), _N),
        0.5,
    ),
    "copula on lines": Reference(
        lambda x: CopulaPortfolio(GaussianCopula(correlation=x), Lognormal([0, 0], 0.5)),
        lambda x: lognormals(0.5, _equal(2, x)),
        0.3,
        1e-4,
    ),
    "correlation matrix": Reference(
        lambda x: CopulaPortfolio(
            GaussianCopula(correlation=_equal(3, -0.1)), Lognormal([0, 0, 0], x)
        ),
        lambda x: lognormals(x, _equal(3, -0.1)),
        0.3,
        1e-3,
    ),
    "loan book": Reference(
        lambda x: CopulaPortfolio(
            GaussianCopula(correlation=0.25),
            Scaled(Binomial(1, x), np.ones(20)),  # pyright: ignore[reportCallIssue]
        ),
        _loans,
        0.02,
        1e-4,
    ),
    "Sarmanov": Reference(
        lambda x: Sarmanov([Exponential(2), Exponential(2)], x, FGMKernel()), _fgm_exponentials, 0.5
    ),
    "mixed gamma": Reference(
        lambda x: MixedGamma([[1, 2], [3, 4]], [1, 1], _pair(x, 1 - x)),
        lambda x: gamma_mixture(np.array([x, 1 - x]), np.array([1, 3]), np.array([2, 4])),
        0.4,
    ),
    "gamma factors": Reference(
        lambda x: GammaFactors([[1, 1, 0], [1, 0, 1]], x * np.eye(3)[0] + np.array([0, 1, 1]), 1),
        _one_factor,
        1.5,
    ),
    "stop loss": Reference(
        _stop_loss, lambda x: gamma_mixture(_poisson(_N, x / np.e), _N) - 2, 4.0, 1e-4
    ),
    "net of reinstatements": Reference(
        _reinstated,
        lambda x: outcomes(
            _poisson(_ROW, x / 2) * _poisson(_COLUMN, x / 2),
            _ROW + 4 * _COLUMN - np.minimum(2 * _COLUMN, 4),
        ),
        3.0,
        1e-4,
    ),
    "gains and losses": Reference(
        lambda x: Portfolio([Normal(-1, x), Shifted(Normal(2, 1), -3)]),
        lambda x: normal(np.array([-1, -1]), np.array([x, 1])),
        2.0,
    ),
    "event table": Reference(
        lambda x: Compound(Poisson(x), event_table([1, 1], {"a": [1, 2], "b": [0, 3]}).severity),
        lambda x: outcomes(
            _poisson(_ROW, x / 2) * _poisson(_COLUMN, x / 2), _ROW + 2 * _COLUMN, 3 * _COLUMN
        ),
        1.5,
    ),
    "year table": Reference(
        lambda x: YearTable(x * _YEARS), lambda x: outcomes(np.array(1 / 250), *x * _YEARS.T), 1.0
    ),
}


def batch_model(scenario: dict[str, Any]) -> Model:
    claims = Gamma(np.array([1.5, 2.5]), scale=1)
    return Compound(Poisson(scenario["rate"] * np.array([1, 0.5])), claims)


def batch_answer(rate: float) -> np.ndarray:
    weights = _poisson(_ROW, rate) * _poisson(_COLUMN, rate / 2)
    return gamma_mixture(weights, 1.5 * _ROW, 2.5 * _COLUMN)
