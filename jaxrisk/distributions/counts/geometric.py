"""The geometric count."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.counts.negative_binomial import GammaPoisson


class Geometric(GammaPoisson):
    """The geometric count: `P(N = k) = beta^k / (1 + beta)^(k + 1)` from k = 0.

    Args:
        beta: The mean, zero or more.

    Example:
        >>> print(f"{rk.Geometric(3).pmf(0):.2f}")
        0.25
    """

    beta: Parameter = parameter(NONNEGATIVE)

    def _log_pgf(self, u: Array) -> Array:
        return -log1p(-self.beta * u)

    def _shape_and_scale(self) -> tuple[Array, Array]:
        return jnp.ones(()), self.beta
