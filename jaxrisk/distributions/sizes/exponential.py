"""The exponential law."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.numerics.elementary import cumulative_hazard, hazard_tails, past_pole
from jaxrisk.numerics.special import gamma_tails


class Exponential(ContinuousSeverity):
    """The exponential law: survival `exp(-x / scale)`.

    Args:
        scale: The mean, above zero. It is not the rate.

    Example:
        >>> print(f"{rk.Exponential(100).sf(100):.4f}")
        0.3679
    """

    scale: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers) -> Self:
        """The law with this mean. Its cv is always 1.

        Args:
            mean: Above zero.

        Returns:
            The law with that scale.
        """
        return cls(checked_argument("mean", mean, POSITIVE))

    def _log_density(self, x: Array) -> Array:
        return -x / self.scale - jnp.log(self.scale)

    def _edge_density(self) -> Array:
        return 1 / self.scale

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return hazard_tails(x / self.scale)

    def _inner_invert(self, p: Array, q: Array) -> Array:
        return self.scale * cumulative_hazard(p, q)

    def _moment(self, order: float) -> Array:
        return math.gamma(order + 1) * self.scale**order

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = gamma_tails(order + 1.0, x / self.scale)
        return self._moment(order) * below, self._moment(order) * above

    def _typical(self) -> Array:
        return self.scale

    def _decay_rate(self) -> Array:
        return 1 / self.scale

    def _log_laplace(self, s: Array) -> Array:
        return past_pole(-log1p(s * self.scale), s, self._decay_rate())

    def _erlang_rate(self) -> Array:
        return 1 / self.scale

    def _size_biased(self, order: float) -> Gamma:
        return Gamma(1.0 + order, scale=self.scale)
