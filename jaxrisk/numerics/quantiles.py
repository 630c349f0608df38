"""Quantiles of any law from its cdf and survival function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.numerics.elementary import ROUND_OFF

Tails = Callable[[Array], tuple[Array, Array]]

_INFINITY_BITS = int(np.float64(np.inf).view(np.int64))


def least_float(reached: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """The least float from 0 to inf at which a monotone test holds, by bisecting its bits."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = high - (high - low) // 2
        done = reached(jax.lax.bitcast_convert_type(middle, jnp.float64))
        return jnp.where(done, low, middle), jnp.where(done, middle, high)

    bracket = jnp.full(shape, -1, jnp.int64), jnp.full(shape, _INFINITY_BITS, jnp.int64)
    return jax.lax.bitcast_convert_type(jax.lax.fori_loop(0, 63, halve, bracket)[1], jnp.float64)


def forgiving(p: Array, q: Array) -> tuple[Array, Array]:
    """A level lowered by its round-off, so that one meant to lie on a jump is not past it."""
    return p * (1 - ROUND_OFF), q * (1 + ROUND_OFF) + jnp.where((q > 0) & (q == 1 - p), 2.0**-52, 0)


def solve_quantile(tails: Tails, p: Array, q: Array | None = None) -> Array:
    """The least `x` with `cdf(x) >= p`, elementwise, differentiated implicitly to any order.

    `tails(x)` returns the cdf and the survival function. `q` is `1 - p`, if known to more digits.
    Where the cdf has no slope, the derivative is zero.
    """
    p, q = jnp.broadcast_arrays(p, 1 - p if q is None else q)
    lower = p <= 0.5
    size = stop_gradient(jnp.maximum(jnp.where(lower, p, q), 1e-300))

    def excess(x: Array) -> Array:
        below, above = tails(x)
        return jnp.where(lower, below - p, q - above) / size

    def reached(x: Array) -> Array:
        gap = stop_gradient(excess(x))
        return jnp.where(p > 0, gap >= 0, gap > 0)

    root = least_float(reached, p.shape)
    regular = (root > 1e-140) & (root < jnp.inf)
    unit = jnp.where(regular, root, 1.0)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        usable = regular & (slope > 0) & (slope < jnp.inf)
        return jnp.where(usable, y / jnp.where(usable, slope, 1.0), 0.0)

    # The guess is 1, in a form that `vmap` maps as it does the root's derivative.
    ratio = jax.lax.custom_root(lambda z: excess(unit * z), 1 + 0 * unit, lambda _, z: z, divide)
    return jnp.where(jnp.isnan(p), jnp.nan, jnp.where(regular, unit * ratio, root))
