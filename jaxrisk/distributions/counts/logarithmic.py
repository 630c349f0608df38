"""The logarithmic count."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.negative_binomial import gamma_mixed
from jaxrisk.distributions.counts.panjer import NUDGE
from jaxrisk.numerics.elementary import log1p_ratio


class Logarithmic(Count):
    """The logarithmic count: `P(N = k) = (beta / (1 + beta))^k / (k log(1 + beta))` from k = 1.

    The mean is `beta / log(1 + beta)`.

    Args:
        beta: Zero or more. At 0, N is 1.

    Example:
        >>> print(f"{rk.Logarithmic(1).mean():.4f}")
        1.4427
    """

    beta: Parameter = parameter(NONNEGATIVE)

    def _norm(self) -> Array:
        return log1p_ratio(self.beta)

    def _log_pgf(self, u: Array) -> Array:
        return log1p(gamma_mixed(u, self.beta) / self._norm())

    def _probability(self, k: Array) -> Array:
        some = jnp.maximum(k, 1)
        decay = jnp.exp(-(some - 1) * jnp.log1p(1 / (self.beta + NUDGE)))
        return jnp.where(k == 0, 0.0, decay / (some * (1 + self.beta) * self._norm()))
