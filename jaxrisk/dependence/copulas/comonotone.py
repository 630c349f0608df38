"""Perfect positive dependence."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.dependence.copulas.copula import Copula


class ComonotoneCopula(Copula):
    """Perfect dependence, `C(u) = min(u)`: every line is at the same quantile.

    The total's VaR and TVaR are then the sums of the lines' own.

    Example:
        >>> print(f"{rk.ComonotoneCopula().cdf([0.3, 0.8]):.2f}")
        0.30
    """

    def _cdf(self, u: Array) -> Array:
        return u.min(axis=1)

    def _sample(self, key: Array, n: int, lines: int) -> Array:
        return jnp.broadcast_to(jax.random.uniform(key, (n, 1)), (n, lines))
