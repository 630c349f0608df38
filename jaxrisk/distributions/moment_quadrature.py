"""Moments of a continuous claim size by fixed rules."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.types import Real
from jaxrisk.numerics.elementary import TINY, at_least, at_most, power
from jaxrisk.numerics.quadrature import rule_around_zero
from jaxrisk.runtime.program import program

_THIN_NODES, _THIN_WEIGHTS = np.polynomial.legendre.leggauss(8)


@program(static_argnums=1)
def quantile_moment(law: Any, order: float, low: Array, high: Array, shift: Real = 0.0) -> Array:
    """`E[(X - shift)^order; low < X <= high]`, integrated over the log odds of the level.

    On that scale every law looks alike, however narrow or heavy. Past a survival probability of
    1e-150 the tail is taken to be a power law.
    """
    low, high, shift = jnp.broadcast_arrays(low, high, shift)
    endless = high == jnp.inf
    ends = at_most(jnp.stack([low, high]), 1e100 * stop_gradient(law._typical()))
    below, above = law._tails(ends)
    start, stop = jnp.log(at_least(below, TINY)) - jnp.log(at_least(above, TINY))
    start = at_least(start, stop_gradient(jnp.minimum(stop, 0.0)) - 45)
    odds, widths = rule_around_zero(start, stop)
    log_p, log_q = jax.nn.log_sigmoid(odds), jax.nn.log_sigmoid(-odds)
    # An empty interval beyond the cap could otherwise ask for a quantile that overflows.
    empty = (above[0] <= TINY) | (below[1] <= TINY)
    levels = (jnp.where(empty[..., None], 0.5, jnp.exp(log)) for log in (log_p, log_q))
    excess = law._inner_invert(*levels) - shift[..., None]
    positive = excess > TINY
    logs = order * jnp.log(jnp.where(positive, excess, 1.0)) + log_p + log_q
    values = jnp.where(positive, jnp.exp(at_most(logs, 700.0)), 0.0)
    index = law._tail_index()
    exists = order < index
    decay = 1 - order / jnp.where(exists & (index < jnp.inf), index, 2.0 * order)
    total = jnp.sum(widths * values, axis=-1) + jnp.where(endless, values[..., -1] / decay, 0.0)
    return jnp.where(endless & ~exists & (low < high), jnp.inf, jnp.where(empty, 0.0, total))


@program(static_argnums=1)
def thin_moment(
    law: Any, order: float, low: Array, high: Array, shift: Array
) -> tuple[Array, Array]:
    """Where the interval is thin and the density nearly flat on it, and the excess moment there."""
    bottom, top = law._support()
    low, high = at_least(low, bottom), at_most(high, top)
    thin = (high >= low) & (high < 1.05 * low)
    spare = law._inside(jnp.full((), -1.0))[1]
    low, high = jnp.where(thin, low, spare)[..., None], jnp.where(thin, high, spare)[..., None]
    offsets = (high - low) * (_THIN_NODES + 1) / 2
    logs = law._held_log_density(low + offsets)
    heights = jnp.exp(logs) * power(low - shift[..., None] + offsets, order)
    # A power of the distance to an end of the support is flat only if the log density is.
    clear = (low - bottom > 4 * (high - low)) & (top - high > 4 * (high - low))
    change = jnp.max(jnp.abs(logs - logs[..., :1]), axis=-1)
    flat = change < jnp.where(clear[..., 0], 1.0, 1e-12)
    return thin & flat, jnp.sum(heights * (high - low) * _THIN_WEIGHTS / 2, axis=-1)
