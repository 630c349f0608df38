"""What a generating function tells about its count: the range, and the probabilities."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.numerics.roots import bisect

MAX_COUNT_TABLE = 1 << 15
# The most probability that lies beyond each end of `likely_range`.
NEGLIGIBLE = 1e-20

_RISING = 2.0 ** np.arange(-40, 6.1, 0.25)
_TILTS = np.concatenate([-_RISING[_RISING <= 16][::-1], _RISING])

LogPgf = Callable[[Array], Array]


def _cumulants(log_pgf: LogPgf, t: Array | np.ndarray) -> Array:
    """`log E[exp(t N)]` at rising `t`, and inf from the first pole on."""
    log = stop_gradient(log_pgf(jnp.expm1(t) + 0j))
    broken = ~(jnp.isfinite(log) & (jnp.abs(jnp.imag(log)) < 1e-9))
    return jnp.where(broken | (jnp.cumsum(broken & (t > 0)) > 0), jnp.inf, jnp.real(log))


def likely_range(log_pgf: LogPgf, tail: Array | float = NEGLIGIBLE) -> tuple[Array, Array]:
    """Chernoff's bounds on the count, each passed with a probability under `tail`."""
    bounds = (_cumulants(log_pgf, _TILTS) - jnp.log(tail)) / _TILTS
    low = jnp.maximum(jnp.max(bounds[_TILTS < 0]), 0.0)
    return jnp.floor(low), jnp.ceil(jnp.min(bounds[_TILTS > 0]))


def decay_rate(log_pgf: LogPgf) -> Array:
    """The log of the radius of convergence."""

    pole = bisect(lambda t: jnp.isfinite(_cumulants(log_pgf, t[None])[0]), 0.0, 64.0, 80)
    return jnp.where(pole < 64, jnp.nextafter(pole, 0.0), jnp.inf)


def _best_tilts(log_pgf: LogPgf, k: Array, high: Array) -> tuple[Array, Array]:
    """A few tilts, and the one that gives each count the least rounding and wrap-around."""
    cumulants, size = _cumulants(log_pgf, _TILTS), len(k)
    targets = k[0] + (high - k[0]) * np.array([0, 0.15, 0.3, 0.5, 0.75, 1, 1.5])

    def errors(at: Array) -> Array:
        def bound(count: Array) -> Array:
            return jnp.min(cumulants - _TILTS * count[:, None], axis=1, keepdims=True)

        above = bound(at + size) + _TILTS * size
        below = jnp.where(at[:, None] >= size, bound(at - size) - _TILTS * size, -jnp.inf)
        return jnp.maximum(cumulants - _TILTS * at[:, None] - 36, jnp.maximum(above, below))

    chosen = jnp.argmin(errors(targets), axis=1)
    tilts, scales = jnp.append(jnp.asarray(_TILTS)[chosen], 0), jnp.append(cumulants[chosen], 0)
    return tilts, jnp.argmin(scales[:, None] - tilts[:, None] * k, axis=0)


def probabilities(log_pgf: LogPgf, at: Array) -> Array:
    """`P(N = at)` by Cauchy's integral on circles of several radii, so that tails keep digits."""
    size = MAX_COUNT_TABLE
    low, high = likely_range(log_pgf)
    tilts, best = _best_tilts(log_pgf, low + np.arange(size), high)
    turns = np.arange(size // 2 + 1)
    logs = log_pgf(expm1(tilts[:, None] - 2j * np.pi * turns / size))
    scales = stop_gradient(jnp.real(logs[:, 0]))
    tilted = jnp.fft.irfft(jnp.exp(logs - scales[:, None]))
    inside = (at >= low) & (at < low + size)
    k = jnp.where(inside, at, low)
    row = best[(k - low).astype(int)]
    mass = tilted[row, (k % size).astype(int)] * jnp.exp(scales[row] - tilts[row] * k)
    mass = jnp.where(inside, mass - stop_gradient(jnp.minimum(mass, 0.0)), 0.0)
    return mass * jnp.where(high < low + size, 1.0, jnp.nan)
