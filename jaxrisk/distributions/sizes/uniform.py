"""The uniform law."""

import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE, POSITIVE, Domain
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.numerics.elementary import at_least

_NARROW = Domain(
    lambda cv: (cv > 0) & (cv <= 3**-0.5 + 1e-15),
    "positive and at most 1/sqrt(3) for a uniform law that is never negative",
)


class Uniform(ContinuousSeverity):
    """The uniform law: a constant density from `low` to `high`.

    Args:
        low: Zero or more.
        high: The upper end, and not the width.

    Example:
        >>> print(f"{rk.Uniform(100, 300).quantile(0.25):.2f}")
        150.00
    """

    low: Parameter = parameter(NONNEGATIVE)
    high: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation, at most `1 / sqrt(3)`.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        size, spread = mean_and_cv(mean, cv, _NARROW)
        reach = math.sqrt(3) * spread
        return cls(size * at_least(1 - reach, 0.0), size * (1 + reach))

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(
            on_host(self.low) < on_host(self.high),
            lambda: (
                f"low must be below high, but they are {self.low} and {self.high}. "
                "The second is the upper end, not the width; for one value, use Constant."
            ),
        )

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _needs_lump(self) -> bool:
        return False

    def _log_density(self, x: Array) -> Array:
        return jnp.zeros_like(x) - jnp.log(self.high - self.low)

    def _edge_density(self) -> Array:
        return 1 / (self.high - self.low)

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        width = self.high - self.low
        return (x - self.low) / width, (self.high - x) / width

    def _inner_invert(self, p: Array, q: Array) -> Array:
        return q * self.low + p * self.high

    def _moment(self, order: float) -> Array:
        if order != int(order):
            return super()._moment(order)
        return _mean_power(int(order), self.low, self.high)

    def _variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if order != int(order):
            return super()._inner_moments(order, x)
        below, above = self._inner_tails(x)
        order = int(order)
        return below * _mean_power(order, self.low, x), above * _mean_power(order, x, self.high)

    def _typical(self) -> Array:
        return (self.low + self.high) / 2

    def _decay_rate(self) -> float:
        return jnp.inf


def _mean_power(order: int, low: Array, high: Array) -> Array:
    return sum((low**k * high ** (order - k) for k in range(order)), low**order) / (order + 1)
