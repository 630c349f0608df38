"""From transforms to tail sums, with a bound on their round-off."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.lattice.moments import Moments, Rows
from jaxrisk.lattice.spectrum import HALFWAY, POINT_COLUMNS, log_points

_EPSILON = 2.2e-16


class Inverse(NamedTuple):
    """Rows summed above each point, over all outcomes, and `P(S > 0)`.

    Round-off at the first point is about `own_noise` in each row apart, and `shared_noise` in all
    of them together.
    """

    tails: Array
    whole: Array
    positive: Array
    own_noise: Array
    shared_noise: Array


def untilt(size: int, tilt: Any) -> Array:
    return jnp.exp(tilt / size * np.arange(size))


def row_signs(rows: int, layout: Rows) -> np.ndarray:
    """Signs under which errors in different rows add up in a measure, rather than cancel."""
    signs = np.ones(rows)
    signs[1 : 2 + len(Moments.unpack(signs, layout).lines)] = -1
    return signs[:, None]


def _lost_rows(log: Array, factors: Array) -> Array:
    """The rows over the event that a claim was dropped, however rare it is."""
    rows = jnp.exp(log[:3]) * factors[:, :3]
    chance = -jnp.expm1(jnp.real(log[1] - log[0]))
    # A complex step gives the small difference without subtracting.
    lost = jnp.where(
        chance < 1e-6, -jnp.imag(rows[:, 2]) / HALFWAY.imag, jnp.real(rows[:, 0] - rows[:, 1])
    )
    return lost.at[0].set(chance * jnp.real(rows[0, 0]))


def invert(log: Array, factors: Array, tilt: Any, shift: Any, claims: Any) -> Inverse:
    """Invert one block, whose first point is `shift` steps above zero.

    Tail sums have the transform `(G(1) - G(z)) / (1 - z)`, so no cumulative sum is needed.
    `claims` is about how many claims' round-off adds up in the log of the transform.
    """
    frequencies = len(log) - POINT_COLUMNS
    size = 2 * (frequencies - 1)
    log_z = log_points(size, tilt)
    ends = log[frequencies:]
    whole, kept = jnp.real(jnp.exp(ends[:2]) * factors[:, frequencies:][:, :2]).T
    # Tilting up, the sums converge only for the outcomes in which no claim was dropped.
    start = jnp.where(tilt < 0, kept, whole)
    lost = jnp.where(tilt < 0, _lost_rows(ends, factors[:, frequencies:]), 0.0)
    transform = jnp.exp(log[:frequencies] - shift * log_z) * factors[:, :frequencies]
    summing = -1 / expm1(log_z)
    tails = jnp.fft.irfft((start[:, None] - transform) * summing) * untilt(size, tilt)

    def noise(scaled: Array) -> Array:
        power = jnp.real(scaled) ** 2 + jnp.imag(scaled) ** 2
        return _EPSILON * 2 * jnp.sqrt(jnp.sum(power, axis=-1)) / size

    transform, start, unit = stop_gradient((transform, start, jnp.abs(whole) + 1e-300))
    varying = noise(transform * summing / unit[:, None]) * unit
    return Inverse(
        tails + lost[:, None],
        whole,
        -jnp.expm1(jnp.real(ends[3])),
        varying + jnp.abs(start) * noise(summing),
        varying * claims,
    )
