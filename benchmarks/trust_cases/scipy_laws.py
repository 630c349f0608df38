"""Laws from SciPy, at random shapes and units, against integrals of SciPy's own density."""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, spread
from trust_cases.laws import panels

# The range of each shape. Power tails have an index of 1.5 or more.
SHAPES = {
    "betaprime": [(0.5, 20), (1.5, 20)],
    "burr": [(1.5, 10), (0.3, 5)],
    "chi": [(0.5, 80)],
    "exponweib": [(0.5, 5), (0.4, 3)],
    "f": [(1, 30), (3, 40)],
    "fatiguelife": [(0.1, 5)],
    "fisk": [(1.5, 12)],
    "gompertz": [(0.05, 5)],
    "halfgennorm": [(0.3, 4)],
    "invweibull": [(1.5, 12)],
    "nakagami": [(0.3, 10)],
    "ncf": [(1, 30), (3, 40), (0.1, 30)],
    "ncx2": [(1, 30), (0.1, 50)],
    "rice": [(0.1, 10)],
}


def tail_mean(law: Any, level: float) -> float:
    """`E[X | X > VaR]`, out to a tail of 1e-11 of its own, and a power law from there."""
    low, high = law.isf([1 - level, 1e-11 * (1 - level)])
    high = min(high, 1e7 * low)
    z, weights = panels(np.linspace(np.log(low), np.log(high), 200))
    x, last = np.exp(z), high * np.exp([-0.1, 0.0])
    power = -np.diff(law.logpdf(last))[0] / 0.1
    mass, mean = (
        weights @ (x**k * law.pdf(x)) + high**k * law.pdf(high) / (power - k) for k in (1, 2)
    )
    return low + (mean - low * mass) / (1 - level)


def one_law(random: Generator, rtol: float) -> Comparison:
    name = str(random.choice(list(SHAPES)))
    shapes, scale = [spread(random, *ends) for ends in SHAPES[name]], spread(random, 1e-6, 1e9)
    law, level = getattr(stats, name)(*shapes, scale=scale), 1 - spread(random, 1e-4, 0.3)
    claim, total = rk.from_scipy(law), tail_mean(law, level)
    if random.random() < 0.25:
        # Mixing over a factor that is always 2 goes the long way round to a known answer.
        inner, total = claim, 2 * total
        claim = rk.Conditional(lambda t: rk.Scaled(inner, t), rk.Constant(2.0))
    outcome = compare_capital(rk.allocate(claim, rk.TVaR(level), rtol=rtol), total)
    return outcome._replace(story=f"{name}{np.round(shapes, 3)}: {outcome.story}")


FAMILIES = {"laws from SciPy": Family(one_law, 100)}
