"""The inverse gamma law."""

from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.sizes.generalized_gamma import PowerOfGamma, gamma_tails_at_log
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.numerics.elementary import at_most, log_rising, times
from jaxrisk.numerics.quadrature import rule_around_zero
from jaxrisk.numerics.special import log_gamma_kernel


class InverseGamma(PowerOfGamma):
    """The law of `scale / G`, where G is gamma with this shape and scale 1.

    The mean is `scale / (shape - 1)`. `InverseGamma(0.5, c / 2)` is Lévy's law of scale c.

    Args:
        shape: The tail index, above zero. Moments of this order and higher are infinite.
        scale: An amount above zero.

    Example:
        >>> print(f"{rk.InverseGamma(3, 200).mean():.2f}")
        100.00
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
        size, spread = mean_and_cv(mean, cv)
        return cls(2 + spread**-2, size * (1 + spread**-2))

    def _form(self) -> tuple[Array, Array, float]:
        return self.shape, self.scale, -1.0

    def _edge_density(self) -> float:
        return 0.0

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        above, below = super()._inner_tails(x)
        return below, above

    def _shape_left(self, order: float) -> Array:
        return jnp.where(self.shape > order, self.shape - order, 1.0)

    def _moment(self, order: float) -> Array:
        whole = self.scale**order * jnp.exp(-log_rising(self._shape_left(order), order))
        return jnp.where(self.shape > order, whole, jnp.inf)

    def _variance(self) -> Array:
        left = self._shape_left(2)
        return jnp.where(self.shape > 2, (self.scale / (left + 1)) ** 2 / left, jnp.inf)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        log, whole = self._log_gamma(x), self._moment(order)
        above, below = gamma_tails_at_log(self._shape_left(order), log)
        # The incomplete gamma function of a shape near or below 0, as an integral in the log.
        start = at_most(log, 10.0)
        nodes, weights = rule_around_zero(start, stop_gradient(jnp.logaddexp(start, 3.8)))
        shape = at_most(self.shape, order + 0.5)
        logs = (shape - order) * nodes - jnp.exp(nodes) + log_gamma_kernel(shape, 1.0) + 1
        direct = jnp.sum(weights * jnp.exp(logs + order * jnp.log(self.scale)), axis=-1)
        below = jnp.where(self.shape > order + 0.5, times(below, whole), direct)
        return below, jnp.where(self.shape > order, times(above, whole), jnp.inf)

    def _tail_index(self) -> Array:
        return self.shape

    def _size_biased(self, order: float) -> "InverseGamma":
        return InverseGamma(self.shape - order, self.scale)
