"""Laws that are lists of outcomes, and a random measure's right value on them."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import jaxrisk as rk
from trust_cases.ends import distorted_atoms, dual_power, wang
from trust_cases.family import Comparison, compare_capital, spread


class Outcomes(NamedTuple):
    """The distinct totals in rising order, their chances, and `means[line, total]`."""

    totals: np.ndarray
    chances: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, chances: np.ndarray) -> "Outcomes":
        """From `lines[outcome, line]`. Totals that differ by round-off are one."""
        lines, chances = lines[chances > 0], chances[chances > 0] / chances.sum()
        order = np.argsort(lines.sum(axis=1))
        lines, chances, totals = lines[order], chances[order], lines.sum(axis=1)[order]
        firsts = np.flatnonzero(
            np.diff(totals, prepend=-np.inf) > 1e-14 * np.abs(lines).sum(axis=1)
        )
        pooled = np.add.reduceat(chances, firsts)
        return cls(totals[firsts], pooled, np.add.reduceat(lines.T * chances, firsts, 1) / pooled)

    def tvar(self, level: float) -> np.ndarray:
        above = np.append(np.cumsum(self.chances[::-1])[::-1], 0.0)
        return self.means @ -np.diff(np.minimum(above / (1 - level), 1))

    def any_measure(
        self, random: Generator, least_tail: float, quantiles: bool
    ) -> tuple[rk.Measure, np.ndarray]:
        """A tail measure, or a distortion of either end, and each line's part of it."""
        kind, level = (
            random.choice(5, p=[0.35, 0.15, 0.1, 0.3, 0.1]),
            1 - spread(random, least_tail, 0.3),
        )
        above = np.append(np.cumsum(self.chances[::-1])[::-1], 0.0)
        at = int(np.argmax(above[1:] <= 1 - level))
        if kind == 0 or (kind < 3 and not quantiles):
            return rk.TVaR(level), self.tvar(level)
        if kind == 1 or (kind == 2 and above[at + 1] == 0):
            return rk.VaR(level), self.means[:, at]
        if kind == 2:
            return rk.CTE(level), self.means[:, at + 1 :] @ self.chances[at + 1 :] / above[at + 1]
        distortion = (
            wang(random.uniform(-2.5, 1)) if kind == 3 else dual_power(spread(random, 0.3, 20))
        )
        return distortion.measure, distorted_atoms(self.chances, self.means, distortion)

    def compare(
        self,
        random: Generator,
        model: rk.Model,
        rtol: float,
        least_tail: float,
        quantiles: bool = True,
    ) -> Comparison:
        """Without `quantiles`, the measure is never a VaR or a CTE, which jump at an atom."""
        measure, parts = self.any_measure(random, least_tail, quantiles)
        return compare_capital(rk.allocate(model, measure, rtol=rtol), parts.sum(), parts)
