"""The pilot: the total on a tiny lattice: enough to place the real lattice."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import expm1
from jaxrisk.core.model import Model
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid, cell_sums
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.methods.lattice.transform.moments import log_transform
from jaxrisk.methods.lattice.transform.money import CUBIC, frequencies

# Enough to find a quantile within a few per cent. The tilt leaves 1e-6 of the mass to wrap around.
_SIZE, CELLS, _KNOTS, _TILT = 64, 48, 24, 14.0
_FREQUENCIES = _SIZE // 2 + 1
# Real arguments of the moment generating function, times the width of the pilot.
FALLING = 2.0 ** np.arange(2.5, 8.5, 0.75)
RISING = np.concatenate([2.0 ** np.arange(-1, 3, 0.5), np.arange(8, 40, 2), np.arange(40, 97, 4)])
# The mass that may lie below the lattice's origin: less than round-off.
_LOG_NEGLIGIBLE = np.log(1e-18)
# Undoing the tilt lifts round-off to about a tenth of this.
_LEAST_RESOLVED = 3e-9
# A shift of less than this share of the width is not worth losing the points near zero.
_LEAST_SHIFT = 0.2


def _taylor_matrix() -> np.ndarray:
    """Maps cell moments to `E[exp(t X) - 1]` by a Taylor series within each cell.

    For t < 0, a series that ends on an even power errs upwards, so bounds from it stay safe.
    """
    t = np.concatenate([-FALLING, RISING]) / CELLS
    at_edge = np.exp(np.arange(CELLS)[:, None] * t)
    cubic = np.where(t > 0, t**3 / 6, 0)
    return np.concatenate([at_edge - 1, at_edge * t, at_edge * t**2 / 2, at_edge * cubic])


def _fourier_matrix() -> np.ndarray:
    """Maps cell moments to `E[z^X - 1]` on the lattice. At this size it is cheaper than an FFT."""
    points = np.arange(CELLS) + np.arange(-1, 3)[:, None]
    return np.einsum("ip,icf->pcf", CUBIC, np.expm1(points[..., None] * _LOG_Z)).reshape(
        4 * CELLS, -1
    )


_LOG_Z = -(_TILT + 2j * np.pi * frequencies(_SIZE)) / _SIZE
_TAYLOR, _FOURIER = _taylor_matrix(), _fourier_matrix()
_MATRIX = np.hstack([np.real(_FOURIER), _TAYLOR, np.zeros((4 * CELLS, 1)), np.imag(_FOURIER)])
# Falling arguments count dropped claims as zero, which bounds the sum of the others.
_DROPPED = np.repeat([1.0, 0.0, 1.0], [_FREQUENCIES, len(FALLING), len(RISING) + 1])


class _PilotColumns(Columns):
    pools = True

    width: Array

    @property
    def size(self) -> int:
        return _SIZE

    @property
    def count(self) -> int:
        return _FREQUENCIES + _TAYLOR.shape[1] + 1

    def grid(self, scale: Any) -> Grid:
        return Grid(self.width / CELLS / scale, self.width / scale, CELLS, _KNOTS)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        moments = cell_sums(masses.panels, CELLS, np.eye(4)).ravel()
        missed = masses.missed * scale * CELLS / self.width
        found = moments @ _MATRIX + missed * _MATRIX[CELLS]
        imaginary = jnp.pad(found[self.count :], (0, self.count - _FREQUENCIES))
        return jax.lax.complex(found[: self.count] - _DROPPED * masses.beyond, imaginary)


class Pilot(NamedTuple):
    """The total, with claims over `width` dropped.

    The other claims almost surely sum to more than `low`. `survival[j]` is `P(S > x)` at
    `x = low + (j + 1/2) * width / CELLS`, where it `resolves` so small a probability.
    `cumulants` is `log E[exp(t S); no claim dropped]` at `t = RISING / width`.
    """

    width: Array
    low: Array
    survival: Array
    cumulants: Array
    lost: Array

    @property
    def concentrated(self) -> Array:
        return self.low > 2 * self.width

    @property
    def amplitude(self) -> Array:
        """About how far the transform strays from 1. Round-off is in proportion to it."""
        return jnp.clip(60 * jnp.abs(self.cumulants[0] + self.lost) + self.lost, 1e-100, 1.0)

    def resolves(self, probability: Any) -> Array:
        return (probability > _LEAST_RESOLVED * self.amplitude) & ~self.concentrated

    def cumulants_to(self, end: Any) -> Array:
        """`cumulants` if claims are kept up to `end`, with the dropped ones placed there."""
        more = jnp.exp(jnp.log(jnp.maximum(self.lost, 0.0)) + RISING * end / self.width)
        return self.cumulants + jnp.where(end > self.width, more, 0.0)

    def chernoff_survival(self, x: Any) -> Array:
        return jnp.exp(jnp.minimum(jnp.min(self.cumulants - RISING * x / self.width), 0.0))

    def chernoff_quantile(self, tail: Any) -> Array:
        room = jnp.maximum(tail - self.lost, 0.0)
        bound = jnp.min((self.cumulants - jnp.log(room)) / RISING) * self.width
        return jnp.where(room > 0, bound, jnp.inf)


def run_pilot(model: Model, width: Array) -> Pilot:
    log = log_transform(model, _PilotColumns(width))
    real = log[_FREQUENCIES:-1]
    # Past a pole of a count's generating function the log leaves the real axis.
    exists = jnp.isfinite(real) & (jnp.abs(jnp.imag(real)) < 1e-9)
    cumulants = jnp.where(exists, jnp.real(real), jnp.inf)
    falling, rising = cumulants[: len(FALLING)], cumulants[len(FALLING) :]
    rising = jnp.where(
        np.arange(len(RISING)) < jnp.argmin(jnp.append(exists[len(FALLING) :], False)),
        rising,
        jnp.inf,
    )
    low = jnp.max((_LOG_NEGLIGIBLE - falling) / FALLING)
    shift = jnp.where(low > _LEAST_SHIFT, jnp.floor(low * CELLS), 0.0)
    spectrum = expm1(log[:_FREQUENCIES] - shift * _LOG_Z) * (1 / np.expm1(_LOG_Z))
    survival = (jnp.fft.irfft(spectrum) * np.exp(_TILT * np.arange(_SIZE) / _SIZE))[:CELLS]
    origin = shift * width / CELLS
    return Pilot(width, origin, survival, rising, -jnp.expm1(jnp.real(log[-1])))
