"""What the plots of a fit compare: a sample's survival function, and the fitted one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.fit.book.result import Part
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.result import Fit
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.remarks import tail_index
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.mixed_gamma.model import MixedGamma

_GRID = 4000
# The grid runs this many times past the claims at each end. A power law is assumed beyond it.
_BELOW, _BEYOND = 1e2, 1e5


class Curves(NamedTuple):
    """`fitted` is the survival function on `grid`, and `index` that of its tail."""

    name: str
    claims: Claims
    grid: np.ndarray
    fitted: np.ndarray
    index: float

    def area_above(self, x: Any) -> np.ndarray:
        """The fitted mean of the part of a claim from x to the end of the grid."""
        return np.interp(x, self.grid, _areas(self.grid, (self.fitted[1:] + self.fitted[:-1]) / 2))

    def survival(self, x: Any) -> np.ndarray:
        return np.interp(x, self.grid, self.fitted)

    @property
    def remainder(self) -> float:
        return self.fitted[-1] * self.grid[-1] / (self.index - 1) if self.index > 1 else math.inf


def _areas(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    return np.append(np.cumsum((heights * np.diff(points))[::-1])[::-1], 0.0)


def seen_excess(claims: Claims) -> tuple[np.ndarray, np.ndarray]:
    """Each distinct amount but the largest, and the mean excess over it, up to the largest."""
    points, _, after = claims.survival()
    areas = _areas(np.append(points, claims.amounts.max()), after)[:-1]
    kept = (after > 0) & (areas > 0) & (points > 0)
    return points[kept], areas[kept] / after[kept]


def _curves(name: str, claims: Claims, survival: Callable[[Any], Any], index: float) -> Curves:
    sizes = claims.amounts[claims.amounts > 0]
    if not len(sizes):
        return Curves(name, claims, sizes, sizes, index)
    grid = np.geomspace(claims.floor or sizes.min() / _BELOW, sizes.max() * _BEYOND, _GRID)
    return Curves(name, claims, grid, np.asarray(survival(grid)), index)


def of_law(name: str, law: Any, claims: Claims) -> Curves:
    """A claim size, given that it passes the least reporting threshold."""
    found = _curves(name, claims, lambda x: law.sf(x * (1 - 1e-12)), tail_index(law))
    return found._replace(fitted=found.fitted / (found.fitted[0] if claims.floor else 1.0))


def _alone(losses: Losses, line: int) -> Claims:
    return Claims(losses.amounts[:, line], losses.censored[:, line], np.zeros(len(losses.amounts)))


def _mixture_survival(model: Any, line: int, amounts: np.ndarray) -> np.ndarray:
    from scipy.special import gammaincc

    if not isinstance(model, MixedGamma):
        return np.asarray(model.sf(amounts))
    weights = np.asarray(model.weights)
    if model.zero is not None:
        weights = weights * (1 - np.broadcast_to(model.zero, model.shapes.shape)[:, line])
    scaled = amounts[:, None] / np.asarray(model.scales)[line]
    return gammaincc(np.asarray(model.shapes)[:, line], scaled) @ weights


def of_mixture(model: Any, losses: Losses) -> Iterator[Curves]:
    same = set(model.names) == set(losses.names)
    for line, name in enumerate(model.names):
        column = losses.names.index(name) if same else line
        survival = functools.partial(_mixture_survival, model, line)
        yield _curves(losses.names[column], _alone(losses, column), survival, math.inf)


def _share_survival(total: Curves, bands: list[np.ndarray], line: int, x: np.ndarray) -> Any:
    lows, highs, shares, weights = bands
    lows, highs = lows[:, None], highs[:, None]
    with np.errstate(divide="ignore"):
        needed = np.clip(x[:, None, None] / shares[..., line], lows, highs)
    # Past its grid the total falls as a power, to 0 at infinity.
    above, beyond = (
        total.survival(a) * np.minimum(total.grid[-1] / a, 1) ** total.index
        for a in (needed, highs)
    )
    return np.sum(weights * (above - beyond), axis=(1, 2))


def of_part(part: Part) -> Iterator[Curves]:
    """All are before any cap. Events that were apportioned give their total, then each line."""
    size = part.size
    if isinstance(size.fit, Fit):
        yield from of_mixture(size.law, size.losses)
        return
    joint = isinstance(size.law, Apportioned)
    yield (total := of_law("Total" if joint else part.name, size.fit.model, size.claims))
    if joint:
        bands = list(map(np.asarray, size.law._bands()))
        paid = Losses(size.losses.amounts[size.kept], size.losses.censored[size.kept], ())
        for line, name in enumerate(size.losses.names):
            survival = functools.partial(_share_survival, total, bands, line)
            yield _curves(name, _alone(paid, line), survival, total.index)
