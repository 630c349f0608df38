"""The Poisson count."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Real
from jaxrisk.distributions.counts.panjer import NUDGE, PanjerCount
from jaxrisk.numerics.special import gamma_tails, log_gamma_kernel

_LARGE_RATE = 10.0


def _log_pmf(k: Array, rate: Array) -> Array:
    some = jnp.maximum(k, 1)
    return jnp.where(k == 0, -rate, log_gamma_kernel(some, rate + NUDGE) - jnp.log(some))


def _draw_by_inversion(key: Array, rate: Array) -> Array:
    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        return count + (left > mass), mass * rate / (k + 1), left - mass

    start = jnp.zeros_like(rate), jnp.exp(-rate), jax.random.uniform(key, rate.shape)
    return jax.lax.fori_loop(0, 50, step, start)[0]


def _draw_by_rejection(key: Array, rate: Array) -> Array:
    """Transformed rejection, with the constants of Hörmann (1993)."""
    b = 0.931 + 2.53 * jnp.sqrt(rate)
    a, height = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4)

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, draws = state
        u, v = jax.random.uniform(jax.random.fold_in(key, attempt), (2, *rate.shape))
        edge = 0.5 - jnp.abs(u - 0.5)
        k = jnp.floor((2 * a / edge + b) * (u - 0.5) + rate + 0.43)
        accepted = (k >= 0) & (jnp.log(v * height / (a / edge**2 + b)) <= _log_pmf(k, rate))
        return attempt + 1, jnp.where(jnp.isnan(draws) & accepted, k, draws)

    def waiting(state: tuple[Array, Array]) -> Array:
        return (state[0] < 100) & jnp.isnan(state[1]).any()

    return jax.lax.while_loop(waiting, propose, (jnp.array(0), rate * np.nan))[1]


def draw_poisson(key: Array, rate: Array) -> Array:
    """One count for each rate. JAX's own sampler works in 32 bits, which spoils large rates."""
    rate, keys = jax.lax.stop_gradient(rate), jax.random.split(key)
    small = _draw_by_inversion(keys[0], jnp.minimum(rate, _LARGE_RATE))
    large = _draw_by_rejection(keys[1], jnp.maximum(rate, _LARGE_RATE))
    return jnp.where(rate < _LARGE_RATE, small, large)


class Poisson(PanjerCount):
    """The Poisson count: `P(N = k) = exp(-rate) rate^k / k!`.

    Args:
        rate: The mean, which is also the variance. Zero or more.

    Example:
        >>> print(f"{rk.Poisson(2).pmf(0):.4f}")
        0.1353
    """

    rate: Parameter = parameter(NONNEGATIVE)

    def _log_pgf(self, u: Array) -> Array:
        return self.rate * u

    def _probability(self, k: Array) -> Array:
        return jnp.exp(_log_pmf(k, self.rate))

    def _shifted_tails(self, k: Array, order: Real) -> tuple[Array, Array]:
        return gamma_tails(k + 1, self.rate + NUDGE)[::-1]

    def _factorial_moment(self, order: int) -> Array:
        return self.rate**order

    def _decay_rate(self) -> float:
        return np.inf

    def _line_sample(self, key: Array, n: int) -> Array:
        return draw_poisson(key, jnp.full(n, self.rate))
