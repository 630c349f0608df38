"""Distortions of a rare Pareto claim with a limit, whose law is a staircase far into its tail."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, spread

# The rarest number of claims that the hardest distortion here still feels.
_LEAST_CHANCE = 1e-24


def _on_points(rate: float, shape: float, limit: float, points: int, g: Callable) -> float:
    """Claims of scale 1 are rounded, and added by sums of positive terms, so tails keep digits."""
    step = limit / points
    tails = (1 + step * (np.arange(points) + 0.5)) ** -shape
    claim = -np.diff(tails, prepend=1, append=0)
    chances = stats.poisson.pmf(np.arange(1, 60), rate)
    chances = chances[chances > _LEAST_CHANCE]
    masses, power = np.zeros(len(chances) * points + 1), np.ones(1)
    for chance in chances:
        power = np.convolve(power, claim)
        masses[: len(power)] += chance * power
    return step * g(np.cumsum(masses[:0:-1])).sum()


def distorted_mean(rate: float, shape: float, limit: float, g: Callable) -> tuple[float, float]:
    """By Richardson's extrapolation, with the change from a coarser pair as its doubt."""
    values = np.array([_on_points(rate, shape, limit, n, g) for n in (500, 1000, 2000)])
    coarse, fine = values[1:] + np.diff(values) / 3
    return fine, abs(fine - coarse)


def _rare_capped(sizes: tuple[int | None, ...], cases: int) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        rate, shape, limit = (
            spread(random, 1e-4, 0.5),
            spread(random, 0.8, 4),
            spread(random, 1, 60),
        )
        scale, x = spread(random, 1e-6, 1e9), random.uniform(0.4, 1)
        measure, g = [
            (rk.ProportionalHazard(x), lambda s: s**x),
            (rk.Wang(2 * x), lambda s: special.ndtr(special.ndtri(s) + 2 * x)),
        ][int(random.random() < 0.25)]
        total, doubt = distorted_mean(rate, shape, limit, g)
        claim = rk.Layer(rk.Pareto(shape, scale), limit=limit * scale)
        lattice = sizes[random.integers(len(sizes))]
        line = rk.Compound(rk.Poisson(rate), claim)
        capital = rk.allocate(line, measure, rtol=rtol, lattice=lattice)
        return compare_capital(capital, scale * total, doubt=scale * doubt)

    return Family(compare, cases, refined=None in sizes)


FAMILIES = {
    "rare capped Pareto, distorted": _rare_capped((None,), 60),
    "the same on small fixed lattices": _rare_capped((128, 256, 512), 60),
}
