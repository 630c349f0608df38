"""The density of a mixture of many beta laws, tabulated once on the host.

The panels start as octaves of the amount. Each event is added to a panel as a polynomial if that
fits it there, and is otherwise passed to the panel's two halves. So the work follows each event's
own detail. What no panel fits, beside a density's pole, is kept as a lump at its exact mean.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

NODES, WEIGHTS = legendre.leggauss(8)
_TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, 7))
_TO_LAST_TERMS = np.linalg.inv(legendre.legvander(NODES, 7))[-2:]
_TO_HALVES = polynomial.polyvander(np.append(NODES - 1, NODES + 1) / 2, 7) @ _TO_POWERS
# The last two Legendre terms, against the chance of a larger loss. The cdf is far closer than this.
_TOLERANCE = 1e-5
_NEGLIGIBLE = 1e-18
# Floats have few digits left for a distance inside a panel that was halved more often.
_MOST_HALVINGS = 30
_MOST_PANELS = 4096
# How far the panels reach below a typical loss. What lies under them is one lump.
_OCTAVES_BELOW = 40
# Few enough for their nodes to stay in the processor's cache.
_PAIRS_AT_ONCE = 1 << 13
# Above this exponent, the round-off of a plain logarithm would show in the density.
_STEEP = 1e4


class BetaPanels(NamedTuple):
    """For each set of weights, on the first axis.

    `series[:, j]` is the mass per unit of t, in rising powers of t, which runs from -1 to 1 across
    panel j.
    """

    edges: np.ndarray
    series: np.ndarray
    places: np.ndarray
    lumps: np.ndarray


class _Events:
    def __init__(self, means: np.ndarray, sds: np.ndarray, tops: np.ndarray) -> None:
        self.means, self.sds, self.tops = means, sds, tops
        size = means * (tops - means) / sds**2 - 1
        self.a, self.b = size * means / tops, size * (tops - means) / tops
        rest = _stirling_rest(size) - _stirling_rest(self.a) - _stirling_rest(self.b)
        self.log_at_mean = rest + np.log(size / (2 * np.pi * means * (tops - means))) / 2

    def density(self, event: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A column of points for each event. Ratios to the density at the mean do not cancel."""
        mean, top = self.means[event], self.tops[event]
        inside = x < top
        x = np.where(inside, x, mean)
        logs = self.log_at_mean[event] + _log_power(self.a[event] - 1, x, mean)
        logs += _log_power(self.b[event] - 1, top - x, top - mean)
        return np.exp(logs) * inside

    def most_above(self, event: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A bound on the mass above x, which is past half of the top."""
        top, growth = self.tops[event], np.clip(self.a[event] - 1, 0, None)
        rise = np.exp(np.minimum(growth * np.log(top / x), 300.0))
        bound = self.density(event, x[None])[0] * (top - x) / self.b[event] * rise
        return np.where(rise > 1e100, 1.0, np.minimum(bound, 1.0))

    def between(self, event: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The mass and the partial mean of each event on an interval, exactly."""
        from scipy.special import betainc

        a, b, top = self.a[event] + np.array([[0], [1]]), self.b[event], self.tops[event]
        # Beside a pole, much of the mass may lie within a panel's round-off of the top.
        ends = [np.where(x > top * (1 - 1e-13), top, x) for x in (low, high)]
        upper = low > self.means[event]
        a, b = np.where(upper, b, a), np.where(upper, a, b)
        first, last = (betainc(a, b, np.where(upper, top - x, x) / top) for x in ends)
        return np.abs(last - first) * [np.ones(len(event)), self.means[event]]


def _log_power(exponent: np.ndarray, x: np.ndarray, base: np.ndarray) -> np.ndarray:
    logs, steep = np.log(x / base), exponent > _STEEP
    logs[:, steep] = np.log1p(np.maximum((x[:, steep] - base[steep]) / base[steep], -1 + 1e-15))
    return exponent * logs


def _stirling_rest(z: np.ndarray) -> np.ndarray:
    """What Stirling's formula leaves of `log(gamma(z))`. A difference would cancel at large z."""
    from scipy.special import gammaln

    series = polynomial.polyval(np.maximum(z, 1) ** -2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680]) / z
    return np.where(z > 20, series, gammaln(z) - (z - 0.5) * np.log(z) + z - np.log(2 * np.pi) / 2)


class _Level(NamedTuple):
    """Panels of one depth. `heights[panel, set, node]` is the density that they hold so far."""

    left: np.ndarray
    width: np.ndarray
    beyond: np.ndarray
    heights: np.ndarray

    def part(self, chosen: np.ndarray) -> "_Level":
        return _Level(*(field[chosen] for field in self))

    def halves(self) -> "_Level":
        count, sets, nodes = self.heights.shape
        heights = (self.heights @ _TO_HALVES.T).reshape(count, sets, 2, nodes).swapaxes(1, 2)
        left = np.column_stack([self.left, self.left + self.width / 2]).ravel()
        width, beyond = np.repeat(self.width / 2, 2), np.repeat(self.beyond, 2)
        return _Level(left, width, beyond, heights.reshape(2 * count, sets, nodes))


def _add_what_fits(
    events: _Events, weights: np.ndarray, level: _Level, event: np.ndarray, panel: np.ndarray
) -> np.ndarray:
    """Add events to panels, and return the error of each pair that does not fit; else 0."""
    from scipy.sparse import csc_array

    left, width = level.left[panel], level.width[panel]
    heights = events.density(event, left + width * ((NODES[:, None] + 1) / 2))
    error = np.abs(_TO_LAST_TERMS @ heights).sum(axis=0) * width
    # The nodes can miss an event that ends just inside the panel, or is narrower than their gaps.
    ends = np.flatnonzero(events.tops[event] <= left + width)
    error[ends] = events.most_above(event[ends], left[ends])
    sd, gap = events.sds[event], np.abs(left + width / 2 - events.means[event]) - width / 2
    error[(width > 8 * sd) & (gap < 40 * sd)] = 1.0
    share = weights[event].max(axis=1)
    allowed = share * (WEIGHTS @ heights) * width / 2 + level.beyond[panel] / len(weights)
    fits = share * error <= _TOLERANCE * allowed
    layout, rows = (panel, np.arange(len(event) + 1)), np.ascontiguousarray(heights.T)
    rows[~fits] = 0.0
    for index, own in enumerate(weights[event].T):
        level.heights[:, index] += csc_array((own, *layout), (len(level.left), len(event))) @ rows
    return np.where(fits, 0.0, share * error)


def _octaves(events: _Events, weights: np.ndarray) -> _Level:
    whole, top = weights.sum(axis=1), events.tops.max()
    typical = np.average(np.log2(events.means), weights=whole)
    left = top * 2.0 ** np.arange(np.floor(typical - np.log2(top)) - _OCTAVES_BELOW, 0)
    # Paley and Zygmund: an event passes half of its mean with at least this chance.
    chances = weights / (4 + 4 * (events.sds / events.means)[:, None] ** 2)
    beyond = np.array([((events.means > 4 * x) @ chances).min() for x in left])
    heights = np.zeros((len(left), weights.shape[1], len(NODES)))
    return _Level(left, left, beyond + _NEGLIGIBLE / _TOLERANCE, heights)


def tabulate_betas(
    means: np.ndarray, sds: np.ndarray, tops: np.ndarray, weights: np.ndarray
) -> BetaPanels:
    """`weights[event, set]` gives several mixtures of the same events, each of mass at most 1."""
    events = _Events(means, sds, tops)
    level = _octaves(events, weights)
    floor, leaves, unfitted = level.left[0], [], []
    event, panel = np.nonzero(level.left < tops[:, None])
    for halvings in range(_MOST_HALVINGS + 1):
        blocks = (slice(i, i + _PAIRS_AT_ONCE) for i in range(0, len(event), _PAIRS_AT_ONCE))
        errors = np.concatenate(
            [_add_what_fits(events, weights, level, event[at], panel[at]) for at in blocks]
        )
        event, panel, errors = (x[errors > 0] for x in (event, panel, errors))
        need = np.bincount(panel, errors, len(level.left)) / level.beyond
        room = _MOST_PANELS - len(level.left) - sum(len(leaf.left) for leaf in leaves)
        split = np.zeros(len(need), bool)
        split[np.argsort(-need)[: max(room // 2, 0) * (halvings < _MOST_HALVINGS)]] = True
        split &= need > 0
        stays, goes = ~split[panel], split[panel]
        unfitted.append((event[stays], level.left[panel[stays]], level.width[panel[stays]]))
        leaves.append(level.part(~split))
        level = level.part(split).halves()
        event = np.repeat(event[goes], 2)
        panel = (2 * (np.cumsum(split) - 1)[panel[goes], None] + np.arange(2)).ravel()
        reached = level.left[panel] < tops[event]
        event, panel = event[reached], panel[reached]
        if not len(event):
            break
    table = _Level(*map(np.concatenate, zip(*leaves, level, strict=True)))
    table = table.part(np.argsort(table.left))
    series = table.heights @ _TO_POWERS.T * table.width[:, None, None] / 2
    places, lumps = _lumps(
        events, weights, floor, *map(np.concatenate, zip(*unfitted, strict=True))
    )
    return BetaPanels(np.append(table.left, tops.max()), series.swapaxes(0, 1), places, lumps)


def _lumps(
    events: _Events,
    weights: np.ndarray,
    floor: float,
    event: np.ndarray,
    left: np.ndarray,
    width: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Their places and masses: one for all below the floor, and one for each unfitted pair."""
    every = np.arange(len(weights))
    under = events.between(every, np.zeros(len(every)), np.full(len(every), floor)) @ weights
    mass, moment = events.between(event, left, left + width)
    lowest = np.clip(under[1].sum() / max(under[0].sum(), 1e-300), 1e-9 * floor, floor)
    top = np.minimum(left + width, events.tops[event])
    places = np.append(lowest, np.clip(moment / np.maximum(mass, 1e-300), left, top))
    lumps = np.vstack([under[0], mass[:, None] * weights[event]])
    kept = np.append(True, lumps[1:].max(axis=1) > _NEGLIGIBLE)
    return places[kept], lumps[kept].T
