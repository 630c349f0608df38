"""A mixed Erlang body below a tail (Reynkens, Verbelen, Beirlant and Antonio, 2017).

The tail's own parameters drop out of this likelihood: here it is one more component, which lies
above `top`. EM chooses the shapes on a grid of rates, and Newton's method finishes the rest.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.fit.optimum import maximise
from jaxrisk.fit.sizes.claims import Claims

# Weights are padded to one of these lengths, so that the lines of a book share their structure.
_LENGTHS = (12, 48)
_SHAPES = np.arange(1.0, _LENGTHS[-1] + 1)
# Rates, in units of 1 / top.
_RATES = np.geomspace(1.5, 48, 11)
_MOST_COMPONENTS = 8
_EM_STEPS = 12
# Amounts are pooled in this many cells. The narrowest component spans about a hundred of them.
_CELLS = 400
# A shape with less of its mass in the body's range would need a huge weight.
_LEAST_MASS = 1e-3
# Priors that keep the logs of the weights and of the rate off ridges, and hardly move the rest.
_WEIGHT_SPREAD, _RATE_SPREAD = 3.0, 0.5


class Body(NamedTuple):
    """`weights` are a `MixedErlang`'s, and `tail_odds` is before any reporting threshold.

    `covariance` is of the logs of the weights at `shapes[1:]`, of the odds, and of the rate.
    """

    shapes: np.ndarray
    weights: np.ndarray
    rate: float
    tail_odds: float
    recorded_tail_share: float
    covariance: np.ndarray
    log_likelihood: float


class _BodyRows(NamedTuple):
    """The likelihood's terms, with amounts in units of `top`. Thresholds count negatively."""

    exact: np.ndarray
    bounds: np.ndarray
    times: np.ndarray
    floor: float


def _pooled(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cells that are even in the root, as Erlang laws are; each with its mean and its count."""
    _, cell, count = np.unique(
        (np.sqrt(points) * _CELLS).astype(int), return_inverse=True, return_counts=True
    )
    return np.bincount(cell, points) / count, count


def _rows(claims: Claims, top: float, group: Any) -> _BodyRows:
    large = claims.passing(top)
    exact, repeats = group(claims.amounts[~large & ~claims.censored] / top)
    capped, caps = group(claims.amounts[~large & claims.censored] / top)
    cuts, entries = group(np.minimum(claims.thresholds / top, 1.0))
    times = np.concatenate([repeats, [large.sum()], caps, -entries]).astype(float)
    return _BodyRows(exact, np.concatenate([[1.0], capped, cuts]), times, claims.floor / top)


def _between(shapes: np.ndarray, rate: Any, low: Any) -> np.ndarray:
    """Each shape's mass from `low` to 1."""
    from scipy.special import gammainc, gammaincc

    return np.where(
        rate * low > shapes,
        gammaincc(shapes, rate * low) - gammaincc(shapes, rate),
        gammainc(shapes, rate) - gammainc(shapes, rate * low),
    )


def _terms(rows: _BodyRows, shapes: np.ndarray, rate: float) -> np.ndarray:
    """Each row's likelihood under each shape, and in the last column under the tail."""
    from scipy.special import gammaln

    scaled = rate * rows.exact[:, None]
    density = rate * np.exp((shapes - 1) * np.log(scaled) - scaled - gammaln(shapes))
    body = np.vstack([density, _between(shapes, rate, rows.bounds[:, None])])
    return np.column_stack([body + 1e-300, np.arange(len(body)) >= len(density)])


def _mixtures(rows: _BodyRows, rate: float) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """The log-likelihood, shapes and weights of ever smaller mixtures at one rate."""
    shapes = _SHAPES[_between(_SHAPES, rate, rows.floor) > _LEAST_MASS]
    if not len(shapes):
        return
    terms, seen = _terms(rows, shapes, rate), rows.times > 0
    observed, logs, cuts = terms[seen], np.log(terms[seen] + 1e-300), terms[~seen]
    widest = min(shapes[-1], max(rate, shapes[0]))
    roots = np.linspace(math.sqrt(shapes[0]), math.sqrt(widest), _MOST_COMPONENTS)
    used = np.append(np.unique(np.round(roots**2 - shapes[0])).astype(int), len(shapes))
    weights = 1 / (cuts[:, used].mean(axis=0) + _LEAST_MASS)
    while True:
        for _ in range(_EM_STEPS):
            parts = observed[:, used] * weights
            parts *= (rows.times[seen] / parts.sum(axis=1))[:, None]
            counts = parts.sum(axis=0) + 1e-100
            exposure = (-rows.times[~seen] / (cuts[:, used] @ weights)) @ cuts
            gains = parts.T @ logs[:, :-1] - np.outer(counts, np.log(exposure[:-1]))
            used[:-1] = gains[:-1].argmax(axis=1)
            weights = counts / exposure[used]
        used, same = np.unique(used, return_inverse=True)
        weights, counts = np.bincount(same, weights), np.bincount(same, counts)
        yield float(rows.times @ np.log(terms[:, used] @ weights)), shapes[used[:-1]], weights
        if len(used) == 2:
            return
        left, right = counts[:-2], counts[1:-1]
        pair = np.argmin(left * right / (left + right) * np.diff(np.sqrt(shapes[used[:-1]])) ** 2)
        used[pair] = round(np.average(used[pair : pair + 2], weights=counts[pair : pair + 2]))
        weights[pair] = counts[pair : pair + 2].sum() / exposure[used[pair]]
        used, weights = np.delete(used, pair + 1), np.delete(weights, pair + 1)


def fit_body(claims: Claims, top: float) -> Body | None:
    rows = _rows(claims, top, _pooled)
    found = [(*mixture, rate) for rate in _RATES for mixture in _mixtures(rows, rate)]
    _, shapes, weights, rate = max(found, key=lambda m: m[0] - len(m[1]) * math.log(claims.rows))
    # The tail's odds are against the body's whole mass, which is how a `Splice` holds them.
    odds = weights[-1] / (weights[:-1] @ _between(shapes, rate, 0.0))
    start = np.log([*weights[1:-1] / weights[0], odds, rate])
    spreads = np.append(np.full(len(shapes), _WEIGHT_SPREAD), _RATE_SPREAD)

    def unpacked(point: np.ndarray) -> tuple[np.ndarray, float]:
        body, rate = np.exp(np.append(0.0, point[:-2])), math.exp(point[-1])
        return np.append(body, np.exp(point[-2]) * body @ _between(shapes, rate, 0.0)), rate

    def posterior(points: np.ndarray) -> np.ndarray:
        terms = {log: _terms(rows, shapes, math.exp(log)) for log in set(points[:, -1])}
        chances = np.array([terms[point[-1]] @ unpacked(point)[0] for point in points])
        return np.log(chances) @ rows.times - np.sum(((points - start) / spreads) ** 2, axis=1) / 2

    if not (optimum := maximise(posterior, start, claims.rows)).settled:
        return None
    weights, rate = unpacked(optimum.point)
    every = _rows(claims, top, lambda points: np.unique(points, return_counts=True))
    peak = every.times @ np.log(_terms(every, shapes, rate) @ weights)
    peak -= every.times[: len(every.exact)].sum() * math.log(top)
    padded = np.zeros(next(length for length in _LENGTHS if length >= shapes[-1]))
    padded[shapes.astype(int) - 1] = weights[:-1] / weights[:-1].sum()
    share = weights[-1] / (weights[-1] + weights[:-1] @ _between(shapes, rate, rows.floor))
    odds = math.exp(optimum.point[-2])
    return Body(
        shapes.astype(int), padded, rate / top, odds, share, optimum.covariance, float(peak)
    )
