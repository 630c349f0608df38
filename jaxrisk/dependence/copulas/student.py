"""The t copula."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.core.domains import Domain
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers, PyTree
from jaxrisk.dependence.copulas.copula import Factors
from jaxrisk.dependence.copulas.elliptical import (
    Correlations,
    EllipticalCopula,
    EllipticalFactors,
    of_ranks,
)
from jaxrisk.dependence.copulas.factor_rule import log_gamma_nodes, normal_rule
from jaxrisk.numerics.elementary import log_rising, normal_score
from jaxrisk.numerics.quantiles import solve_quantile
from jaxrisk.numerics.special import beta_tails

# The t quantile at normal score s is sinh(s p(s^2)), for a Chebyshev series p on |s| <= _REACH.
_TERMS, _REACH = 64, 8.8
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_SCORES = _REACH * np.cos(_ANGLES / 2)


def absolute_tails(df: Array, t: Array) -> tuple[Array, Array]:
    """The cdf and survival function of `|T|`."""
    ratio = jnp.minimum(t * t / df, 1e150)
    return beta_tails(0.5, df / 2, ratio / (1 + ratio), 1 / (1 + ratio))


def _quantile_series(df: Array) -> Array:
    levels = (
        jnp.asarray(scipy.special.erf(_SCORES / np.sqrt(2))),
        jnp.asarray(scipy.special.erfc(_SCORES / np.sqrt(2))),
    )
    values = jnp.arcsinh(solve_quantile(lambda t: absolute_tails(df, t), *levels)) / _SCORES
    return jnp.matmul(np.cos(np.arange(_TERMS)[:, None] * _ANGLES), values) * (2 / _TERMS)


class _StudentFactors(EllipticalFactors):
    df: Array
    series: Array

    def _score(self, line: PyTree, below: Array, above: Array) -> tuple[Array, Array]:
        score, df = normal_score(below, above), self.df
        x = 2 * (score / _REACH) ** 2 - 1

        def clenshaw(state: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], None]:
            return (term + 2 * x * state[0] - state[1], state[0]), None

        (last, before), _ = jax.lax.scan(clenshaw, (0 * x, 0 * x), self.series[:0:-1])
        t = jnp.sinh(score * (self.series[0] / 2 + x * last - before))
        constant = log_rising(df / 2, 0.5) - jnp.log(np.pi * df) / 2
        return t, constant - (df + 1) / 2 * jnp.log1p(t * t / df)


class StudentCopula(EllipticalCopula):
    """The t copula: that of normal scores divided by one `sqrt(chi_squared(df) / df)`.

    Extremes come together in both tails, even at a correlation of 0. Give one of `correlation` and
    `loadings`.

    Args:
        df: The degrees of freedom, from 1 to 1e8. Fewer tie the tails more.
        correlation: As for `GaussianCopula`.
        loadings: As for `GaussianCopula`.

    Example:
        >>> print(f"{rk.StudentCopula.from_kendall(4, 1 / 3).correlation:.2f}")
        0.50
    """

    df: Parameter = parameter(
        Domain(
            lambda x: (x >= 1) & (x <= 1e8),
            "between 1 and 1e8",
            lambda x: "GaussianCopula is the limit." if x > 1 else "It is the degrees of freedom.",
        )
    )

    def __init__(
        self,
        df: Numbers,
        *,
        correlation: Correlations | None = None,
        loadings: Numbers | None = None,
    ) -> None:
        self.df = df
        self._take(correlation, loadings)

    @classmethod
    def from_kendall(cls, df: Numbers, correlation: Correlations) -> Self:
        """The copula with these values of Kendall's tau.

        Args:
            df: The degrees of freedom, from 1 to 1e8. Fewer tie the tails more.
            correlation: Kendall's tau, in any form that `GaussianCopula` takes. It holds for lines
                without atoms.

        Returns:
            The copula whose correlations are `sin(pi * tau / 2)`.
        """
        return cls(df, correlation=of_ranks(cls.__name__, correlation, "kendall"))

    @classmethod
    def from_spearman(cls, df: Numbers, correlation: Correlations) -> Self:
        """The copula with these values of Spearman's rho, found by quadrature to about 1e-5.

        Args:
            df: The degrees of freedom, from 1 to 1e8. Fewer tie the tails more.
            correlation: Spearman's rho, in any form that `GaussianCopula` takes. It holds for lines
                without atoms.

        Returns:
            The copula. Neither argument may be traced.
        """
        checked = cls(df, correlation=0.0).df
        return cls(df, correlation=of_ranks(cls.__name__, correlation, "spearman", checked))

    def _check_shapes(self) -> None:
        if self.df.ndim:
            raise ValueError(
                f"StudentCopula: df must be one number, but has shape {self.df.shape}."
            )
        super()._check_shapes()

    def _factor_count(self, lines: int) -> int:
        return 1 + self._normal_factor_count(lines)

    def _factors(self, lines: int, size: int) -> Factors:
        rule = normal_rule(self._factor_count(lines), size, self._sharpness(lines))
        log_square, log_factor = log_gamma_nodes(self.df / 2, rule.nodes[..., 0])
        rule = rule.reweighted((rule.nodes[..., 1:], jnp.exp(log_square / 2)), log_factor)
        series = _quantile_series(self.df)
        return _StudentFactors(rule, self._loadings_and_noise(lines), self.df, series)

    def _uniforms(self, key: Array, normals: Array) -> Array:
        square = jax.random.gamma(key, self.df / 2, (len(normals), 1)) / (self.df / 2)
        _, beyond = absolute_tails(self.df, normals / jnp.sqrt(square))
        return jnp.where(normals < 0, beyond / 2, 1 - beyond / 2)
