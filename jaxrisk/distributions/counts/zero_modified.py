"""Counts whose probability of zero is replaced."""

import abc
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.complex_math import expm1
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.mixing import log_either, log_mixture, off_axis
from jaxrisk.core.parameters import Condition, Parameter, parameter
from jaxrisk.distributions.counts.count import Count, require_count
from jaxrisk.numerics.quantiles import forgiving


class _ReplacedZero(Count):
    count: Count

    @abc.abstractmethod
    def _zero(self) -> Array | float: ...

    def _check_shapes(self) -> None:
        require_count(type(self).__name__, "count", self.count)
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        yield self.count._is_ever(1, "the count is always 0, so it has no other values to keep.")

    def _log_old_zero(self) -> Array:
        return jnp.real(self.count._log_pgf(jnp.array(-1 + 0j)))

    def _scale(self) -> Array:
        return (1 - self._zero()) / -jnp.expm1(self._log_old_zero())

    def _log_truncated_pgf(self, u: Array) -> Array:
        log, log_zero = self.count._log_pgf(u), self._log_old_zero()
        positive, larger = -jnp.expm1(log_zero), jnp.real(log) > log_zero
        # The difference of the two exponentials, with the larger one taken out.
        rest = jnp.where(larger, -1, 1) * expm1(jnp.where(larger, log_zero - log, log - log_zero))
        less_one = expm1(jnp.where(jnp.real(log) > 1, 1.0, log)) / positive
        result = log_either(less_one, rest / positive, jnp.where(larger, log, log_zero))
        return off_axis(result, jnp.abs(jnp.imag(log)) > 1e-3)

    def _probability(self, k: Array) -> Array:
        return jnp.where(k == 0, self._zero(), self._scale() * self.count._probability(k))

    def _factorial_moment(self, order: int) -> Array:
        return self._scale() * self.count._factorial_moment(order)

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        k, mass = self.count._atoms(capacity)
        return k, jnp.where(k == 0, self._zero(), self._scale() * mass)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.count._tails(x)
        above = jnp.where(x < 1, 1 - self._zero(), self._scale() * above)
        between = self._scale() * jnp.maximum(below - jnp.exp(self._log_old_zero()), 0.0)
        below = jnp.where(below < 0.5, self._zero() + between, 1 - above)
        below = jnp.where(x < 1, self._zero(), below)
        return jnp.where(x < 0, 0.0, below), jnp.where(x < 0, 1.0, above)

    def _invert(self, p: Array, q: Array) -> Array:
        scale = jnp.maximum(self._scale(), 1e-300)
        low, high = forgiving(p, q)
        inner = jnp.exp(self._log_old_zero()) + (low - self._zero()) / scale, high / scale
        count = jnp.maximum(self.count._invert(*(jnp.clip(level, 0, 1) for level in inner)), 1.0)
        return jnp.where((low <= self._zero()) & (self._zero() > 0), 0.0, count)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = self.count._moments(order, x)
        return self._scale() * below, self._scale() * above

    def _typical(self) -> Array:
        return self.count._typical()

    def _decay_rate(self) -> ArrayLike:
        return self.count._decay_rate()

    def _line_sample(self, key: Array, n: int) -> Array:
        """Redraws zeros while they are rare, and otherwise inverts the cdf."""
        zero_key, key = jax.random.split(key)

        def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            fresh = self.count._line_sample(jax.random.fold_in(key, state[0]), n)
            return state[0] + 1, jnp.where(state[1] == 0, fresh, state[1])

        def by_redrawing() -> Array:
            start = jnp.array(0), jnp.zeros(n)
            return jax.lax.while_loop(lambda s: (s[0] < 64) & (s[1] == 0).any(), redraw, start)[1]

        def by_inverting() -> Array:
            above = jax.random.uniform(key, (n,)) * -jnp.expm1(self._log_old_zero())
            return jnp.maximum(self.count._invert(1 - above, above), 1.0)

        positive = jax.lax.cond(self._log_old_zero() < -0.7, by_redrawing, by_inverting)
        return jnp.where(jax.random.uniform(zero_key, (n,)) < self._zero(), 0.0, positive)


class ZeroTruncated(_ReplacedZero):
    """A count given that it is not 0: `P(N = k) / (1 - P(N = 0))` from k = 1.

    Args:
        count: Any count that is sometimes above 0.

    Example:
        >>> print(f"{rk.ZeroTruncated(rk.Poisson(1)).mean():.4f}")
        1.5820
    """

    def _zero(self) -> float:
        return 0.0

    def _log_pgf(self, u: Array) -> Array:
        return self._log_truncated_pgf(u)


class ZeroModified(_ReplacedZero):
    """A count whose chance of 0 is replaced. Its other values keep their proportions.

    Args:
        count: Any count that is sometimes above 0.
        zero: The new chance of 0.

    Example:
        >>> print(f"{rk.ZeroModified(rk.Poisson(1), zero=0.5).mean():.4f}")
        0.7910
    """

    zero: Parameter = parameter(PROBABILITY)

    def _zero(self) -> Array:
        return self.zero

    def _log_pgf(self, u: Array) -> Array:
        logs = jnp.stack([jnp.zeros_like(u), self._log_truncated_pgf(u)])
        weights = jnp.stack([self.zero, 1 - self.zero])
        return log_mixture(lambda part: part, logs, weights, u.shape, 2)
