"""The PERT law: a beta law from an expert's least, likeliest and greatest amounts."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE, POSITIVE
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter
from jaxrisk.distributions.sizes.beta import BetaFamily
from jaxrisk.numerics.special import beta_tails


class Pert(BetaFamily):
    """An expert's estimate: a beta law from `low` to `high`, whose density peaks at `mode`.

    Its mean is `(low + confidence * mode + high) / (confidence + 2)`.

    Args:
        low: The least amount, zero or more.
        mode: The likeliest amount.
        high: The greatest amount.
        confidence: The weight of the mode. A smaller one flattens the law, and 0 makes it uniform.

    Example:
        >>> print(f"{rk.Pert(1, 5, 15).mean():.2f}")
        6.00
    """

    low: Parameter = parameter(NONNEGATIVE)
    mode: Parameter = parameter(NONNEGATIVE)
    high: Parameter = parameter(POSITIVE)
    confidence: Parameter = parameter(NONNEGATIVE, default=4.0)

    def _conditions(self) -> Iterator[Condition]:
        low, mode, high = map(on_host, (self.low, self.mode, self.high))
        yield Condition(
            (low <= mode) & (mode <= high) & (low < high),
            lambda: (
                f"low, mode and high must rise in that order, but are {low}, {mode} and {high}. "
                "For one certain value, use Constant."
            ),
        )

    def _shapes(self) -> tuple[Array, Array]:
        weight = self.confidence / (self.high - self.low)
        return 1 + weight * (self.mode - self.low), 1 + weight * (self.high - self.mode)

    def _support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _moment_terms(self, order: int) -> Array:
        """The binomial expansion of `E[(low + (X - low))^order]`, in which nothing cancels."""
        a, b = self._shapes()
        terms, excess = [], 1.0
        for k in range(order + 1):
            terms.append(math.comb(order, k) * self.low ** (order - k) * excess)
            excess = excess * (self.high - self.low) * (a + k) / (a + b + k)
        return jnp.stack(terms)

    def _moment(self, order: float) -> Array:
        if order != int(order):
            return super()._moment(order)
        return self._moment_terms(int(order)).sum()

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if order != int(order):
            return super()._inner_moments(order, x)
        (a, b), terms = self._shapes(), self._moment_terms(int(order))
        below, above = beta_tails(a + np.arange(len(terms)), b, *self._split(x[..., None]))
        return below @ terms, above @ terms
