"""The claim sizes that a factor model hands to the lattice."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma, gamma_tails_at_log
from jaxrisk.distributions.sizes.point_masses import PointMasses
from jaxrisk.models.factors import log_gamma
from jaxrisk.numerics.elementary import at_least, at_most
from jaxrisk.numerics.special import gamma_range
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# A power with a smaller log is as good as zero, and dividing by it could overflow.
_LEAST_LOG = -100.0


class DrivenClaim(ContinuousSeverity):
    """A smooth function of a unit gamma variable that rises from 0, written in logs of both."""

    shape: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def log_amount(self, log: Array) -> Array: ...

    @abc.abstractmethod
    def log_driver(self, log_amount: Array) -> Array:
        """The inverse of `log_amount`."""

    @abc.abstractmethod
    def growth(self) -> tuple[Array, Array]:
        """The exponent and the coefficient of the power that the function nears at infinity."""

    def _log_density(self, x: Array) -> Array:
        log_x = jnp.log(x)
        log, slope = jax.jvp(self.log_driver, (log_x,), (jnp.ones_like(log_x),))
        return log_gamma.log_density(self.shape, log) + jnp.log(at_least(slope, 1e-100)) - log_x

    def _edge_density(self) -> float:
        return 0.0

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return gamma_tails_at_log(self.shape, self.log_driver(jnp.log(x)))

    @program(static_argnums=1)
    def _around(self, order: float, log: Array) -> tuple[Array, Array]:
        logs, terms = log_gamma.nodes_around(self.shape, log, order * self.growth()[0])
        below, above = jnp.exp(at_most(terms + order * self.log_amount(logs), 700.0)).sum(axis=-1)
        return below, above

    @program(static_argnums=1)
    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        parts = self._around(order, self.log_driver(jnp.log(self._inside(x)[1])))
        return self._extended(x, parts, parts[0] + parts[1], order)

    def _moment(self, order: float) -> Array:
        below, above = self._around(order, stop_gradient(jnp.log1p(self.shape)))
        return below + above

    def _amount(self, log: Array) -> Array:
        return jnp.exp(jnp.clip(self.log_amount(log), -600.0, 600.0))

    def _typical(self) -> Array:
        return self._amount(jnp.log(self.shape + 0.1))

    def _spread(self) -> tuple[Array, Array, Array]:
        low, high = gamma_range(self.shape)[0], gamma_range(self.shape + 2 * self.growth()[0])[1]
        near, typical, far = self._amount(jnp.stack([low, jnp.log(self.shape), high]))
        return near, typical, far

    def _decay_rate(self) -> Array:
        exponent, coefficient = self.growth()
        return jnp.where(exponent == 1, 1 / coefficient, jnp.where(exponent < 1, jnp.inf, 0.0))


class OwnFactorClaim(DrivenClaim):
    """What a line's own factor Y adds to it: `scale * ((base + Y)^exponent - base^exponent)`."""

    shape: Array
    scale: Array
    exponent: Array
    log_base: Array

    def log_amount(self, log: Array) -> Array:
        return jnp.log(self.scale) + log_gamma.log_rise(self._held_base(), log, self.exponent)

    def _held_base(self) -> Array:
        return at_least(self.log_base, _LEAST_LOG / self.exponent)

    def _invert_at(self, x: Array) -> tuple[Array, Array]:
        """The logs of Y and of `base + Y`. This is the inner loop, so it takes few logs."""
        base = self._held_base()
        rise = jnp.log1p(x * (jnp.exp(-self.exponent * base) / self.scale)) / self.exponent
        rise = computed_once(rise)
        return computed_once(base + rise + jnp.log(-jnp.expm1(-rise))), base + rise

    def log_driver(self, log_amount: Array) -> Array:
        return self._invert_at(jnp.exp(log_amount))[0]

    def _log_density(self, x: Array) -> Array:
        log, log_sum = self._invert_at(x)
        log_slope = jnp.log(self.scale * self.exponent) + (self.exponent - 1) * log_sum + log
        return log_gamma.log_density(self.shape, log) - log_slope

    def growth(self) -> tuple[Array, Array]:
        return self.exponent, self.scale


def fixed_amounts(basis: Basis, amounts: Array) -> Array:
    """The transform, less one, of a fixed amount on each of the basis's lines.

    It is a node of a quadrature, and so must not count as an atom.
    """
    return basis.shared(PointMasses((jnp.ones(1), jnp.ones(1)), None), amounts)


def continuous_law() -> GeneralizedGamma:
    """Among a model's claim sizes, it says that the model is not discrete or mixed Erlang."""
    return GeneralizedGamma(1.0, 1.0, 1.0)


def amounts_at(scales: Array | float, log_powers: Array) -> Array:
    """`scales * exp(log_powers)`, never so small that the lattice's arithmetic would overflow."""
    return scales * jnp.exp(at_least(log_powers, _LEAST_LOG))
