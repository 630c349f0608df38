"""The Poisson, binomial and negative binomial laws, whose tails have closed forms at any size."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.types import Real
from jaxrisk.distributions.counts.count import POWERS, Count
from jaxrisk.numerics.quantiles import forgiving
from jaxrisk.numerics.roots import bisect

# Added to a parameter that may be 0. It changes no value, and keeps the gradient of a power right.
NUDGE = 1e-100


class PanjerCount(Count):
    """A law whose factorial moment transform, less its order, lies in the same family."""

    @abc.abstractmethod
    def _shifted_tails(self, k: Array, order: Real) -> tuple[Array, Array]:
        """`P(M <= k)` and `P(M > k)` at whole `k >= 0`, for that shifted transform M."""

    def _tails_at(self, x: Array, order: Real) -> tuple[Array, Array]:
        k = jnp.floor(stop_gradient(x)) - order
        outside = (k < 0) | (k > 1e18)
        below, above = self._shifted_tails(jnp.where(outside, 0.0, k), order)
        return jnp.where(outside, k > 0, below), jnp.where(outside, k < 0, above)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._tails_at(x, 0)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if order not in POWERS:
            return self._table_moments(order, x)
        terms = enumerate(POWERS[int(order)], 1)
        moments = jnp.stack([factor * self._factorial_moment(i) for i, factor in terms])
        below, above = self._tails_at(jnp.asarray(x)[..., None], np.arange(1, order + 1))
        return below @ moments, above @ moments

    def _largest(self) -> Real:
        return jnp.where(self._factorial_moment(1) > 0, jnp.inf, 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        law, (p, q) = stop_gradient((self, forgiving(p, q)))

        def too_low(x: Array) -> Array:
            below, above = law._tails(x)
            return ~jnp.where(p <= 0.5, below >= jnp.maximum(p, 1e-300), above <= q)

        # The range holds all but 1e-20 of the mass, and the tail is at worst geometric.
        high = 0 * p + 16 * law._range()[1]
        halvings = jnp.clip(jnp.log2(jnp.nanmax(high, initial=1.0)) + 3, 0, 64).astype(int)
        return jnp.where(q > 0, jnp.floor(bisect(too_low, -1.0, high, halvings)), law._largest())
