"""The inverse Gaussian law."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers, PyTree
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.numerics.elementary import LOG_ROOT_TAU, at_least, at_most, normal_cdf, polynomial
from jaxrisk.numerics.quadrature import rule_around_zero

_MILLS_SERIES = [float(math.prod(range(1, 2 * k, 2))) for k in range(21)]


class InverseGaussian(ContinuousSeverity):
    """The inverse Gaussian law.

    Its density is `sqrt(shape / (2 pi x^3)) exp(-shape (x - mu)^2 / (2 mu^2 x))`, and its variance
    `mu^3 / shape`.

    Args:
        mu: The mean, above zero.
        shape: An amount above zero, often written lambda.

    Example:
        >>> print(f"{rk.InverseGaussian(100, 400).std():.2f}")
        50.00
    """

    mu: Parameter = parameter(POSITIVE)
    shape: Parameter = parameter(POSITIVE)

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
        return cls(size, size / spread**2)

    def _cv(self) -> Array:
        return jnp.sqrt(self.mu / self.shape)

    def _log_ratio(self, x: Array) -> Array:
        return at_least(at_most(jnp.log(x / self.mu), 100.0), -100.0)

    def _score(self, log_ratio: Array) -> Array:
        return 2 * jnp.sinh(log_ratio / 2) / self._cv()

    def _log_ratio_at(self, score: PyTree) -> Array:
        return 2 * jnp.arcsinh(score * self._cv() / 2)

    def _log_ratio_density(self, t: Array) -> Array:
        return -0.5 * (self._score(t) ** 2 + t) - jnp.log(self._cv()) - LOG_ROOT_TAU

    def _log_density(self, x: Array) -> Array:
        return self._log_ratio_density(self._log_ratio(x)) - jnp.log(x)

    def _edge_density(self) -> float:
        return 0.0

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        t = self._log_ratio(x)
        score, early = self._score(t), t < 0
        scores = jnp.stack([jnp.where(early, -score, score), 2 * jnp.cosh(t / 2) / self._cv()])
        main, mirrored = _mills_ratio(scores)
        factor = at_least(main + jnp.where(early, mirrored, -mirrored), 0.0)
        tail = jnp.exp(-0.5 * score**2 - LOG_ROOT_TAU) * factor
        return jnp.where(early, tail, 1 - tail), jnp.where(early, 1 - tail, tail)

    def _moment(self, order: float) -> Array:
        if order in (1, 2):
            return self.mu if order == 1 else self.mu**2 + self._variance()
        return sum(self._inner_moments(order, self.mu), jnp.zeros(()))

    def _variance(self) -> Array:
        return self.mu**2 * (self.mu / self.shape)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        t = self._log_ratio(x)
        score, drop = self._score(t), 90 + 8 * order
        first = self._log_ratio_at(-jnp.sqrt(jnp.minimum(score, 0) ** 2 + drop))
        last = self._log_ratio_at(jnp.sqrt(jnp.maximum(score, 0) ** 2 + drop))
        bottom, top = (self._log_ratio_at(sign * math.sqrt(drop)) for sign in (-1, 1))
        first, last, bottom, top = stop_gradient((first, last, bottom, top))
        starts, stops = jnp.stack([first, at_least(t, bottom)]), jnp.stack([at_most(t, top), last])
        nodes, weights = rule_around_zero(starts, stops)
        parts = jnp.sum(weights * jnp.exp(order * nodes + self._log_ratio_density(nodes)), axis=-1)
        return self.mu**order * parts[0], self.mu**order * parts[1]

    def _typical(self) -> Array:
        return self.mu / (1 + 0.45 * self._cv() ** 2)

    def _spread(self) -> tuple[Array, Array, Array]:
        near, far = self.mu * jnp.exp(self._log_ratio_at(jnp.array([-8.8, 8.8])))
        return near, self._typical(), far

    def _decay_rate(self) -> Array:
        return self.shape / (2 * self.mu**2)

    def _log_laplace(self, s: Array) -> Array:
        return -2 * self.mu * s / (1 + jnp.sqrt(1 + 0j + s / self._decay_rate()))

    def _line_sample(self, key: Array, n: int) -> Array:
        # Michael, Schucany and Haas (1976), in a form that does not cancel at a large cv.
        score_key, side_key = jax.random.split(key)
        ratio = jnp.exp(self._log_ratio_at(jnp.abs(jax.random.normal(score_key, (n,)))))
        large = jax.random.uniform(side_key, (n,)) * (1 + ratio) < 1
        return self.mu * jnp.where(large, ratio, 1 / ratio)


def _mills_ratio(z: Array) -> Array:
    """The normal survival function over its density, for `z` of zero or more."""
    small, large = at_most(z, 10.0), at_least(z, 10.0)
    direct = normal_cdf(-small) * jnp.exp(0.5 * small**2 + LOG_ROOT_TAU)
    return jnp.where(z < 10, direct, polynomial(_MILLS_SERIES, -(large**-2)) / large)
