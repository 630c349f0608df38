"""The Burr law."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.numerics.elementary import (
    at_most,
    cumulative_hazard,
    hazard_tails,
    log_rising,
)


class Burr(ContinuousSeverity):
    """Burr's type XII law: survival `(1 + (x / scale)^power)^-shape`.

    Moments of order `shape * power` and higher are infinite. A shape of 1 gives the log-logistic
    law, and a power of 1 gives `Pareto`.

    Args:
        shape: Above zero.
        scale: An amount above zero.
        power: Above zero.

    Example:
        >>> print(f"{rk.Burr(2, 100, 3).sf(100):.2f}")
        0.25
    """

    shape: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE)
    power: Parameter = parameter(POSITIVE)

    def _log_odds(self, x: Array) -> Array:
        return self.power * jnp.log(x / self.scale)

    def _log_density(self, x: Array) -> Array:
        odds = self._log_odds(x)
        hazard = self.shape * jnp.logaddexp(odds, 0.0)
        return jnp.log(self.shape * self.power / x) - jnp.logaddexp(-odds, 0.0) - hazard

    def _edge_density(self) -> Array:
        level = self.shape / self.scale
        return jnp.where(self.power == 1, level, jnp.where(self.power < 1, jnp.inf, 0.0))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return hazard_tails(self.shape * jnp.logaddexp(self._log_odds(x), 0.0))

    def _inner_invert(self, p: Array, q: Array) -> Array:
        t = cumulative_hazard(p, q) / self.shape
        return self.scale * jnp.exp((t + jnp.log(-jnp.expm1(-t))) / self.power)

    def _moment(self, order: float) -> Array:
        exists, step = order < self._tail_index(), order / self.power
        left = jnp.where(exists, (self._tail_index() - order) / self.power, 1.0)
        whole = self.scale**order * jnp.exp(log_rising(1.0, step) - log_rising(left, step))
        return jnp.where(exists, whole, jnp.inf)

    def _typical(self) -> Array:
        return at_most(self._inner_invert(jnp.full((), 0.5), jnp.full((), 0.5)), 1e100)

    def _tail_index(self) -> Array:
        return self.shape * self.power
