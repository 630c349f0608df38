"""The Weibull law."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma, PowerOfGamma
from jaxrisk.distributions.sizes.matching import mean_and_cv, solve_rising
from jaxrisk.numerics.elementary import (
    at_most,
    cumulative_hazard,
    hazard_tails,
    log_rising,
)
from jaxrisk.runtime.program import program


class Weibull(PowerOfGamma):
    """The Weibull law: survival `exp(-(x / scale)^shape)`.

    The mean is `scale * Gamma(1 + 1 / shape)`, with Euler's gamma function.

    Args:
        shape: Above zero. Below 1 the tail is heavier than an exponential one.
        scale: An amount above zero.

    Example:
        >>> print(f"{rk.Weibull(0.5, 100).mean():.2f}")
        200.00
    """

    shape: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        return cls(*_matched(*mean_and_cv(mean, cv)))

    def _form(self) -> tuple[float, Array, Array]:
        return 1.0, self.scale, self.shape

    def _log_density(self, x: Array) -> Array:
        log = at_most(self._log_gamma(x), 100.0)
        return log - jnp.exp(log) + jnp.log(self.shape / x)

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return hazard_tails(jnp.exp(at_most(self._log_gamma(x), 100.0)))

    def _inner_invert(self, p: Array, q: Array) -> Array:
        return self._from_log_gamma(jnp.log(cumulative_hazard(p, q)))

    def _size_biased(self, order: float) -> GeneralizedGamma:
        return GeneralizedGamma(1 + order / self.shape, self.scale, self.shape)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self.scale * jax.random.exponential(key, (n,)) ** (1 / self.shape)


@program
def _matched(mean: Array, cv: Array) -> tuple[Array, Array]:
    inverse = solve_rising(lambda t: log_rising(1 + t, t) - log_rising(1.0, t), jnp.log1p(cv**2))
    return 1 / inverse, mean * jnp.exp(-log_rising(1.0, inverse))
