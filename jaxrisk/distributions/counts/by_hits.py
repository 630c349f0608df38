"""A count's generating function, inverted in the number of its claims that hit a layer."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.distributions.counts.count import Count


def by_hits(count: Count, small: Array, chance: Array, size: int) -> tuple[Array, Array, Array]:
    """The transform of the small claims' sum, split by the number of hits below `size`.

    `small` is one claim's transform less one, with a hit counted as 0. Returns the log of a scale
    and, over that scale, the whole transform less one and a row for each number of hits.
    """
    circle = np.expm1(2j * np.pi * np.arange(size) / size)[:, None]
    logs = count._log_pgf(small + chance * circle)
    largest = stop_gradient(jnp.real(logs)).argmax(axis=0)
    scale = jnp.take_along_axis(logs, largest[None], axis=0)[0]
    values = expm1(logs - scale)
    return scale, values[0], jnp.fft.fft(values, axis=0).at[0].add(size) / size


def cut_short(rows: Array, most: Array) -> Array:
    """The rows with every number of hits past `most`, which may vary by column, held at it."""
    hits = np.arange(len(rows))[:, None]
    rest = jnp.sum(jnp.where(hits >= most, rows, 0.0), axis=0)
    return jnp.where(hits < most, rows, jnp.where(hits == most, rest, 0.0))
