"""Distortions and weights that load either end of the law, and prices near zero by cancellation.

The references hold the cdf and the survival function apart, each to full relative accuracy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, spread
from trust_cases.laws import panels

_WORST, _BEST = 0.05, 0.02


class Distorting(NamedTuple):
    """`g(below, above)` is the distortion at the survival `above`, and `slope` its derivative."""

    measure: rk.Measure
    g: Callable[[Any, Any], Any]
    slope: Callable[[Any, Any], Any]


def _score(below: Any, above: Any) -> Any:
    """The normal score of the survival."""
    return np.clip(np.where(below < above, -special.ndtri(below), special.ndtri(above)), -38, 38)


def wang(shift: float) -> Distorting:
    return Distorting(
        rk.Wang(shift),
        lambda f, s: special.ndtr(_score(f, s) + shift),
        lambda f, s: np.exp(-shift * _score(f, s) - shift**2 / 2),
    )


def dual_power(power: float) -> Distorting:
    def g(f: Any, s: Any) -> Any:
        return -np.expm1(power * np.where(f < s, np.log(f + 1e-300), np.log1p(-np.minimum(s, 0.5))))

    return Distorting(rk.DualPower(power), g, lambda f, s: power * (f + 1e-300) ** (power - 1))


def hazard(r: float) -> Distorting:
    return Distorting(
        rk.ProportionalHazard(r), lambda f, s: s**r, lambda f, s: r * (s + 1e-300) ** (r - 1)
    )


def _both_ends(s: Any) -> Any:
    return (1 + s**0.6 - (1 - s) ** 0.6) / 2


def _best_and_worst(s: Any) -> Any:
    return (jnp.minimum(s / _WORST, 1) + jnp.maximum(1 - (1 - s) / _BEST, 0)) / 2


def any_distortion(random: Generator) -> Distorting:
    kind = random.choice(5, p=[0.4, 0.25, 0.15, 0.1, 0.1])
    if kind == 0:
        return wang(random.uniform(-4, 1.5))
    if kind == 1:
        return dual_power(spread(random, 0.1, 3))
    if kind == 2:
        return hazard(spread(random, 0.5, 1e5))
    if kind == 3:
        return Distorting(
            rk.Distortion(_both_ends),
            lambda f, s: (s**0.6 + dual_power(0.6).g(f, s)) / 2,
            lambda f, s: 0.3 * ((s + 1e-300) ** -0.4 + (f + 1e-300) ** -0.4),
        )
    return Distorting(
        rk.Distortion(_best_and_worst),
        lambda f, s: (np.minimum(s / _WORST, 1) + np.maximum(1 - f / _BEST, 0)) / 2,
        lambda f, s: ((s < _WORST) / _WORST + (f < _BEST) / _BEST) / 2,
    )


class Smooth(NamedTuple):
    """A law above `lowest`, but for an atom of mass `zero` there.

    `rows(x)` are the cdf, the survival, the density and each line's share of the total. Between
    the `edges` they are all close to polynomials.
    """

    rows: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    edges: np.ndarray
    zero: float = 0.0

    def quantile(self, level: float) -> float:
        low, high = self.edges[[0, -1]]
        for _ in range(12):
            points = np.linspace(low, high, 33)
            place = np.clip(np.searchsorted(self.rows(points)[0], level), 1, 32)
            low, high = points[place - 1 : place + 1]
        return high

    def distorted(self, distortion: Distorting) -> tuple[float, np.ndarray]:
        corners = [self.quantile(level) for level in (_BEST, 1 - _WORST)]
        amounts, widths = panels(np.union1d(self.edges, corners))
        below, above, density, shares = self.rows(amounts)
        total = self.edges[0] * distortion.g(below[0], above[0])
        total += distortion.g(below, above) @ widths
        keys = shares @ (amounts * density * distortion.slope(below, above) * widths)
        return total, total * keys / keys.sum()

    def weighted(self, weight: Callable[[Any], Any], corner: float) -> np.ndarray:
        amounts, widths = panels(np.union1d(self.edges, np.clip(corner, *self.edges[[0, -1]])))
        _, _, density, shares = self.rows(amounts)
        masses = density * widths * np.asarray(weight(amounts))
        return shares @ (amounts * masses) / (masses.sum() + self.zero * float(weight(0.0)))


def _of_scipy(law: Any) -> Smooth:
    tails = special.ndtr(-np.linspace(0, 30, 200))
    edges = np.union1d(law.ppf(tails), law.isf(tails))
    return Smooth(lambda x: (law.cdf(x), law.sf(x), law.pdf(x), np.ones((1, len(x)))), edges)


def _lognormal(random: Generator, size: float) -> tuple[rk.Model, Smooth]:
    sigma = spread(random, 0.01, 1.5)
    return rk.Lognormal(np.log(size), sigma), _of_scipy(stats.lognorm(sigma, scale=size))


def _compounds(random: Generator, size: float) -> tuple[rk.Model, Smooth]:
    """The second line's claims have twice the first's shape, so a total's shape is a multiple."""
    rates, shape = spread(random, 0.3, 100, 2), spread(random, 0.5, 5)
    scale = size / (shape * (rates[0] + 2 * rates[1]))
    counts = np.arange(int(2 * rates.sum() + 50 * rates.sum() ** 0.5 + 60))
    first, second = stats.poisson.pmf(counts, rates[0]), stats.poisson.pmf(counts / 2, rates[1])
    weights, own = (np.convolve(x, second)[1 : len(counts)] for x in (first, first * counts))
    shapes, zero = shape * counts[1:, None], np.exp(-rates.sum())

    def rows(x: np.ndarray) -> tuple[np.ndarray, ...]:
        terms = stats.gamma.pdf(x, shapes, scale=scale)
        density = weights @ terms + 1e-300
        share = (own / counts[1:]) @ terms / density
        below, above = (f(shapes, x / scale) for f in (special.gammainc, special.gammaincc))
        return zero + weights @ below, weights @ above, density, np.array([share, 1 - share])

    top = np.sqrt(shapes[weights > 1e-30].max()) + 6
    edges = scale * np.union1d(np.geomspace(1e-8, 1, 60), np.linspace(1, top, 80)) ** 2
    claims = rk.Gamma([shape, 2 * shape], scale=[scale, scale])
    return rk.Compound(rk.Poisson(rates), claims), Smooth(rows, edges, zero)


def _distorted(draw: Callable[[Generator, float], tuple[rk.Model, Smooth]], cases: int) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        (model, law), distortion = draw(random, spread(random, 1e-3, 1e8)), any_distortion(random)
        capital = rk.allocate(model, distortion.measure, rtol=rtol)
        return compare_capital(capital, *law.distorted(distortion))

    return Family(compare, cases, out_of_reach=True)


def _falling(s: Any) -> Any:
    return jnp.exp(-s)


def _inverse_square(s: Any) -> Any:
    return 1 / (1e-6 + s**2)


def _small_years(s: Any) -> Any:
    return jnp.where(s < 10, 1.0, 1e-3)


def _weighted(draw: Callable[[Generator, float], tuple[rk.Model, Smooth]], cases: int) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        kind = random.integers(3)
        weight = (_falling, _inverse_square, _small_years)[kind]
        model, law = draw(random, spread(random, 8, 14) if kind == 2 else spread(random, 0.3, 60))
        parts = law.weighted(weight, 10)
        capital = rk.allocate(model, rk.Weighted(weight), rtol=rtol)
        found = compare_capital(capital, parts.sum(), parts)
        return found._replace(story=f"{weight.__name__}: {found.story}")

    return Family(compare, cases, out_of_reach=True)


def distorted_atoms(masses: Any, parts: Any, distortion: Distorting) -> np.ndarray:
    """Each line's part, from rising totals' chances and each line's mean at each total."""
    below, above = np.cumsum(np.append(0, masses)), np.cumsum(np.append(masses, 0)[::-1])[::-1]
    return parts @ -np.diff(distortion.g(below / below[-1], above / above[0]))


def _discrete(random: Generator, rtol: float) -> Comparison:
    """A table whose lowest outcomes may be very rare, or a count that stands for an amount."""
    distortion = any_distortion(random)
    if random.random() < 0.5:
        amounts = np.sort(spread(random, 1, 1e3, 12))
        masses = special.softmax(random.uniform(-spread(random, 1, 60), 0, 12))
        model = rk.Discrete(amounts, masses)
    else:
        rate, amounts = spread(random, 1, 300), np.arange(900.0)
        model, masses = rk.Poisson(rate), stats.poisson.pmf(amounts, rate)
    total = distorted_atoms(masses, amounts[None], distortion)[0]
    return compare_capital(rk.allocate(model, distortion.measure, rtol=rtol), total)


def _near_zero(random: Generator, rtol: float) -> Comparison:
    """A signed amount, placed so that its capital is a small part of its deviation."""
    sd = spread(random, 1e-3, 1e6)
    left = sd * spread(random, 1e-9, 1) * random.choice([-1, 1])
    kind, shift, tail = random.integers(4), random.uniform(-2, 2), spread(random, 1e-4, 0.99)
    tail = 1 - (1 - tail)
    score = -special.ndtri(tail)
    measure, of_normal, of_lognormal = [
        (rk.Wang(shift), shift, np.exp(shift + 0.5)),
        (rk.VaR(1 - tail), score, np.exp(score)),
        (
            rk.TVaR(1 - tail),
            stats.norm.pdf(score) / tail,
            np.exp(0.5) * special.ndtr(1 - score) / tail,
        ),
        (rk.Mean(), 0.0, np.exp(0.5)),
    ][kind]
    if random.random() < 0.5:
        price, model = sd * of_normal, rk.Normal(left - sd * of_normal, sd)
    else:
        price = sd * of_lognormal
        model = rk.Shifted(rk.Lognormal(np.log(sd), 1.0), left - price)
    capital = rk.allocate(model, measure, rtol=rtol)
    return compare_capital(capital, left, doubt=4e-15 * abs(price))


FAMILIES = {
    "both ends of a lognormal": _distorted(_lognormal, 80),
    "both ends of compound lines": _distorted(_compounds, 80),
    "both ends of a discrete law": Family(_discrete, 80, out_of_reach=True),
    "low weights on a lognormal": _weighted(_lognormal, 40),
    "low weights on compound lines": _weighted(_compounds, 40),
    "capital near zero": Family(_near_zero, 80, out_of_reach=True),
}
