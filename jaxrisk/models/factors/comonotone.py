"""Lines that all rise with one gamma variable, as one claim that they share."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.types import Real
from jaxrisk.distributions.sizes.generalized_gamma import gamma_tails_at_log
from jaxrisk.models.factors import log_gamma
from jaxrisk.models.factors.claims import DrivenClaim
from jaxrisk.numerics.elementary import at_most, log_or, log_rising
from jaxrisk.numerics.roots import find_root
from jaxrisk.runtime.program import program


class ComonotoneClaim(DrivenClaim):
    """The sum of lines that all rise with one gamma variable.

    Far out, line k is `coefficients[k] * y^exponents[k]`. A coefficient of 0 leaves it out.
    """

    coefficients: eqx.AbstractVar[Array]
    exponents: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def log_parts(self, log: Array) -> Array:
        """The log of each line, on a new first axis."""

    def parts_above(self, log: Array) -> Array:
        """Each line's mean over the outcomes in which the log of the driver passes `log`."""
        logs, log_weights = log_gamma.nodes_around(self.shape, log, self.growth()[0])
        return jnp.exp(self.log_parts(logs[1]) + log_weights[1]).sum(axis=-1)

    def _driver_range(self) -> tuple[Real, Real]:
        return log_gamma.LOG_ZERO / 10, log_gamma.log_reach(
            self.shape + 2 * self.growth()[0], 800.0
        )

    def log_amount(self, log: Array) -> Array:
        return jax.nn.logsumexp(self.log_parts(log), axis=0)

    def shares(self, log: Array) -> Array:
        return jax.nn.softmax(self.log_parts(log), axis=0)

    @program
    def log_driver(self, log_amount: Array) -> Array:
        start = self._guess_driver(log_amount)
        return find_root(lambda y: self.log_amount(y) - log_amount, start, *self._driver_range())

    def _guess_driver(self, log_amount: Array) -> Array:
        return jnp.full_like(log_amount, jnp.log1p(self.shape))

    def growth(self) -> tuple[Array, Array]:
        exponent = jnp.where(self.coefficients > 0, self.exponents, 0.0).max()
        return exponent, jnp.sum(self.coefficients * (self.exponents == exponent))

    def _typical(self) -> Array:
        return jnp.sum(self.coefficients * (self.shape + 0.1) ** self.exponents)

    def transform_on(self, basis: Basis) -> Array:
        """The lines' joint transform, less one."""
        if len(self.coefficients) == 1:
            return basis.transform(self)

        return basis.split(self, lambda x: x * self.shares(self.log_driver(jnp.log(x))))


def along_lines(values: Array, like: Array) -> Array:
    """One value a line, shaped to add to `like` with the lines on a new first axis."""
    return values.reshape(-1, *(1,) * like.ndim)


def log_or_none(x: Array) -> Array:
    """The log of amounts that may be zero."""
    return log_or(x, 100 * log_gamma.LOG_ZERO)


class PowerSum(ComonotoneClaim):
    """Line k is exactly `coefficients[k] * Y^exponents[k]`. Some coefficient must be positive."""

    shape: Array
    coefficients: Array
    exponents: Array

    def log_parts(self, log: Array) -> Array:
        logs, exponents = (
            along_lines(x, log) for x in (log_or_none(self.coefficients), self.exponents)
        )
        return logs + exponents * log

    def _guess_driver(self, log_amount: Array) -> Array:
        """Where the largest line alone has that amount. The log of the sum is convex."""
        logs = along_lines(log_or_none(self.coefficients), log_amount)
        return jnp.min((log_amount - logs) / along_lines(self.exponents, log_amount), axis=0)

    def _driver_range(self) -> tuple[float, float]:
        return -jnp.inf, jnp.inf

    @program(static_argnums=1)
    def _around(self, order: float, log: Array) -> tuple[Array, Array]:
        if order != 1:
            return super()._around(order, log)
        means = self.coefficients * jnp.exp(log_rising(self.shape, self.exponents))
        below, above = gamma_tails_at_log(self.shape + self.exponents, log[..., None])
        return below @ means, above @ means

    def parts_above(self, log: Array) -> Array:
        return self.coefficients * moment_above(self.shape, self.exponents, log)


class GivenFactor(ComonotoneClaim):
    """Line k is `coefficients[k] * E[(Y + R)^exponents[k] - R^exponents[k] | Y]`.

    R is gamma with shape `rests[k]`, which may be 0. The mean is a confluent hypergeometric
    function (Zhou, Dhaene and Yao, 2018, Theorem 3), found here from its integral.
    """

    shape: Array
    coefficients: Array
    exponents: Array
    rests: Array

    def log_parts(self, log: Array) -> Array:
        def line(item: tuple[Array, Array]) -> Array:
            rest, exponent = item
            logs, log_weights = log_gamma.whole_nodes(jnp.where(rest > 0, rest, 1.0), exponent)
            rises = log_gamma.log_rise(logs, log[..., None], exponent)
            return jnp.where(rest > 0, jax.nn.logsumexp(rises + log_weights, -1), exponent * log)

        logs = jax.lax.map(line, (self.rests, self.exponents))
        return along_lines(log_or_none(self.coefficients), log) + logs


class SameLevel(ComonotoneClaim):
    """Every line at the same level, whose cumulative hazard is the driver, of shape 1.

    Line k is zero until the hazard reaches `delays[k]`. It is then `coefficients[k]` times a power
    of a mixture of gamma laws, with `shapes[k]` and `weights[k]`.
    """

    shape: Array
    coefficients: Array
    exponents: Array
    shapes: Array
    weights: Array
    delays: Array

    def _log_sums(self, log: Array) -> Array:
        """The log of each line's sum of factors."""
        waited = along_lines(self.delays, log) * jnp.exp(at_most(-log, 100.0))
        hazards = log + jnp.log1p(-jnp.where(waited < 1, waited, 0.0))
        axes = tuple(range(1, log.ndim + 1))
        shapes, weights = (jnp.expand_dims(x, axes) for x in (self.shapes, self.weights))
        return jnp.where(
            waited < 1, log_gamma.log_quantile(shapes, weights, hazards), log_gamma.LOG_ZERO
        )

    def log_parts(self, log: Array) -> Array:
        logs = along_lines(self.exponents, log) * self._log_sums(log)
        return along_lines(log_or_none(self.coefficients), log) + logs

    def parts_above(self, log: Array) -> Array:
        each = moment_above(self.shapes, self.exponents[:, None], self._log_sums(log)[:, None])
        return self.coefficients * jnp.exp(-self.delays) * jnp.sum(self.weights * each, axis=1)

    def _driver_range(self) -> tuple[float, float]:
        return log_gamma.HAZARD_RANGE

    def _log_density(self, x: Array) -> Array:
        last = self._amount(jnp.asarray(log_gamma.HAZARD_RANGE[1]))
        return jnp.where(x < last, super()._log_density(x), -jnp.inf)

    def _typical(self) -> Array:
        means = jnp.sum(self.weights * self.shapes, axis=1)
        return jnp.sum(self.coefficients * (means + 0.1) ** self.exponents)


def moment_above(shape: Array, exponent: Array, log: Array) -> Array:
    """`E[Y^exponent; log Y > log]` for a unit gamma variable."""
    return jnp.exp(log_rising(shape, exponent)) * gamma_tails_at_log(shape + exponent, log)[1]


def with_some_loss(coefficients: Array, spare: Array) -> tuple[Array, Array]:
    """Whether any coefficient is positive, and coefficients that are safe to use either way."""
    some = (coefficients > 0).any()
    return some, jnp.where(some, coefficients, stop_gradient(spare))
