"""The peak of a log-likelihood and its curvature, by SciPy's trust-region Newton method.

Slopes come from central differences, all in one call of the likelihood. That traces a family's
formulas once, where second derivatives by `jax.hessian` would trace several times as much.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# In units of one observation's own spread. It balances round-off against truncation.
_STEP = 1e-4
_MOST_ITERATIONS = 120
# The log-likelihood that is still to be gained when the search stops.
_SETTLED_GAIN, _RIDGE_GAIN = 1e-12, 1e-2
# A parameter known to no better than a factor of exp(5) is running off along a ridge.
_RIDGE_ERROR = 5.0


class LikelihoodPeak(NamedTuple):
    """`covariance` is the inverse of the observed information, and NaN unless `settled`."""

    point: np.ndarray
    log_likelihood: float
    covariance: np.ndarray
    settled: bool


def stencil(count: int) -> np.ndarray:
    """The centre, then steps along each axis and each pair of axes, then their opposites."""
    axes = np.eye(count)
    steps = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return np.vstack([np.zeros(count), steps, -steps])


class _Surface:
    """The cost for one observation, with its slope and curvature, at the latest point."""

    def __init__(
        self, likelihood: Callable[[np.ndarray], np.ndarray], count: int, rows: float
    ) -> None:
        self.likelihood, self.rows, self.offsets = likelihood, rows, stencil(count)
        self.steps = np.full(count, _STEP)
        self.known: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        if (key := point.tobytes()) not in self.known:
            self.known[key] = self._differences(point)
        return self.known[key]

    def _differences(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        count, steps = len(point), self.steps
        costs = -self.likelihood(point + self.offsets * steps) / self.rows
        if not np.all(abs(costs) < 1e50):
            return 1e50, np.zeros(count), np.zeros((count, count))
        ahead, behind = np.split(costs[1:] - costs[0], 2)
        bends = ahead + behind
        left, right = np.triu_indices(count, 1)
        curvature = np.diag(bends[:count])
        curvature[left, right] = (bends[count:] - bends[left] - bends[right]) / 2
        curvature[right, left] = curvature[left, right]
        return costs[0], (ahead - behind)[:count] / (2 * steps), curvature / np.outer(steps, steps)

    def outlook(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """What a Newton step would gain, and the covariance; inf where this is not a peak."""
        _, slope, curvature = self.at(point)
        if np.linalg.eigvalsh(curvature)[0] <= 0:
            return np.inf, np.full_like(curvature, np.inf)
        inverse = np.linalg.pinv(curvature, rcond=0, hermitian=True)
        return float(self.rows * (slope @ inverse @ slope) / 2), inverse / self.rows

    def after_step(self, point: np.ndarray) -> None:
        self.steps = _STEP / np.sqrt(np.clip(np.diag(self.at(point)[2]), 1.0, 1e10))
        gain, covariance = self.outlook(point)
        if gain < (_RIDGE_GAIN if covariance.max() > _RIDGE_ERROR**2 else _SETTLED_GAIN):
            raise StopIteration


def maximise(
    likelihood: Callable[[np.ndarray], np.ndarray], start: Any, rows: float
) -> LikelihoodPeak:
    """`likelihood` maps points, one in each row, to the log-likelihood of `rows` observations."""
    from scipy.optimize import minimize

    surface = _Surface(likelihood, len(start), rows)
    with np.errstate(all="ignore"):
        point = minimize(
            lambda x: surface.at(x)[0],
            np.array(start, float),
            jac=lambda x: surface.at(x)[1],
            hess=lambda x: surface.at(x)[2],
            method="trust-exact",
            callback=surface.after_step,
            options={"gtol": 1e-11, "maxiter": _MOST_ITERATIONS, "max_trust_radius": 4.0},
        ).x
        gain, covariance = surface.outlook(point)
    settled = bool(gain < _RIDGE_GAIN and covariance.max() <= _RIDGE_ERROR**2)
    cost = surface.at(point)[0]
    peak = -np.inf if cost >= 1e50 else float(-cost * rows)
    return LikelihoodPeak(
        point, peak, covariance if settled else np.full_like(covariance, np.nan), settled
    )
