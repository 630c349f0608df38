"""A reporting threshold that differs from year to year, seen in each year's least claims."""

from typing import NamedTuple

import numpy as np

from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.edge import sharp_edge

# A year needs this many claims to show where they start.
_LEAST_CLAIMS = 5
# The chance that one threshold for all years is taken for a moving one.
_FALSE_ALARM = 1e-4
# A smaller ratio of the highest threshold to the lowest changes nothing that matters.
_LEAST_MOVE = 1.05


class YearlyEdges(NamedTuple):
    """Each year's threshold, and whether the differences are more than chance."""

    amounts: np.ndarray
    move: bool


def yearly_edges(totals: np.ndarray, places: np.ndarray, years: int) -> YearlyEdges | None:
    """`places` are the claims' years, from 0. None if no year has enough claims."""
    from scipy.special import gammaincc

    order = np.lexsort((totals, places))
    by_year = np.split(totals[order], np.searchsorted(places[order], np.arange(1, years)))
    full = [year for year, own in enumerate(by_year) if len(own) >= _LEAST_CLAIMS]
    if not full:
        return None
    least, next_least = (np.array([by_year[y][k] for y in full]) for k in (0, _LEAST_CLAIMS - 1))
    # The threshold lies about one gap below the least claim.
    logs = np.log(least) - np.log(next_least / least) / (_LEAST_CLAIMS - 1)
    edges = np.exp(np.interp(np.arange(years), full, logs))
    edges = np.minimum(edges, [own[0] if len(own) else np.inf for own in by_year])
    # Under one threshold, the claims that a year lacks below its least are exponential in number.
    below = np.searchsorted(np.sort(totals), least) / len(totals)
    lacking = -np.log1p(-below) @ [len(by_year[year]) for year in full]
    abrupt = sharp_edge(np.concatenate([by_year[y][1:] / by_year[y][0] for y in full])) > 0
    clear = gammaincc(len(full), lacking) < _FALSE_ALARM and least.max() > _LEAST_MOVE * least.min()
    return YearlyEdges(edges, bool(abrupt and clear))


def shares_recorded(totals: np.ndarray, places: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The share of the claims above the lowest threshold that pass each year's own."""
    claims = Claims(totals, np.zeros(len(totals), bool), np.minimum(edges[places], totals))
    points, before, _ = claims.survival()
    return np.maximum(before[np.minimum(np.searchsorted(points, edges), len(points) - 1)], 1e-12)


def evens_the_counts(counts: np.ndarray, exposures: np.ndarray, shares: np.ndarray) -> bool:
    """Inflation also moves the least claims, but leaves the number of claims as it was."""

    def scatter(sizes: np.ndarray) -> float:
        expected = sizes * counts.sum() / sizes.sum()
        return float(np.sum((counts - expected) ** 2 / expected))

    return scatter(exposures * shares) < scatter(exposures)
