"""How events divide among the lines: a few patterns of shares for each band of size.

The patterns are real events, weighted so that each line's share has the same first few moments as
in all of the band's events. Few are needed, and the simplex method finds them.
"""

from typing import Any

import numpy as np

from jaxrisk.distributions.severity import Severity
from jaxrisk.models.apportioned import Apportioned

# Of n events, the largest n^(1/2) and n^(3/4) start a band, so the tail has shares of its own.
_BAND_POWERS = (0.75, 0.5)
_LEAST_BAND = 8
# Each moment takes a pattern, and each pattern a transform when a line is valued alone.
_MOMENTS, _MOST_LINES_WITH_PRODUCTS = 3, 6
_MOST_CANDIDATES = 4000
# The solver's tolerance is absolute, so a moment is measured in units of itself, down to this.
_LEAST_MOMENT = 1e-6
# A share that moves with the total by this many standard errors goes on moving past the data, in
# further bands that start at these multiples of the last.
_CLEAR_DRIFT, _FURTHER = 3.0, 4.0 ** np.arange(5)


def apportion(total: Severity, amounts: np.ndarray, names: Any) -> Apportioned:
    """Each line's share of each band's losses is that in `amounts`, which has a row an event."""
    totals = amounts.sum(axis=1)
    thresholds = _thresholds(totals)
    band = np.searchsorted(thresholds, totals)
    bands = [_patterns(amounts[band == b]) for b in range(len(thresholds) + 1)]
    if len(thresholds) and np.any(drift := _drift(amounts, band)):
        # A line with a lighter tail than the others must not inherit theirs.
        top, starts = totals[band == len(thresholds)], thresholds[-1] * _FURTHER
        steps = np.log(2 * starts) - np.average(np.log(top), weights=top)
        bands[-1:] = [_scaled(*bands[-1], np.exp(drift * step)) for step in steps]
        thresholds = np.append(thresholds, starts[1:])
    count = max(len(weights) for _, weights in bands)
    shares = np.array([np.resize(s, (count, len(names))) for s, _ in bands])
    weights = np.array([np.pad(w, (0, count - len(w))) for _, w in bands])
    if not len(thresholds):
        return Apportioned(total, shares[0], weights[0], names=names)
    return Apportioned(total, shares, weights, thresholds=thresholds, names=names)


def _thresholds(totals: np.ndarray) -> np.ndarray:
    falling, cuts = np.sort(totals)[::-1], [0.0]
    for power in _BAND_POWERS:
        cut = falling[min(int(len(totals) ** power), len(totals) - 1)]
        if min(np.sum(totals > cut), np.sum((totals > cuts[-1]) & (totals <= cut))) >= _LEAST_BAND:
            cuts.append(cut)
    return np.array(cuts[1:])


def _elasticities(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each line's mean share in the total, with errors that allow for uneven scatter."""
    totals = amounts.sum(axis=1)
    shares, logs = amounts / totals[:, None], np.log(totals) - np.log(totals).mean()
    means, spread = shares.mean(axis=0), logs @ logs + 1e-12
    slopes = logs @ shares / spread
    errors = np.sqrt(logs**2 @ (shares - means - np.outer(logs, slopes)) ** 2) / spread
    return slopes / (means + 1e-300), errors / (means + 1e-300)


def _drift(amounts: np.ndarray, band: np.ndarray) -> np.ndarray:
    """What is clear among the large events, as far as the very largest bear it out."""
    wide, errors = _elasticities(amounts[band > 0])
    far = _elasticities(amounts[band == band.max()])[0]
    agreed = np.clip(far, np.clip(wide, -1, 0), np.clip(wide, 0, 1))
    return np.where(abs(wide) > _CLEAR_DRIFT * errors + 1e-9, agreed, 0.0)


def _scaled(
    shares: np.ndarray, weights: np.ndarray, by: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The patterns when each line's losses are multiplied by its own factor."""
    sizes = shares @ by
    return shares * by / sizes[:, None], weights * sizes / (weights @ sizes)


def _powers(shares: np.ndarray) -> np.ndarray:
    lines = shares.shape[1]
    # Two lines have one free share, so can afford more of its moments.
    columns = [shares**order for order in range(2, _MOMENTS + 1 + 2 * (lines == 2))]
    if lines <= _MOST_LINES_WITH_PRODUCTS:
        left, right = np.triu_indices(lines, 1)
        columns.append(shares[:, left] * shares[:, right])
    return np.hstack([shares, *columns])


def _patterns(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Events count in proportion to their size, which keeps each line's mean."""
    from scipy.optimize import linprog

    totals = amounts.sum(axis=1)
    shares, sizes = amounts / totals[:, None], totals / totals.sum()
    spaced = shares[:: -(-len(shares) // _MOST_CANDIDATES)]
    candidates = np.vstack([spaced, shares[shares.argmax(axis=0)], sizes @ shares])
    candidates = np.unique(candidates, axis=0)
    wanted = sizes @ _powers(shares)
    units = np.maximum(wanted, _LEAST_MOMENT)
    # The means are met exactly, and each other moment as nearly as it can be.
    misses = np.eye(len(wanted))[:, shares.shape[1] :]
    matrix = np.hstack([(_powers(candidates) / units).T, misses, -misses])
    costs = (np.arange(matrix.shape[1]) >= len(candidates)).astype(float)
    found = linprog(
        costs, A_eq=matrix, b_eq=wanted / units, method="highs-ds", options={"presolve": False}
    )
    if not found.success:
        return (sizes @ shares)[None], np.ones(1)
    weights = found.x[: len(candidates)]
    kept = weights > 1e-12
    return candidates[kept], weights[kept] / weights[kept].sum()
