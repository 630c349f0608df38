"""Lines that are independent given some factors, added up on whole multiples of a step."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

_TILT = 18.0

# A weight, and each unit's conditional cdf as a function of its own.
Node = tuple[float, Callable[[np.ndarray], np.ndarray]]


class Unit(NamedTuple):
    """`P(S = j)` and each line's `E[X; S = j]` on the first points, and the lines' whole means."""

    masses: np.ndarray
    parts: np.ndarray
    means: np.ndarray

    def above(self, point: int) -> tuple[float, np.ndarray]:
        """The probability above a point, and the lines' means given that."""
        chance = 1 - self.masses[: point + 1].sum()
        return chance, (self.means - self.parts[:, : point + 1].sum(axis=1)) / chance

    def tail(self, level: float) -> tuple[int, np.ndarray]:
        """The VaR's point, and the lines' parts of the TVaR."""
        point = int(np.searchsorted(np.cumsum(self.masses), level))
        chance, means = self.above(point)
        on_var = (1 - level - chance) * self.parts[:, point] / self.masses[point]
        return point, (chance * means + on_var) / (1 - level)

    def distorted(self, g: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The lines' parts of a distortion measure. The points must hold the whole law."""
        tails = np.append(np.cumsum(self.masses[::-1])[::-1], 0.0).clip(0, 1)
        held = self.masses > 1e-14
        return self.parts[:, held] @ (-np.diff(g(tails))[held] / self.masses[held])


def rounded(cdf: Any, beyond: Any, step: float, size: int) -> Unit:
    """A line rounded to the nearest point. `beyond(x)` is `E[X; X > x]`."""
    edges = (np.arange(size) + 0.5) * step
    masses = np.diff(cdf(edges), prepend=0.0)
    parts = (masses * np.arange(size) * step)[None]
    return Unit(masses, parts, parts.sum(axis=1) + beyond(edges[-1]))


def normal_nodes(loadings: Any, df: float | None = None, step: float = 0.2) -> Iterable[Node]:
    """A trapezoid rule for a Gaussian or t copula with these loadings on one or two factors."""
    loadings = np.reshape(loadings, (len(loadings), -1))
    noise, axis = np.sqrt(1 - (loadings**2).sum(axis=1, keepdims=True)), np.arange(-7.6, 7.6, step)
    points = np.stack(np.meshgrid(*[axis] * loadings.shape[1]), -1).reshape(-1, loadings.shape[1])
    points = points[(points**2).sum(axis=1) < 58]
    weights, radii, chances = np.exp(-(points**2).sum(axis=1) / 2), [1.0], [1.0]
    if df:
        scores, chances = np.polynomial.hermite_e.hermegauss(20)
        radii, chances = (
            np.sqrt(stats.chi2(df).ppf(special.ndtr(scores)) / df),
            chances / chances.sum(),
        )
    known: dict[int, np.ndarray] = {}

    def given(cdfs: np.ndarray, point: np.ndarray, radius: float) -> np.ndarray:
        if not known:
            known[0] = special.stdtrit(df, cdfs) if df else special.ndtri(cdfs)
        return special.ndtr((known[0] * radius - (loadings @ point)[:, None]) / noise)

    for radius, chance in zip(radii, chances, strict=True):
        for point, weight in zip(points, weights / weights.sum(), strict=True):
            if chance * weight > 1e-14:
                yield chance * weight, lambda u, z=point, r=radius: given(u, z, r)


def clayton_nodes(theta: float) -> Iterable[Node]:
    scores = np.arange(-7, 7, 0.1)
    weights = np.exp(-(scores**2) / 2)
    frailties = stats.gamma(1 / theta).ppf(special.ndtr(scores))
    for frailty, weight in zip(frailties, weights / weights.sum(), strict=True):
        yield weight, lambda u, v=frailty: np.exp(-v * (u**-theta - 1))


def joined(units: Sequence[Unit], nodes: Iterable[Node] = ((1.0, lambda u: u),)) -> Unit:
    """The sum of the units: by default, independent ones."""
    masses, size = np.array([unit.masses for unit in units]), len(units[0].masses)
    owners = np.repeat(np.arange(len(units)), [len(unit.parts) for unit in units])
    means = np.vstack([unit.parts for unit in units]) / np.where(masses > 0, masses, np.inf)[owners]
    cdfs = np.cumsum(masses, axis=1).clip(1e-16, 1 - 1e-16)
    damping, spectra = np.exp(-_TILT * np.arange(size) / (2 * size)), 0.0
    for weight, given in nodes:
        own = np.diff(given(cdfs), prepend=0.0) * damping
        each, ones = np.fft.rfft(own, 2 * size), np.ones((1, size + 1))
        before = np.cumprod(np.vstack([ones, each]), axis=0)
        after = np.cumprod(np.vstack([ones, each[:0:-1]]), axis=0)[::-1]
        lines = np.fft.rfft(own[owners] * means, 2 * size) * (before[:-1] * after)[owners]
        spectra = spectra + weight * np.vstack([before[-1], lines])
    rows = np.fft.irfft(spectra)[:, :size] / damping
    return Unit(rows[0], rows[1:], np.concatenate([unit.means for unit in units]))


def defaults(exposures: Any, chances: Any, counts: Any, nodes: Iterable[Node]) -> Unit:
    """Classes of like loans with whole exposures, as the parts of one loan of each class."""
    size = int(exposures @ counts) + 1
    waves = np.exp(-2j * np.pi * np.outer(exposures, np.arange(size // 2 + 1)) / size)
    spectra = 0.0
    for weight, given in nodes:
        p = 1 - given(1 - chances[:, None])
        each = 1 + p * (waves - 1)
        whole = weight * np.prod(each ** counts[:, None], axis=0)
        spectra = spectra + np.vstack([whole, whole * exposures[:, None] * p * waves / each])
    rows = np.fft.irfft(spectra, size)
    return Unit(rows[0], rows[1:], rows[1:].sum(axis=1))
