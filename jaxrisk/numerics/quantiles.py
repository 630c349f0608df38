"""Quantiles of any law from its cdf and survival function."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.numerics.elementary import ROUND_OFF
from jaxrisk.numerics.roots import implicit_root, least_float

Tails = Callable[[Array], tuple[Array, Array]]


def forgiving(p: Array, q: Array) -> tuple[Array, Array]:
    """A level lowered by its round-off, so that one meant to lie on a jump is not past it."""
    return p * (1 - ROUND_OFF), q * (1 + ROUND_OFF) + jnp.where((q > 0) & (q == 1 - p), 2.0**-52, 0)


def solve_quantile(tails: Tails, p: Array, q: Array | None = None) -> Array:
    """The least `x` with `cdf(x) >= p`, elementwise, differentiated implicitly.

    `tails(x)` returns the cdf and the survival function. `q` is `1 - p`, if known to more digits.
    Where the cdf has no slope, the derivative is zero.
    """
    p, q = jnp.broadcast_arrays(p, 1 - p if q is None else q)
    lower = p <= 0.5
    size = stop_gradient(jnp.maximum(jnp.where(lower, p, q), 1e-300))

    def excess(x: Array) -> Array:
        below, above = tails(x)
        return jnp.where(lower, below - p, q - above) / size

    def too_low(x: Array) -> Array:
        gap = stop_gradient(excess(x))
        return ~jnp.where(p > 0, gap >= 0, gap > 0)

    root = least_float(too_low, p.shape)
    regular = (root > 1e-140) & (root < jnp.inf)
    unit = jnp.where(regular, root, 1.0)
    ratio = implicit_root(lambda z: excess(unit * z), jnp.ones_like(unit))
    return jnp.where(jnp.isnan(p), jnp.nan, jnp.where(regular, unit * ratio, root))
