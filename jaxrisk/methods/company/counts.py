"""A claim count as a table to draw from, with the derivatives of its draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.counts.count import Count
from jaxrisk.methods.company.derivatives import slope_of
from jaxrisk.runtime.program import program

# A wider range of counts is covered by steps that grow.
_COUNTS = 2048
# However rare a claim is, at most this share of the pushed years have the least count.
_MOST_LEAST = 1 / 8


class Counts(NamedTuple):
    """Drawn counts, and zeros with the derivatives of the `growth` and log weight of each.

    `odds` is how much likelier each is when counts are pushed upwards.
    """

    counts: Array
    growth: Array
    scores: Array
    odds: Array


class CountTable(NamedTuple):
    """Rising counts, and the chance of passing each: as it is, and when pushed."""

    rows: Counts
    above: Array
    pushed_above: Array
    error: Array

    def draw(self, levels: Array, pushed: Array | None) -> Counts:
        """All levels are pushed if `pushed` is None."""
        index = jnp.searchsorted(-self.pushed_above, -levels)
        if pushed is not None:
            index = jnp.where(pushed, index, jnp.searchsorted(-self.above, -levels))
        return jax.tree.map(lambda x: x[index], self.rows)


@program(static_argnums=1)
def count_table(count: Count, largest: int) -> CountTable:
    """A small count has its derivative in its weight. One far past the `largest` claims, which are
    drawn one by one, moves instead, since the derivative of its weight would be mostly noise.
    """
    (low, high), index = count._range(), np.arange(_COUNTS)
    k = low + index + jnp.floor(jnp.maximum(high - low - index[-1], 0) * (index / index[-1]) ** 3)
    gaps, chances = jnp.diff(k, append=k[-1] + 1), count._probability(k)
    masses = chances * (gaps + jnp.append(1.0, gaps[:-1])) / 2
    masses = masses / masses.sum()
    above = jnp.append(jax.lax.cumsum(masses[1:], reverse=True), 0.0)
    held, held_above, chances = stop_gradient((masses, above, chances))
    smooth = (chances < 4 * jnp.roll(chances, -1)) & (jnp.roll(chances, -1) < 4 * chances)
    flux = slope_of(above) * smooth * jnp.clip(k / (2 * largest) - 1, 0.0, 1.0)
    inflow, divisor = jnp.append(0.0, flux[:-1]), jnp.where(held > 1e-100, held, jnp.inf)
    scores = (slope_of(masses) - inflow + flux) / divisor
    growth = (flux * gaps + inflow * jnp.append(1.0, gaps[:-1])) / (2 * divisor)
    pushed = jnp.sqrt(held_above / (held_above[0] + 1e-300)) * (
        1 - jnp.minimum(held[0], _MOST_LEAST)
    )
    odds = -jnp.diff(pushed, prepend=1.0) / divisor
    # Where the lowest counts are lost in round-off, pushing has halved their chances.
    odds = jnp.where((held < 1e-9) & (held_above > 0.5), 0.5, odds)
    mean = stop_gradient(count._moment(1))
    error = jnp.abs(held @ k - mean) / (mean + 1e-300)
    return CountTable(Counts(k, growth, scores, odds), held_above, pushed, error)
