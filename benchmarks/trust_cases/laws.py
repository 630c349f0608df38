"""Exact laws of totals, by series, quadrature and recursion. Nothing here uses jaxrisk."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


def panels(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (_NODES + 1)).ravel(), (half * _WEIGHTS).ravel()


class Law(abc.ABC):
    """`atoms` lists the amounts above zero that have mass."""

    size: float
    atoms: np.ndarray = np.zeros(0)

    @abc.abstractmethod
    def sf(self, x: float) -> float: ...

    @abc.abstractmethod
    def means_above(self, x: float) -> np.ndarray:
        """`E[X_k; S > x]`."""

    @abc.abstractmethod
    def means_at(self, x: float) -> np.ndarray:
        """`E[X_k | S = x]`."""

    def quantile(self, level: float) -> float:
        tail = 1 - level
        if self.sf(0) <= tail:
            return 0.0
        low = high = self.size
        while self.sf(high) > tail:
            low, high = high, high * 8
        while self.sf(low) <= tail:
            low, high = low / 8, low
        root = optimize.brentq(lambda x: self.sf(x) / tail - 1, low, high, xtol=1e-300, rtol=1e-14)
        near = self.atoms[np.abs(self.atoms - root) < 1e-11 * root]
        return float(near[0]) if len(near) else root


class GammaMixture(Law):
    """With chance `weights[c]`, line k is gamma of shape `shapes[c, k]`, or zero if that is 0."""

    def __init__(self, weights: np.ndarray, shapes: np.ndarray, scale: float) -> None:
        kept = (weights > 1e-60) & (shapes.sum(axis=1) > 0)
        self.weights, self.own, self.scale = weights[kept], shapes[kept], scale
        self.shape = self.own.sum(axis=1)
        self.size = scale * (self.weights @ self.shape) / self.weights.sum()

    def _above(self, x: float, extra: int) -> np.ndarray:
        return self.weights * special.gammaincc(self.shape + extra, x / self.scale)

    def sf(self, x: float) -> float:
        return self._above(x, 0).sum()

    def means_above(self, x: float) -> np.ndarray:
        return self.scale * self._above(x, 1) @ self.own

    def means_at(self, x: float) -> np.ndarray:
        logs = (
            np.log(self.weights) + self.shape * np.log(x / self.scale) - special.gammaln(self.shape)
        )
        return x * special.softmax(logs) @ (self.own / self.shape[:, None])

    def products_above(self, x: float) -> np.ndarray:
        """`E[X_k S; S > x]`."""
        return self.scale**2 * (self._above(x, 2) * (self.shape + 1)) @ self.own

    def shares_above(self, x: float) -> np.ndarray:
        return self._above(x, 0) @ (self.own / self.shape[:, None])

    def margin(self, line: int) -> "GammaMixture":
        return GammaMixture(self.weights, self.own[:, [line]], self.scale)

    def distorted_mean(self, g: Callable[[np.ndarray], np.ndarray]) -> float:
        top = self.scale * (np.sqrt(self.shape.max()) + 12) ** 2
        edges = np.union1d(np.geomspace(1e-9 * self.size, top, 45), np.linspace(0, top, 40))
        amounts, widths = panels(edges)
        return g(np.minimum([self.sf(x) for x in amounts], 1)) @ widths


class CappedExponentials(Law):
    """A Poisson number of unit exponential claims, each capped: a signed sum of shifted gammas."""

    def __init__(self, rate: float, limit: float, scale: float) -> None:
        n, j, i = np.indices((45, 45, 45)).reshape(3, -1)
        weights = np.exp(n * np.log(rate) - rate - special.gammaln(n + 1) - j * limit)
        weights *= special.comb(n, j) * special.comb(j, i) * (-1.0) ** i
        kept = np.abs(weights) > 1e-28
        self.weights, self.shape, self.shift = (
            weights[kept],
            (n - j + i)[kept],
            (j * limit * scale)[kept],
        )
        self.size, self.atoms = scale, np.unique(self.shift)[1:]

    def _above(self, x: float, extra: int) -> np.ndarray:
        shape, gap = self.shape + extra, (x - self.shift) / self.size
        tails = special.gammaincc(np.maximum(shape, 1), np.maximum(gap, 0))
        return self.weights * np.where(shape > 0, tails, gap < 0)

    def sf(self, x: float) -> float:
        return self._above(x, 0).sum()

    def means_above(self, x: float) -> np.ndarray:
        return np.array(
            [self._above(x, 0) @ self.shift + self.size * self._above(x, 1) @ self.shape]
        )

    def means_at(self, x: float) -> np.ndarray:
        return np.array([x])


class LevySum(Law):
    """A Poisson number of Levy claims. A sum of n of them is one claim times `n^2`."""

    def __init__(self, counts: np.ndarray, weights: np.ndarray, scale: float) -> None:
        self.scales, self.weights, self.size = scale * counts**2.0, weights, scale

    def sf(self, x: float) -> float:
        return self.weights @ special.erf(np.sqrt(self.scales / max(x, 1e-200)))

    def means_above(self, x: float) -> np.ndarray:
        return np.array([np.inf])

    def means_at(self, x: float) -> np.ndarray:
        return np.array([x])


class OnIntegers(Law):
    """Independent lines with masses on the multiples of a unit."""

    def __init__(self, first: np.ndarray, second: np.ndarray, unit: float) -> None:
        self.points = unit * np.arange(len(first))
        pairs = ((first, second), (first * self.points, second), (first, second * self.points))
        self.rows = np.array([np.convolve(*pair)[: len(first)] for pair in pairs])
        self.size, self.atoms = unit, self.points[1:]

    def sf(self, x: float) -> float:
        return self.rows[0] @ (self.points > x)

    def means_above(self, x: float) -> np.ndarray:
        return self.rows[1:] @ (self.points > x)

    def means_at(self, x: float) -> np.ndarray:
        own = self.rows[:, round(x / self.size)]
        return own[1:] / own[0]

    def products_above(self, x: float) -> np.ndarray:
        return self.rows[1:] @ (self.points * (self.points > x))

    def shares_above(self, x: float) -> np.ndarray:
        return self.rows[1:] @ ((self.points > x) / np.maximum(self.points, self.size))

    def distorted_mean(self, g: Callable[[np.ndarray], np.ndarray]) -> float:
        return self.size * g(np.minimum(np.cumsum(self.rows[0, :0:-1]), 1)).sum()


class Pair(Law):
    """Two continuous lines, given as scipy laws, and an exchangeable copula.

    `exceeds(u, v)` is the chance that one passes its level v when the other is at its level u,
    and `density(u, v)` the copula's density. Each level comes as a pair of cdf and survival.
    """

    def __init__(
        self, lines: list[Any], exceeds: Callable[..., Any], density: Callable[..., Any]
    ) -> None:
        self.lines, self.exceeds, self.density = lines, exceeds, density
        self.size = max(line.median() for line in lines)
        levels = special.expit(np.linspace(-40, 0, 60))
        marks = [
            np.concatenate([line.ppf(levels), line.isf(levels), line.support()]) for line in lines
        ]
        self.marks = [x[np.isfinite(x)] for x in marks]

    def _splits(self, x: float, line: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Amounts of this line and of the other that sum to x, and weights for integrating."""
        halves = []
        for own in (line, 1 - line):
            edges = np.concatenate(
                [x * np.geomspace(1e-45, 0.5, 130), self.marks[own], x - self.marks[1 - own]]
            )
            halves.append(panels(np.unique(np.append(edges[(edges > 0) & (edges < x / 2)], x / 2))))
        (low, low_width), (high, high_width) = halves
        return np.append(low, x - high), np.append(x - low, high), np.append(low_width, high_width)

    def _levels(self, line: int, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(self.lines[line].cdf(x), 1e-150), np.maximum(
            self.lines[line].sf(x), 1e-150
        )

    def _passing(self, x: float, line: int) -> tuple[np.ndarray, np.ndarray]:
        own, other, widths = self._splits(x, line)
        chance = self.exceeds(self._levels(line, own), self._levels(1 - line, other))
        return own, self.lines[line].pdf(own) * widths * chance

    def sf(self, x: float) -> float:
        return self._passing(x, 0)[1].sum() + self.lines[0].sf(x) if x > 0 else 1.0

    def _mean_past(self, x: float, line: int) -> float:
        law, marks = self.lines[line], self.marks[line]
        amounts, widths = panels(np.union1d(x * np.geomspace(1, 1e40, 300), marks[marks > x]))
        return x * law.sf(x) + np.nan_to_num(law.sf(amounts)) @ widths

    def means_above(self, x: float) -> np.ndarray:
        return np.array([np.dot(*self._passing(x, k)) + self._mean_past(x, k) for k in (0, 1)])

    def means_at(self, x: float) -> np.ndarray:
        first, second, widths = self._splits(x, 0)
        weights = widths * self.lines[0].pdf(first) * self.lines[1].pdf(second)
        weights *= self.density(self._levels(0, first), self._levels(1, second))
        return np.array([first, second]) @ weights / weights.sum()
