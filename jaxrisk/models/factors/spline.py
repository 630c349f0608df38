"""Quintic splines in a shared factor, for transforms that change smoothly with it."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.types import Real
from jaxrisk.models.factors.log_gamma import LogAxis, log_reach, nodes_between
from jaxrisk.numerics.special import gamma_range
from jaxrisk.runtime.hints import computed_once

# The check of the model's quadrature that uses only every other sample.
SPLINE_CHECK = 1
# Halving the samples multiplies the error by 64 in the limit. Only this much is counted on.
_SURE_GAIN = 8


def interval_count(size: int, lines: int) -> int:
    """More lines make their sum, given the factor, narrower beside the factor's own effect."""
    return 2 * max(5, round(8 * math.sqrt(size / 512) * max(1.0, lines / 6) ** 0.25))


def bell(distance: Array | np.ndarray) -> Any:
    """The quintic B-spline, which is positive within 3 of its centre."""
    terms = ((3, 1), (2, -6), (1, 15))
    return sum(c * (end - abs(distance)).clip(min=0) ** 5 for end, c in terms) / 120


def centres(intervals: int) -> np.ndarray:
    return np.arange(-2.0, intervals + 3)


def _fitting(intervals: int) -> np.ndarray:
    """Maps samples at 0 to `intervals` to coefficients, with no knots at 1 and 2 from each end."""
    at_samples = bell(np.arange(intervals + 1)[:, None] - centres(intervals))
    jumps = np.diff(np.eye(intervals + 5), 6, axis=0)[[0, 1, -2, -1]]
    return np.linalg.inv(np.vstack([at_samples, jumps]))[:, : intervals + 1]


@functools.cache
def _fittings(intervals: int) -> tuple[np.ndarray, np.ndarray]:
    """The fit to all samples, and the same moved towards the fit to every other one."""
    half, fine = intervals // 2, _fitting(intervals)
    refilled = bell(np.arange(intervals + 1)[:, None] / 2 - centres(half)) @ _fitting(half)
    return fine, fine + (fine @ refilled @ np.eye(intervals + 1)[::2] - fine) / _SURE_GAIN


def combine(weights: Real, values: Array) -> Array:
    """Real weights times the first axis of complex values, at half a complex product's cost."""
    real, imag = (jnp.tensordot(weights, part(values), 1) for part in (jnp.real, jnp.imag))
    return real + 1j * imag


def coefficients(samples: Array, basis: Basis) -> Array:
    """The spline through samples on the first axis. The basis's columns are on the last."""
    fine, rough = _fittings(len(samples) - 1)
    return jnp.where(
        basis.check_index() == SPLINE_CHECK, combine(rough, samples), combine(fine, samples)
    )


class SplineGrid(NamedTuple):
    """Evenly placed samples over the whole range of a gamma variable."""

    axis: LogAxis
    start: Array
    step: Array
    intervals: int

    @classmethod
    def of_gamma(cls, shape: Array, growth: Array, intervals: int) -> "SplineGrid":
        axis = LogAxis.of_gamma(shape)
        start = axis.place(stop_gradient(gamma_range(shape)[0]))
        stop = axis.place(log_reach(shape + 2 * growth, 80.0))
        return cls(axis, start, (stop - start) / intervals, intervals)

    def logs(self) -> Array:
        return self.axis.log_and_slope(self.start + self.step * np.arange(self.intervals + 1))[0]

    def place(self, log: Array) -> Array:
        """In steps from the first sample. Past the ends, a spline is constant."""
        return computed_once(
            jnp.clip((self.axis.place(log) - self.start) / self.step, 0, self.intervals)
        )

    def masses(self, shape: Array) -> Array:
        """The mean of each B-spline, kept above zero."""
        ends = self.logs()
        logs, log_weights = nodes_between(shape, ends[0], ends[-1])
        bells = bell(self.place(logs) - centres(self.intervals)[:, None])
        return bells @ jnp.exp(log_weights) + 1e-40
