"""Models that mix others: splices, a shared scale, and factors behind triggers."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Case, Comparison, Family, against_law, compare_capital, spread
from trust_cases.laws import GammaMixture, Law, Pair, panels
from trust_cases.lines import SharedGamma
from trust_cases.methods import tvar_parts


class _Spliced:
    """A lognormal body and a generalised Pareto tail, with the methods of a SciPy law."""

    def __init__(self, body: Any, tail: Any, weight: float) -> None:
        self.body, self.tail, self.rest = body, tail, 1 - weight
        self.at = tail.support()[0]
        self.gain = weight / body.cdf(self.at)

    def support(self) -> tuple[float, ...]:
        """With the threshold, where quadrature must break too."""
        return 0.0, self.at, np.inf

    def median(self) -> float:
        return float(self.ppf(np.array(0.5)))

    def pdf(self, x: Any) -> Any:
        return np.where(x <= self.at, self.gain * self.body.pdf(x), self.rest * self.tail.pdf(x))

    def cdf(self, x: Any) -> Any:
        return np.where(x <= self.at, self.gain * self.body.cdf(x), 1 - self.rest * self.tail.sf(x))

    def sf(self, x: Any) -> Any:
        return np.where(x <= self.at, 1 - self.gain * self.body.cdf(x), self.rest * self.tail.sf(x))

    def ppf(self, p: Any) -> Any:
        return np.where(p < 1 - self.rest, self.body.ppf(p / self.gain), self.isf(1 - p))

    def isf(self, q: Any) -> Any:
        return np.where(
            q <= self.rest, self.tail.isf(q / self.rest), self.body.ppf((1 - q) / self.gain)
        )


def splices(random: Generator) -> Case:
    unit, sigma, weight = (
        spread(random, 1e-6, 1e9),
        spread(random, 0.3, 2),
        random.uniform(0.5, 0.99),
    )
    at, width = unit * spread(random, 0.5, 20, 2)
    index, shape, scale = random.uniform(0.05, 0.75), *spread(random, 0.5, 6, 2)
    pieces = [rk.Lognormal(np.log(unit), sigma), rk.GeneralizedPareto(index, width, location=at)]
    ours = [rk.Splice(pieces, [at], [weight, 1 - weight]), rk.Gamma(shape, scale=scale * unit)]
    theirs = [
        _Spliced(stats.lognorm(sigma, scale=unit), stats.genpareto(index, at, width), weight),
        stats.gamma(shape, scale=scale * unit),
    ]
    return rk.Portfolio(ours), Pair(theirs, lambda u, v: v[1], lambda u, v: 1.0)


class _BetaPrime(Law):
    """Gamma lines that share an inverse gamma scale. Their shares are apart from the total."""

    def __init__(self, shapes: np.ndarray, index: float, scale: float) -> None:
        self.shares, self.shape = shapes / shapes.sum(), shapes.sum()
        self.index, self.size = index, scale

    def sf(self, x: float) -> float:
        return special.betainc(self.index, self.shape, 1 / (1 + x / self.size))

    def means_above(self, x: float) -> np.ndarray:
        above = special.betainc(self.index - 1, self.shape + 1, 1 / (1 + x / self.size))
        return self.shares * self.size * self.shape / (self.index - 1) * above

    def means_at(self, x: float) -> np.ndarray:
        return x * self.shares


def _scaled_gammas(theta: Any, shapes: Any) -> rk.Model:
    return rk.Gamma(shapes, scale=theta * np.ones(2))


def shared_scale(random: Generator) -> Case:
    shapes, index, scale = (
        spread(random, 0.3, 8, 2),
        spread(random, 2.5, 40),
        spread(random, 1e-6, 1e9),
    )
    model = rk.Conditional(_scaled_gammas, rk.InverseGamma(index, scale), {"shapes": shapes})
    return model, _BetaPrime(shapes, index, scale)


class _Mixed(Law):
    """One of some laws, or else no loss. It has no atom above zero for a TVaR to split."""

    def __init__(self, chances: list[float], laws: list[Law]) -> None:
        self.parts, self.size = list(zip(chances, laws, strict=True)), max(x.size for x in laws)

    def sf(self, x: float) -> float:
        return sum(chance * law.sf(x) for chance, law in self.parts)

    def means_above(self, x: float) -> np.ndarray:
        return np.sum([chance * law.means_above(x) for chance, law in self.parts], axis=0)

    def means_at(self, x: float) -> np.ndarray:
        return np.zeros(2)


def triggered_factors(random: Generator, rtol: float) -> Comparison:
    """One trigger opens the shared factor, and another both lines' own."""
    shapes, scale = spread(random, 0.3, 30, 3), spread(random, 1e-6, 1e9)
    (p, q), one = special.expit(random.uniform(-4, 3, 2)), np.ones(1)
    shared = GammaMixture(one, np.full((1, 2), shapes[0] / 2), 2 * scale)
    own = GammaMixture(one, shapes[None, 1:], scale)
    law = _Mixed([p * q, p * (1 - q), q * (1 - p)], [SharedGamma(shapes, scale), shared, own])
    loadings, switches = [[1, 1, 0], [1, 0, 1]], [[1, 0, 0], [0, 1, 1]]
    model = rk.GammaFactors(loadings, shapes, scale, triggers=[p, q], switches=switches)
    level = 1 - law.sf(0) * spread(random, 1e-7, 0.5)
    parts = tvar_parts(law, level)
    return compare_capital(rk.allocate(model, rk.TVaR(level), rtol=rtol), parts.sum(), parts)


class _Powered(Law):
    """`(Y0 + Y1)^(1 / power) + Y0 + Y2`, where each own factor is there with some chance."""

    def __init__(self, shapes: np.ndarray, power: float, chance: float, edges: int) -> None:
        scores, widths = panels(np.linspace(-7, 7, edges))
        weights, tails = widths * stats.norm.pdf(scores), special.ndtr(-scores)
        shared, own = (stats.gamma.isf(tails, shape) for shape in shapes[:2])
        self.start = (
            (shared[:, None] + np.append(0, own)) ** (1 / power) + shared[:, None]
        ).ravel()
        self.weights = np.outer(weights, np.append(1 - chance, chance * weights)).ravel()
        self.shape, self.size = shapes[2], shapes.sum()

    def _above(self, x: float, extra: int) -> np.ndarray:
        return special.gammaincc(self.shape + extra, np.maximum(x - self.start, 0))

    def sf(self, x: float) -> float:
        return self.weights @ self._above(x, 0)

    def means_above(self, x: float) -> np.ndarray:
        means = self.start * self._above(x, 0) + self.shape * self._above(x, 1)
        return np.array([self.weights @ means])

    def means_at(self, x: float) -> np.ndarray:
        return np.array([x])


def powered_factors(random: Generator, rtol: float) -> Comparison:
    shapes, power = spread(random, [0.3, 0.3, 2], 8), spread(random, 0.7, 4)
    chance, level = random.uniform(0.05, 0.95), 1 - spread(random, 1e-4, 0.3)
    rough, total = (tvar_parts(_Powered(shapes, power, chance, n), level)[0] for n in (11, 17))
    model = rk.GammaFactors(
        [[1, 1, 0], [1, 0, 1]], shapes, 1.0, [power, 1], own_triggers=[1, chance, 1]
    )
    capital = rk.allocate(model, rk.TVaR(level), rtol=rtol)
    return compare_capital(capital, total, doubt=abs(rough - total))


FAMILIES = {
    "splices": against_law(splices, 60),
    "a shared scale": against_law(shared_scale, 30),
    "triggered factors": Family(triggered_factors, 40),
    "powers of triggered factors": Family(powered_factors, 15),
}
