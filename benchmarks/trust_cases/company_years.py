"""A plain simulation of a company, in NumPy alone: every claim is drawn, and each term applied."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

# From a generator and a number of years: each event's year, and a row of its losses by line.
Events = Callable[[Generator, int], tuple[np.ndarray, np.ndarray]]


class Terms(NamedTuple):
    """A treaty that sees each event's loss in all its lines. None leaves a term out."""

    attachment: float | None = None
    limit: float | None = None
    share: float = 1.0
    aggregate_deductible: float | None = None
    aggregate_limit: float | None = None
    reinstatements: int | None = None
    premium: float = 0.0
    commission: float | None = None

    def part(self, losses: np.ndarray) -> np.ndarray:
        return np.clip(losses - (self.attachment or 0), 0, self.limit)

    def _used(self, sums: np.ndarray) -> np.ndarray:
        most = self.aggregate_limit
        if self.reinstatements is not None:
            most = (1 + self.reinstatements) * self.limit
        return np.clip(sums - (self.aggregate_deductible or 0), 0, most)

    def paid(self, sums: np.ndarray) -> np.ndarray:
        return self.share * self._used(sums)

    def cost(self, sums: np.ndarray) -> np.ndarray:
        """The premium less commission, and each reinstatement at 100%."""
        cost = np.full(len(sums), self.premium * (1 - (self.commission or 0)))
        if self.reinstatements:
            cost += self.premium * np.minimum(self._used(sums) / self.limit, self.reinstatements)
        return cost


class Years(NamedTuple):
    """`gross` and `ceded` have a column for each line. `cost` has one for each unit."""

    gross: np.ndarray
    ceded: np.ndarray
    cost: np.ndarray


def unit_years(events: Events, tower: list[Terms], random: Generator, count: int) -> Years:
    year, losses = events(random, count)

    def by_year(rows: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(rows, column, count) for column in amounts.T])

    gross, totals = by_year(year, losses), losses.sum(axis=1)
    ceded, cost = np.zeros_like(gross), np.zeros(count)
    for terms in tower:
        hit = np.flatnonzero(totals > (terms.attachment or 0))
        inside = by_year(year[hit], losses[hit] * (terms.part(totals[hit]) / totals[hit])[:, None])
        sums = inside.sum(axis=1)
        ceded += inside * (terms.paid(sums) / np.where(sums > 0, sums, 1))[:, None]
        cost += terms.cost(sums)
    return Years(gross, ceded, cost[:, None])


def joined(units: list[Years], scores: np.ndarray | None) -> Years:
    """The units' years, with each gross total in the order of its row of `scores`, if any."""
    if scores is not None:
        for index, (unit, own) in enumerate(zip(units, scores, strict=True)):
            rows = np.empty(len(own), int)
            rows[np.argsort(own)] = np.argsort(unit.gross.sum(axis=1), kind="stable")
            units[index] = Years(*(amounts[rows] for amounts in unit))
    return Years(*map(np.hstack, zip(*units, strict=True)))


def elliptical_scores(random: Generator, matrix: np.ndarray, df: float, count: int) -> np.ndarray:
    scores = np.linalg.cholesky(matrix) @ random.standard_normal((len(matrix), count))
    return scores if df == np.inf else scores / np.sqrt(random.chisquare(df, count))


def gumbel_scores(random: Generator, theta: float, units: int, count: int) -> np.ndarray:
    """Marshall and Olkin (1988), with the positive stable frailty of Kanter (1975)."""
    index, angle = 1 / theta, random.uniform(0, np.pi, count)
    rest = (np.sin((1 - index) * angle) / random.exponential(size=count)) ** (theta - 1)
    frailty = np.sin(index * angle) / np.sin(angle) ** theta * rest
    return frailty / random.exponential(size=(units, count))


def clayton_scores(random: Generator, theta: float, units: int, count: int) -> np.ndarray:
    return random.gamma(1 / theta, size=count) / random.exponential(size=(units, count))


def distorted_means(
    totals: np.ndarray, parts: np.ndarray, distortion: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The measure of the totals, then each part's share. Tied years are weighted alike."""
    order = np.argsort(-totals)
    falling = totals[order]
    weights = np.diff(distortion(np.arange(len(totals) + 1) / len(totals)))
    ties = np.cumsum(np.diff(falling, prepend=falling[0]) < -1e-12 * np.abs(falling))
    weights = (np.bincount(ties, weights) / np.bincount(ties))[ties]
    return np.append(weights @ falling, weights @ parts[order])
