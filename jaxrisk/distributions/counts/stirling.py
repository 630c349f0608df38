"""Probabilities of large counts without cancellation, in the form of Loader (2000)."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

# Added to a parameter that may be 0. It changes no value, and keeps the gradient of a power right.
TINY = 1e-100


def stirling_error(n: Array) -> Array:
    """`log(n!) - log(sqrt(2 pi n) (n / e)^n)` for positive `n`."""
    large = n > 15
    small, x = jnp.where(large, 1.0, n), 1 / jnp.where(large, n, 15.0)
    series = x * jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), x * x)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - jnp.log(2 * jnp.pi) / 2
    return jnp.where(large, series, direct)


def deviance(x: Array, gap: Array, mean: Array) -> Array:
    """`x log(x / mean) + mean - x` for positive `x` and `mean`, where `gap = x - mean`."""
    v = gap / (x + mean)
    series = jnp.polyval(1 / jnp.arange(17.0, 2, -2), v * v)
    direct = x * (jnp.log(x) - jnp.log(mean)) - gap
    return jnp.where(jnp.abs(v) < 0.1, gap * v + 2 * x * v**3 * series, direct)


def log_poisson(k: Array, rate: Array) -> Array:
    """The log of the Poisson probability of `k`, for positive `k` and `rate`."""
    return -stirling_error(k) - deviance(k, k - rate, rate) - jnp.log(2 * jnp.pi * k) / 2


def log_binomial(k: Array, rest: Array, p: Array, q: Array) -> Array:
    """The log probability of `k` successes and `rest` failures. All four are positive."""
    n, gap = k + rest, k * q - rest * p
    return (
        stirling_error(n)
        - stirling_error(k)
        - stirling_error(rest)
        - deviance(k, gap, n * p)
        - deviance(rest, -gap, n * q)
        - jnp.log(2 * jnp.pi * k * (rest / n)) / 2
    )
