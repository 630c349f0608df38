"""A count given by its probabilities."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.mixing import block_length, log_mixture
from jaxrisk.core.parameters import Condition, Parameter, parameter, sums_to_one
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.inversion import MAX_COUNT_TABLE


class Tabulated(Count):
    """A count given by its probabilities: `P(N = k) = probs[k]`, from k = 0.

    Args:
        probs: At most 32,768 of them, with a sum of 1.

    Example:
        >>> print(f"{rk.Tabulated([0.5, 0.3, 0.2]).mean():.2f}")
        0.70
    """

    probs: Parameter = parameter(PROBABILITY, rank=1)

    def _check_shapes(self) -> None:
        super()._check_shapes()
        if self.probs.shape[-1] > MAX_COUNT_TABLE:
            raise ValueError(
                f"Tabulated: {self.probs.shape[-1]:,} probabilities pass the limit of "
                f"{MAX_COUNT_TABLE:,}. Fit a law such as NegativeBinomial instead."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    def _table(self) -> tuple[Array, Array]:
        return jnp.arange(len(self.probs), dtype=float), self.probs / self.probs.sum()

    def _log_pgf(self, u: Array) -> Array:
        log_z, block = log1p(u), block_length(max(u.size, 1))
        return log_mixture(lambda k: jnp.tensordot(k, log_z, 0), *self._table(), u.shape, block)

    def _probability(self, k: Array) -> Array:
        return jnp.append(self._table()[1], 0.0)[jnp.minimum(k, len(self.probs)).astype(int)]

    def _factorial_moment(self, order: int) -> Array:
        k = np.arange(len(self.probs), dtype=float)
        return self._table()[1] @ np.prod(k - np.arange(order)[:, None], axis=0)

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        return self._table()

    def _decay_rate(self) -> float:
        return np.inf
