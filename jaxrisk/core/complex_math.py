"""Complex functions that stay accurate near zero, where transforms of many claims live."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.runtime.hints import computed_once

# Stands in for a transform that is exactly zero, so that its logarithm has a derivative.
_NEARLY_ZERO = 1e-20


def _off_zero(real: Array, imag: Array) -> Array:
    return jnp.where(
        (jnp.abs(real) < _NEARLY_ZERO) & (jnp.abs(imag) < _NEARLY_ZERO), _NEARLY_ZERO, real
    )


def reciprocal(z: Array) -> Array:
    """`1 / z` for complex `z`, finite at 0 as `log1p` is."""
    a, b = jnp.real(z), jnp.imag(z)
    a = a + jax.lax.stop_gradient(_off_zero(a, b) - a)
    inverse = 1 / (a * a + b * b)
    return jax.lax.complex(a * inverse, -b * inverse)


def _angle(a: Array, b: Array, radius: Array) -> Array:
    """`arctan2(b, a)` in a form that vectorises: three halvings, then a series."""
    t = b / (jnp.abs(a) + radius)
    for _ in range(2):
        t = t / (1 + jnp.sqrt(1 + t * t))
    series = 0.0
    for k in range(10, -1, -1):
        series = 1 / (2 * k + 1) - series * t * t
    angle = 8 * t * series
    return jnp.where(a < 0, jnp.copysign(jnp.pi, b) - angle, angle)


@jax.custom_jvp
def log1p(u: Array) -> Array:
    """`log(1 + u)` for complex `u`, finite at `u = -1`."""
    a, b = jnp.real(u), jnp.imag(u)
    real = _off_zero(1 + a, b)
    growth = a * (2 + a) + b * b
    squared = real * real + b * b
    # log(squared) loses the digits that `growth` keeps; the second term restores them.
    lost = jnp.where(jnp.abs(growth) < 0.5, (growth - (squared - 1)) / squared, 0.0)
    size, angle = 0.5 * (jnp.log(squared) + lost), _angle(real, b, jnp.sqrt(squared))
    return jax.lax.complex(computed_once(size), computed_once(angle))


@log1p.defjvp
def _log1p_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (u,), (du,) = primals, tangents
    return log1p(u), du * reciprocal(1 + u)


@jax.custom_jvp
def exp_and_expm1(w: Array) -> tuple[Array, Array]:
    """`exp(w)` and `exp(w) - 1`, in a form that XLA does not copy into each of their readers."""
    a, half = jnp.real(w), jnp.where(jnp.real(w) < -746, 0.0, jnp.imag(w) / 2)
    size, sine = jnp.exp(a), computed_once(jnp.sin(half))
    drop, imag = 2 * size * sine * sine, computed_once(2 * size * sine * jnp.cos(half))
    return jax.lax.complex(size - drop, imag), jax.lax.complex(jnp.expm1(a) - drop, imag)


@exp_and_expm1.defjvp
def _exp_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values = exp_and_expm1(primals[0])
    change = tangents[0] * values[0]
    return values, (change, change)


@jax.custom_jvp
def expm1(w: Array) -> Array:
    """`exp(w) - 1` for complex `w`."""
    a, b = jnp.real(w), jnp.imag(w)
    grown, sine, cosine = jnp.expm1(a), jnp.sin(b / 2), jnp.cos(b / 2)
    return jax.lax.complex(grown - 2 * sine * sine * (1 + grown), 2 * sine * cosine * jnp.exp(a))


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (w,), (dw,) = primals, tangents
    grown, less_one = exp_and_expm1(w)
    return less_one, dw * grown


def log_mix(weights: Array, logs: Array) -> Array:
    """`log(sum(weights * exp(logs)))` over the first axis, for weights that sum to 1.

    `weights` has shape `(nodes,)`, or `(nodes, columns)` after `Basis.pick`.
    """
    weights = weights.reshape(weights.shape + (1,) * (logs.ndim - weights.ndim))
    size = jnp.real(logs) + jnp.log(jnp.maximum(jnp.abs(weights), 1e-300))
    top = jax.lax.stop_gradient(size.max(axis=0))
    near_one = jnp.abs(top) < 8
    shifted = logs - jnp.where(near_one, 0.0, top)
    # Summing exp - 1 keeps the digits of a result near 1; far from 1 the rescaled sum is safe.
    small = log1p(jnp.sum(weights * expm1(jnp.where(near_one, shifted, 0.0)), axis=0))
    large = top + log1p(jnp.sum(weights * jnp.exp(shifted), axis=0) - 1)
    return jnp.where(near_one, small, large)
