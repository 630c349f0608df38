"""Probabilities of large counts without cancellation, in the form of Loader (2000)."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.numerics.elementary import stirling_error

# Added to a parameter that may be 0. It changes no value, and keeps the gradient of a power right.
TINY = 1e-100


def _deviance(x: Array, gap: Array, mean: Array) -> Array:
    """`x log(x / mean) + mean - x` for positive `x` and `mean`, where `gap = x - mean`."""
    v = gap / (x + mean)
    series = jnp.polyval(1 / jnp.arange(17.0, 2, -2), v * v)
    direct = x * (jnp.log(x) - jnp.log(mean)) - gap
    return jnp.where(jnp.abs(v) < 0.1, gap * v + 2 * x * v**3 * series, direct)


def log_poisson(k: Array, rate: Array) -> Array:
    """The log of the Poisson probability of `k`, for positive `k` and `rate`."""
    return -stirling_error(k) - _deviance(k, k - rate, rate) - jnp.log(2 * jnp.pi * k) / 2


def log_binomial(k: Array, rest: Array, p: Array, q: Array) -> Array:
    """The log probability of `k` successes and `rest` failures. All four are positive."""
    n, gap = k + rest, k * q - rest * p
    return (
        stirling_error(n)
        - stirling_error(k)
        - stirling_error(rest)
        - _deviance(k, gap, n * p)
        - _deviance(rest, -gap, n * q)
        - jnp.log(2 * jnp.pi * k * (rest / n)) / 2
    )
