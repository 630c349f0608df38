"""From transforms to tail sums, with a bound on their round-off."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import exp_and_expm1
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.methods.lattice.transform.money import HALFWAY, POINT_COLUMNS, frequencies, z_less_one
from jaxrisk.runtime.hints import computed_once

_EPSILON = 2.2e-16
_NO_FREQUENCY = np.full(POINT_COLUMNS, -1)


class Inverse(NamedTuple):
    """For each block: rows summed above each point, over all outcomes, and `P(S > 0)`.

    `lost` is the part of every tail that comes from outcomes with a dropped claim.

    Round-off at the first block's first point is about `own_noise` in each row apart, and
    `shared_noise` in all of them together. `row_sizes` compares the rows with the first.
    """

    tails: list[Array]
    whole: Array
    positive: Array
    lost: Array
    own_noise: Array
    shared_noise: Array
    row_sizes: Array


def untilt(size: int, tilt: Any) -> Array:
    return jnp.exp(tilt / size * jnp.arange(size))


def row_signs(rows: int, layout: Rows) -> np.ndarray:
    """Signs under which errors in different rows add up in a measure, rather than cancel."""
    signs = np.ones(rows)
    signs[1 : 2 + len(Moments.unpack(signs, layout).lines)] = -1
    return signs[:, None]


def _lost_rows(log: Array, rows: Array) -> Array:
    """The rows over the event that a claim was dropped, however rare it is."""
    chance = -jnp.expm1(jnp.real(log[:, 1] - log[:, 0]))
    # A complex step gives the small difference without subtracting.
    small, large = -jnp.imag(rows[..., 2]) / HALFWAY.imag, jnp.real(rows[..., 0] - rows[..., 1])
    return jnp.where(
        np.arange(len(rows))[:, None] == 0, chance, jnp.where(chance < 1e-6, small, large)
    )


def _noise(scaled: Array, size: int) -> Array:
    power = jnp.real(scaled) ** 2 + jnp.imag(scaled) ** 2
    return _EPSILON * 2 * jnp.sqrt(jnp.sum(power, axis=-1)) / size


def invert(
    log: Array, factors: Array, sizes: list[int], tilt: Any, shift: Any, step: Any, local: Any = 0.0
) -> Inverse:
    """Invert blocks of the given sizes. The first is the finest, and starts `shift` steps above 0.

    Tail sums have the transform `(G(1) - G(z)) / (1 - z)`, so no cumulative sum is needed. See
    `Region` for `local`.
    """
    stops = np.cumsum([size // 2 + 1 + POINT_COLUMNS for size in sizes])
    ends = stops[:, None] + np.arange(-POINT_COLUMNS, 0)
    xp = frequencies(sizes[0]).__array_namespace__()
    frequency = xp.concat([part for n in sizes for part in (frequencies(n), _NO_FREQUENCY)])
    turn = (frequency >= 0) * (shift / sizes[0]) * (tilt + 2j * np.pi * frequency)
    # The probability row is held less one, so that a far tail is not lost beside the body's mass.
    transform, less_one = exp_and_expm1(log + turn)
    is_first = np.arange(len(factors))[:, None] == 0
    rows = jnp.where(is_first, less_one, transform * factors)
    whole, kept = jnp.real(rows[:, ends[:, 0]]), jnp.real(rows[:, ends[:, 1]])
    relative = (local > 0) & ~is_first
    whole = jnp.where(relative, kept, whole)
    # Outcomes with a dropped claim bypass the FFT, so that a heavy tail cannot wrap around.
    lost = computed_once(jnp.where(relative, 0.0, _lost_rows(log[ends], rows[:, ends])))
    summing = {size: -1 / z_less_one(size, frequencies(size), tilt) for size in sizes}
    spectra = [
        rows[:, end - size // 2 - 1 : end] for size, end in zip(sizes, ends[:, 0], strict=True)
    ]
    tails = {}
    for size in summing:
        group = [i for i, own in enumerate(sizes) if own == size]
        stack = jnp.stack([(kept[:, i, None] - spectra[i]) * summing[size] for i in group])
        found = jnp.fft.irfft(stack) * untilt(size, tilt)
        tails |= {i: found[row] + lost[:, i, None] for row, i in enumerate(group)}

    size, zero = sizes[0], jnp.real(log[ends[:, 3]])
    unit = jnp.abs(whole[:, 0] + is_first[:, 0]) + 1e-300
    varying = _noise(spectra[0] * summing[size] * (1 / unit[:, None]), size) * unit
    full = jnp.where(is_first[:, 0], _noise((1 + spectra[0][0]) * summing[size], size), varying)
    # About this many claims' round-off adds up in the log of the transform.
    claims = jnp.minimum(-zero[0], whole[1, 0] / step)
    return Inverse(
        [tails[i] for i in range(len(sizes))],
        (whole + is_first).T,
        -jnp.expm1(zero),
        lost.T,
        stop_gradient(varying + jnp.abs(kept[:, 0]) * _noise(summing[size], size)),
        stop_gradient(full * claims),
        stop_gradient(full / (full[0] + 1e-300)),
    )
