"""The binomial count."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import PROBABILITY, WHOLE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Real
from jaxrisk.distributions.counts.panjer import NUDGE, PanjerCount
from jaxrisk.numerics.special import beta_tails, log_beta_kernel


class Binomial(PanjerCount):
    """The number of successes in independent trials.

    `P(N = k) = C(n, k) p^k (1 - p)^(n - k)`, and the mean is `n * p`.

    Args:
        n: The number of trials, which is whole.
        p: The chance of success in each.

    Example:
        >>> print(f"{rk.Binomial(4, 0.5).pmf(2):.3f}")
        0.375
    """

    n: Parameter = parameter(WHOLE)
    p: Parameter = parameter(PROBABILITY)

    def _log_pgf(self, u: Array) -> Array:
        return self.n * log1p(self.p * u)

    def _probability(self, k: Array) -> Array:
        n, p, q = self.n, self.p + NUDGE, self._miss()
        hits, misses = jnp.maximum(k, 1), jnp.maximum(n - k, 1)
        inner = log_beta_kernel(hits, misses, p, q) + jnp.log(1 / hits + 1 / misses)
        log = jnp.where(k == 0, n * jnp.log(q), jnp.where(k == n, n * jnp.log(p), inner))
        return jnp.where(k <= n, jnp.exp(log), 0.0)

    def _miss(self) -> Array:
        return 1 - self.p + jnp.where(self.p < 1, 0.0, NUDGE)

    def _shifted_tails(self, k: Array, order: Real) -> tuple[Array, Array]:
        rest = self.n - order - k
        above, below = beta_tails(k + 1, jnp.maximum(rest, 1), self.p + NUDGE, self._miss())
        return jnp.where(rest > 0, below, 1.0), jnp.where(rest > 0, above, 0.0)

    def _factorial_moment(self, order: int) -> Array:
        return math.prod(self.n - i for i in range(order)) * self.p**order

    def _largest(self) -> Array:
        return jnp.where(self.p > 0, self.n, 0.0)

    def _decay_rate(self) -> float:
        return math.inf

    def _line_sample(self, key: Array, n: int) -> Array:
        return jax.random.binomial(key, *jax.lax.stop_gradient((self.n, self.p)), (n,))
