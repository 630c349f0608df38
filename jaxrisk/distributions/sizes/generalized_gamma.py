"""Powers of a gamma variable."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.numerics.elementary import at_least, at_most, log_rising
from jaxrisk.numerics.special import gamma_range, gamma_tails, log_gamma_kernel

# Below exp(-_REACH) a gamma law's cdf is a pure power, and above exp(_REACH) it is 1.
_REACH = 100.0


def gamma_tails_at_log(shape: Array | float, log: Array) -> tuple[Array, Array]:
    """`gamma_tails(shape, exp(log))`, even where the exponential underflows."""
    below, above = gamma_tails(shape, jnp.exp(jnp.clip(log, -_REACH, _REACH)))
    further = shape * at_most(log + _REACH, 0.0)
    return below * jnp.exp(further), above - below * jnp.expm1(further)


class PowerOfGamma(ContinuousSeverity):
    """The law of `scale * Gamma(shape)^(1 / power)`, for a power of either sign."""

    @abc.abstractmethod
    def _form(self) -> tuple[Array | float, Array, Array | float]:
        """`shape`, `scale` and `power`."""

    def _log_gamma(self, x: Array) -> Array:
        _, scale, power = self._form()
        return power * jnp.log(x / scale)

    def _log_density(self, x: Array) -> Array:
        shape, _, power = self._form()
        log = self._log_gamma(x)
        held = at_least(at_most(log, _REACH), -_REACH)
        kernel = log_gamma_kernel(shape, jnp.exp(held)) + shape * at_most(log - held, 0.0)
        return kernel + jnp.log(jnp.abs(power) / x)

    def _edge_density(self) -> Array | float:
        shape, scale, power = self._form()
        level = jnp.exp(-jax.lax.lgamma(shape + 1.0)) / scale
        return jnp.where(shape * power == 1, level, jnp.where(shape * power < 1, jnp.inf, 0.0))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails_at_log(self._form()[0], self._log_gamma(x))

    def _moment(self, order: float) -> Array:
        shape, scale, power = self._form()
        return jnp.exp(log_rising(shape, order / power)) * scale**order

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        shape, _, power = self._form()
        below, above = gamma_tails_at_log(shape + order / power, self._log_gamma(x))
        return self._moment(order) * below, self._moment(order) * above

    def _from_log_gamma(self, log: Array | float) -> Array:
        _, scale, power = self._form()
        return scale * jnp.exp(at_most(log / power, 400.0))

    def _typical(self) -> Array:
        return self._from_log_gamma(jnp.log(self._form()[0]))

    def _spread(self) -> tuple[Array, Array, Array]:
        shape = self._form()[0]
        median = jnp.where(shape < 0.5, -0.4 - 0.69 / shape, jnp.log(jnp.abs(shape - 0.3)))
        ends = self._from_log_gamma(jnp.stack(gamma_range(shape)))
        return ends.min(), self._from_log_gamma(median), ends.max()

    def _decay_rate(self) -> Array:
        _, scale, power = self._form()
        return jnp.where(power == 1, 1 / scale, jnp.where(power > 1, jnp.inf, 0.0))

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._from_log_gamma(jax.random.loggamma(key, self._form()[0], (n,)))


class GeneralizedGamma(PowerOfGamma):
    """The law of `scale * G^(1 / power)`, where G is gamma with this shape and scale 1.

    It is also called the transformed gamma law. A power of 1 gives the gamma law, and a shape of 1
    the Weibull.

    Args:
        shape: Above zero.
        scale: An amount above zero.
        power: Above zero.

    Example:
        >>> print(f"{rk.GeneralizedGamma(2, 10, 0.5).mean():.2f}")
        60.00
    """

    shape: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE)
    power: Parameter = parameter(POSITIVE)

    def _form(self) -> tuple[Array, Array, Array]:
        return self.shape, self.scale, self.power

    def _size_biased(self, order: float) -> "GeneralizedGamma":
        return GeneralizedGamma(self.shape + order / self.power, self.scale, self.power)
