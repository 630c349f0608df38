"""A scipy.stats density as piecewise Chebyshev series, built on the host."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from jaxrisk.distributions.continuous import END_GAP
from jaxrisk.distributions.sizes.scipy_laws.given import GivenLaw
from jaxrisk.distributions.sizes.scipy_laws.tail import sound_length

MAX_PANELS = 4096
MAX_CORNERS = 32
DEGREE = 11
_POINTS = np.cos(np.pi * np.arange(2 * DEGREE + 1) / (2 * DEGREE))[::-1]
_FIT = np.linalg.pinv(chebyshev.chebvander(_POINTS, DEGREE))
_LOG_REACH = 140.0
# What a series may miss the log density by, and the same where that density is noisy.
_EXACT, _NOISY = 1e-11, 3e-8


class LawOnLogScale(NamedTuple):
    """A law seen on the axis z: the log of the distance from `low`, or its logit if bounded."""

    law: GivenLaw
    low: float
    high: float

    def to_z(self, x: np.ndarray | float) -> np.ndarray:
        return np.log(x - self.low) - (np.log(self.high - x) if self.high < np.inf else 0.0)

    def to_x(self, z: np.ndarray) -> np.ndarray:
        return self.low + (
            (self.high - self.low) * scipy.special.expit(z) if self.high < np.inf else np.exp(z)
        )

    def log_slope(self, z: np.ndarray) -> np.ndarray:
        """`log(dx / dz)`."""
        if self.high == np.inf:
            return z
        return np.log(self.high - self.low) - np.logaddexp(0, z) - np.logaddexp(0, -z)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        logs = self.law.log_density(self.to_x(z)) + self.log_slope(z)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def limits(self, centre: float) -> tuple[np.ndarray | float, np.ndarray | float]:
        """How far z can go before x runs out of digits."""
        bounded = self.high < np.inf
        gap = END_GAP * min(1.0, (self.high - self.low) / self.high) ** 0.5 if bounded else END_GAP
        return (
            self.to_z(self.low * (1 + gap)) if self.low > 0 else max(centre - _LOG_REACH, -640.0),
            self.to_z(self.high * (1 - gap)) if bounded else centre + _LOG_REACH,
        )


class DensityTable(NamedTuple):
    """Series for the log density of z on each panel, its slopes beyond both ends, and corners."""

    edges: np.ndarray
    series: np.ndarray
    slopes: np.ndarray
    corners: np.ndarray


def _seeds(axis: LawOnLogScale, depth: float, noisy: bool) -> tuple[np.ndarray, float, float]:
    """First edges, out to where the log density has fallen by `depth`; its peak; its width."""
    quartiles = np.clip(axis.to_z(axis.law.quantile([0.25, 0.5, 0.75])), -600.0, 600.0)
    first, last = axis.limits(quartiles[1])
    low, centre, high = np.clip(quartiles, first, last)
    width = float(np.clip(high - low, 1e-9, 1.0))
    z = np.unique(np.clip(centre + width * np.sinh(np.arange(-1080, 1081) / 40), first, last))
    logs = axis.log_density(z)
    if noisy:
        middle = int(np.searchsorted(z, centre))
        start = middle + 1 - sound_length(logs[middle::-1])
        stop = middle + sound_length(logs[middle:])
        z, logs = z[start:stop], logs[start:stop]
    kept = np.flatnonzero(logs > logs.max() - depth)
    z = z[kept[0] : kept[-1] + 1]
    # Panels at most 2 wide keep powers of x smooth on them.
    even = np.linspace(z[0], z[-1], int((z[-1] - z[0]) / 2) + 2)
    return np.unique(np.concatenate([z[:-5:10], even])), logs.max(), width


def _fit(
    axis: LawOnLogScale, left: np.ndarray, right: np.ndarray, floor: float, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each panel's series, and whether it is good enough."""
    z = (left + right)[:, None] / 2 + (right - left)[:, None] / 2 * _POINTS
    logs = np.maximum(axis.log_density(z), floor)
    series = logs @ _FIT.T
    error = np.abs(chebyshev.chebval(_POINTS, series.T) - logs).max(axis=1)
    change = np.ptp(logs, axis=1)
    blur = np.max(np.abs(z) + axis.to_x(z) * np.exp(-axis.log_slope(z)), axis=1)
    noise = np.minimum(1e-15 * blur * (1 + change / (right - left)), 1e-6)
    good = (error <= tolerance + noise) & (change <= 8)
    return np.where(good[:, None], series, series * (np.arange(DEGREE + 1) == 0)), good


def tabulate(axis: LawOnLogScale, depth: float, noisy: bool) -> DensityTable | None:
    """Halve panels until each series fits. None if that takes more than `MAX_PANELS`.

    A `noisy` density is fitted less closely, and only as far out as it is sound.
    """
    seeds, peak, width = _seeds(axis, depth, noisy)
    left, right, done = seeds[:-1], seeds[1:], []
    while left.size:
        if left.size + sum(len(part[0]) for part in done) > MAX_PANELS:
            return None
        series, good = _fit(axis, left, right, peak - depth - 50, _NOISY if noisy else _EXACT)
        rough = ~good & (right - left > 1e-13 * (1 + np.abs(left)))
        done.append((left[~rough], series[~rough], np.full(int(np.sum(~rough)), len(done))))
        middle = (left[rough] + right[rough]) / 2
        left, right = np.append(left[rough], middle), np.append(middle, right[rough])
    starts, series, halvings = (np.concatenate(column) for column in zip(*done, strict=True))
    order = np.argsort(starts)
    edges = np.append(starts[order], seeds[-1])
    step = min(0.5, (edges[-1] - edges[0]) / 200)
    ends = axis.log_density(edges[[0, -1], None] + np.array([[0, step], [-step, 0]]))
    corners = _corners(edges, halvings[order], width)
    return DensityTable(edges, series[order], np.diff(ends)[:, 0] / step, corners)


def _corners(edges: np.ndarray, halvings: np.ndarray, width: float) -> np.ndarray:
    """Jumps and kinks of the density: where the halving went deepest."""
    found: list[float] = []
    for i in np.argsort(np.diff(edges)):
        if halvings[i] >= 8 and all(abs(edges[i] - z) > 0.005 * width for z in found):
            found.append(float(edges[i] + edges[i + 1]) / 2)
    return np.sort(found)
