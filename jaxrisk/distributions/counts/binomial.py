"""The binomial count."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import PROBABILITY, WHOLE
from jaxrisk.core.parameters import parameter
from jaxrisk.distributions.count import Count
from jaxrisk.distributions.counts.stirling import TINY, log_binomial


class Binomial(Count):
    """The number of successes in `n` independent trials, each with probability `p`."""

    n: Array = parameter(WHOLE)
    p: Array = parameter(PROBABILITY)

    def _log_pgf(self, u: Array) -> Array:
        return self.n * log1p(self.p * u)

    def _pmf(self, k: Array) -> Array:
        n, p, q = self.n, self.p + TINY, jnp.maximum(1 - self.p, TINY)
        inner = log_binomial(jnp.maximum(k, 1), jnp.maximum(n - k, 1), p, q)
        log = jnp.where(k == 0, n * jnp.log(q), jnp.where(k == n, n * jnp.log(p), inner))
        return jnp.where(k <= n, jnp.exp(log), 0.0)
