"""A count that is not random."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import WHOLE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.counts.count import Count


class Fixed(Count):
    """Exactly `n` claims.

    Args:
        n: A whole number, zero or more.

    Example:
        >>> print(f"{rk.Fixed(3).pmf(3):.2f}")
        1.00
    """

    n: Parameter = parameter(WHOLE)

    def _log_pgf(self, u: Array) -> Array:
        return self.n * log1p(u)

    def _probability(self, k: Array) -> Array:
        return jnp.where(k == self.n, 1.0, 0.0)

    def _factorial_moment(self, order: int) -> Array:
        return jnp.asarray(math.prod(self.n - i for i in range(order)))

    def _table(self) -> tuple[Array, Array]:
        return self.n[None], jnp.ones(1)

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        return self._table()

    def _decay_rate(self) -> float:
        return math.inf
