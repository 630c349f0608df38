"""The gamma law."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.numerics.elementary import log_rising, past_pole
from jaxrisk.numerics.special import gamma_range, gamma_tails, log_gamma_kernel


class Gamma(ContinuousSeverity):
    """The gamma law: density proportional to `x^(shape - 1) exp(-x / scale)`.

    The mean is `shape * scale`, and the variance `shape * scale^2`. Give exactly one of `scale` and
    `rate`, by name; the other stays None.

    Args:
        shape: Above zero.
        scale: An amount above zero.
        rate: `1 / scale`.

    Example:
        >>> print(f"{rk.Gamma(4, scale=25).std():.2f}")
        50.00
    """

    shape: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE, default=None, kw_only=True)
    rate: Parameter = parameter(POSITIVE, default=None, kw_only=True)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        size, spread = mean_and_cv(mean, cv)
        return cls(spread**-2, scale=size * spread**2)

    def _check_shapes(self) -> None:
        if (self.scale is None) == (self.rate is None):
            raise ValueError("Gamma: give exactly one of scale= and rate=, where rate = 1 / scale.")
        super()._check_shapes()

    def _unit(self) -> Array:
        return 1 / self.rate if self.scale is None else self.scale

    def _log_density(self, x: Array) -> Array:
        return log_gamma_kernel(self.shape, x / self._unit()) - jnp.log(x)

    def _edge_density(self) -> Array:
        return jnp.where(self.shape == 1, 1 / self._unit(), jnp.where(self.shape < 1, jnp.inf, 0))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails(self.shape, x / self._unit())

    def _moment(self, order: float) -> Array:
        return jnp.exp(log_rising(self.shape, order)) * self._unit() ** order

    def _variance(self) -> Array:
        return self.shape * self._unit() ** 2

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = gamma_tails(self.shape + order, x / self._unit())
        return self._moment(order) * below, self._moment(order) * above

    def _typical(self) -> Array:
        return self.shape * self._unit()

    def _spread(self) -> tuple[Array, Array, Array]:
        near, far = gamma_range(self.shape)
        median = jnp.maximum(self.shape - 1 / 3, 0.56 * 0.5 ** (1 / self.shape))
        return jnp.exp(near) * self._unit(), median * self._unit(), jnp.exp(far) * self._unit()

    def _decay_rate(self) -> Array:
        return 1 / self.scale if self.rate is None else self.rate

    def _log_laplace(self, s: Array) -> Array:
        return past_pole(-self.shape * log1p(s * self._unit()), s, self._decay_rate())

    def _erlang_rate(self) -> Array:
        return jnp.where(self.shape == jnp.round(self.shape), self._decay_rate(), jnp.nan)

    def _size_biased(self, order: float) -> "Gamma":
        return Gamma(self.shape + order, scale=self.scale, rate=self.rate)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._unit() * jax.random.gamma(key, self.shape, (n,))
