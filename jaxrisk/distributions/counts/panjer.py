"""The Poisson, binomial and negative binomial laws, whose tails have closed forms at any size."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.counts.count import POWERS, Count
from jaxrisk.numerics.quantiles import forgiving


class PanjerCount(Count):
    """A law whose factorial moment transform, less its order, lies in the same family."""

    @abc.abstractmethod
    def _shifted_tails(self, k: Array, order: Any) -> tuple[Array, Array]:
        """`P(M <= k)` and `P(M > k)` at whole `k >= 0`, for that shifted transform M."""

    def _tails_at(self, x: Array, order: Any) -> tuple[Array, Array]:
        k = jnp.floor(stop_gradient(x)) - order
        outside = (k < 0) | (k > 1e18)
        below, above = self._shifted_tails(jnp.where(outside, 0.0, k), order)
        return jnp.where(outside, k > 0, below), jnp.where(outside, k < 0, above)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._tails_at(x, 0)

    def _partial_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if order not in POWERS:
            return self._table_moments(order, x)
        terms = enumerate(POWERS[int(order)], 1)
        moments = jnp.stack([factor * self._factorial_moment(i) for i, factor in terms])
        below, above = self._tails_at(jnp.asarray(x)[..., None], np.arange(1, order + 1))
        return below @ moments, above @ moments

    def _largest(self) -> Any:
        return jnp.where(self._factorial_moment(1) > 0, jnp.inf, 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        law, (p, q) = stop_gradient((self, forgiving(p, q)))

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = jnp.floor((ends[0] + ends[1]) / 2)
            below, above = law._tails(middle)
            enough = jnp.where(p <= 0.5, below >= jnp.maximum(p, 1e-300), above <= q)
            return jnp.where(enough, ends[0], middle), jnp.where(enough, middle, ends[1])

        def apart(ends: tuple[Array, Array]) -> Array:
            return jnp.any(ends[1] - ends[0] > jnp.maximum(1, 1e-15 * ends[1]))

        # The range holds all but 1e-20 of the mass, and the tail is at worst geometric.
        count = jax.lax.while_loop(apart, halve, (0 * p - 1, 0 * p + 16 * law._range()[1]))[1]
        return jnp.where(q > 0, count, law._largest())
