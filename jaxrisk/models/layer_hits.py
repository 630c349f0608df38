"""How many of a line's claims reach a layer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.distributions.count import Count
from jaxrisk.distributions.counts.inversion import likely_range
from jaxrisk.distributions.elementary import TINY
from jaxrisk.models.compound import Compound

# The share of years with a hit that the best sum, and its check, may cut short.
_TAILS = np.array([1e-16, 1e-13])


@jax.jit
def most_hits(line: Compound, attachment: Array) -> Array:
    """Numbers of claims above the attachment that are almost never passed: best, then cruder."""
    line, attachment = stop_gradient((line, attachment))
    chance = line.severity._sf(attachment)  # pyright: ignore[reportAttributeAccessIssue]
    rarity = jnp.clip(chance * line.count._factorial_moment(1), TINY, 1.0)

    def bound(tail: Any) -> Array:
        return likely_range(lambda u: line.count._log_pgf(chance * u), tail * rarity)[1] - 1

    return jnp.maximum(jax.vmap(bound)(_TAILS), 1.0)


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
