"""The Poisson count."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import parameter
from jaxrisk.distributions.count import Count
from jaxrisk.distributions.counts.stirling import TINY, log_poisson


class Poisson(Count):
    """`P(N = k) = exp(-rate) rate^k / k!`."""

    rate: Array = parameter(NONNEGATIVE)

    def _log_pgf(self, u: Array) -> Array:
        return self.rate * u

    def _pmf(self, k: Array) -> Array:
        return jnp.exp(
            jnp.where(k == 0, -self.rate, log_poisson(jnp.maximum(k, 1), self.rate + TINY))
        )
