"""Perfect positive dependence."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.dependence.copulas.copula import Copula


class ComonotoneCopula(Copula):
    """`C(u) = min(u)`: every line is at the same quantile."""

    def _cdf(self, u: Array) -> Array:
        return u.min(axis=1)

    def _sample(self, key: Array, n: int, lines: int) -> Array:
        return jnp.broadcast_to(jax.random.uniform(key, (n, 1)), (n, lines))
