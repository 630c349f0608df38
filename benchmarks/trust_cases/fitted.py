"""Events that are apportioned among lines, as a fit builds them."""

import itertools
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import integrate, stats

import jaxrisk as rk
from trust_cases.family import Case, against_law, spread
from trust_cases.laws import GammaMixture, Law

_COUNTS = np.arange(1, 120)


class ApportionedYear(Law):
    """Poisson events with gamma totals. Mecke's formula gives each line's part of the year."""

    def __init__(
        self, rate: float, shape: float, scale: float, cuts: np.ndarray, means: np.ndarray
    ) -> None:
        self.rate, self.event, self.means = rate, stats.gamma(shape, scale=scale), means
        self.edges, self.chances = np.r_[0, cuts, np.inf], stats.poisson.pmf(_COUNTS, rate)
        self.sums = stats.gamma(shape * _COUNTS, scale=scale)
        self.total = GammaMixture(self.chances, shape * _COUNTS[:, None], scale)
        self.size, self.sized = self.total.size, stats.gamma(shape + 1, scale=scale)

    def sf(self, x: float) -> float:
        return self.total.sf(x)

    def _bands_below(self, x: float, of_rest: Callable[[float], float]) -> np.ndarray:
        def integral(low: float, high: float) -> float:
            return integrate.quad(
                lambda t: self.sized.pdf(t) * of_rest(x - t), low, high, epsabs=0, epsrel=1e-11
            )[0]

        return np.array([integral(*ends) for ends in itertools.pairwise(np.minimum(self.edges, x))])

    def means_above(self, x: float) -> np.ndarray:
        beyond = -np.diff(self.sized.sf(np.maximum(self.edges, x)))
        return self.rate * self.event.mean() * (self._bands_below(x, self.sf) + beyond) @ self.means

    def means_at(self, x: float) -> np.ndarray:
        bands = self._bands_below(x, lambda rest: self.chances @ self.sums.pdf(rest))
        bands[np.searchsorted(self.edges[1:], x)] += np.exp(-self.rate) * self.sized.pdf(x)
        return x * bands / bands.sum() @ self.means


def apportioned_events(random: Generator) -> Case:
    rate, shape, scale = spread(random, 0.05, 30), spread(random, 1, 8), spread(random, 1e-3, 1e7)
    lines, bands = random.integers(2, 5), random.integers(2, 4)
    cuts = np.sort(stats.gamma(shape, scale=scale).isf(spread(random, 1e-3, 0.9, bands - 1)))
    shares = random.dirichlet(np.full(lines, 0.5), (bands, 3))
    weights = random.dirichlet(np.ones(3), bands)
    event = rk.Apportioned(rk.Gamma(shape, scale=scale), shares, weights, thresholds=cuts)
    means = np.einsum("bm,bmk->bk", weights, shares)
    return rk.Compound(rk.Poisson(rate), event), ApportionedYear(rate, shape, scale, cuts, means)


FAMILIES = {"apportioned events": against_law(apportioned_events, 20)}
