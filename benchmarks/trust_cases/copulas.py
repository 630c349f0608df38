"""Two lines under each family of copulas, against quadrature of its conditional law."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Case, Comparison, Family, against_law, compare_capital, spread
from trust_cases.laws import Pair

# A copula, with the `exceeds` and the `density` that `Pair` takes.
Joining = tuple[Any, Callable[..., Any], Callable[..., Any]]


def _minus_log(u: Any) -> np.ndarray:
    return np.where(u[0] < 0.5, -np.log(u[0]), -np.log1p(-np.minimum(u[1], 0.5)))


def clayton(random: Generator) -> Joining:
    theta = spread(random, 0.05, 8)

    def log_ratio(a: Any, b: Any) -> np.ndarray:
        return np.logaddexp(0, theta * (b - a) + np.log(-np.expm1(-theta * b)))

    def exceeds(u: Any, v: Any) -> np.ndarray:
        return -np.expm1(-(1 + 1 / theta) * log_ratio(_minus_log(u), _minus_log(v)))

    def density(u: Any, v: Any) -> np.ndarray:
        a, b = _minus_log(u), _minus_log(v)
        return np.exp(b + theta * (b - a) - (2 + 1 / theta) * log_ratio(a, b))

    return rk.ClaytonCopula(theta), exceeds, density


def gumbel(random: Generator) -> Joining:
    theta = 1 + spread(random, 0.05, 4)

    def logs(u: Any, v: Any) -> tuple[np.ndarray, ...]:
        a, b = _minus_log(u), _minus_log(v)
        ratio = np.logaddexp(0, theta * np.log(b / a)) / theta
        return -a * np.expm1(ratio) - (theta - 1) * ratio, b, a * np.exp(ratio)

    def density(u: Any, v: Any) -> np.ndarray:
        below, b, both = logs(u, v)
        return np.exp(below + b + (theta - 1) * np.log(b / both)) * (1 + (theta - 1) / both)

    return rk.GumbelCopula(theta), lambda u, v: -np.expm1(logs(u, v)[0]), density


def frank(random: Generator) -> Joining:
    theta = spread(random, 0.2, 12) * random.choice([-1, 1])

    def joint(u: Any, v: Any) -> np.ndarray:
        return np.expm1(-theta) + np.expm1(-theta * u[1]) * np.expm1(-theta * v[1])

    return (
        rk.FrankCopula(theta),
        lambda u, v: np.exp(-theta * u[1]) * np.expm1(-theta * v[1]) / joint(u, v),
        lambda u, v: np.exp(-theta * (u[1] + v[1])) / joint(u, v) ** 2,
    )


def fgm(random: Generator) -> Joining:
    theta = random.uniform(-1, 1)
    return (
        rk.FGMCopula(theta),
        lambda u, v: v[1] * (1 + theta * (u[0] - u[1]) * v[0]),
        lambda u, v: 1 + theta * (u[0] - u[1]) * (v[0] - v[1]),
    )


def student(random: Generator) -> Joining:
    df, rho = spread(random, 2, 30), random.uniform(-0.7, 0.9)

    def score(u: Any) -> np.ndarray:
        return special.stdtrit(df, np.maximum(np.minimum(*u), 1e-40)) * np.sign(u[1] - u[0])

    def given(u: Any) -> Any:
        x = score(u)
        return stats.t(df + 1, rho * x, np.sqrt((1 - rho**2) * (df + x**2) / (df + 1)))

    return (
        rk.StudentCopula(df, correlation=rho),
        lambda u, v: given(u).sf(score(v)),
        lambda u, v: given(u).pdf(score(v)) / stats.t.pdf(score(v), df),
    )


def _lines(random: Generator) -> tuple[list[Any], list[Any]]:
    median, shape = spread(random, 1e-3, 1e8), random.uniform(1.5, 5)
    sigma, scale = random.uniform(0.2, 1.5), median * spread(random, 0.1, 10)
    ours = [rk.Lognormal(np.log(median), sigma), rk.Pareto(shape, scale)]
    return ours, [stats.lognorm(sigma, scale=median), stats.lomax(shape, scale=scale)]


def _pairs(joining: Callable[[Generator], Joining], cases: int) -> Family:
    def draw(random: Generator) -> Case:
        (copula, *formulas), (ours, theirs) = joining(random), _lines(random)
        return rk.CopulaPortfolio(copula, ours), Pair(theirs, *formulas)

    return against_law(draw, cases)


def comonotone(random: Generator, rtol: float) -> Comparison:
    """Each line's part is its own TVaR."""
    (ours, (lognormal, pareto)), tail = _lines(random), spread(random, 1e-8, 0.9)
    parts = np.array(
        [
            lognormal.mean() * special.ndtr(lognormal.args[0] + special.ndtri(tail)) / tail,
            pareto.mean() + pareto.isf(tail) / (1 - 1 / pareto.args[0]),
        ]
    )
    book = rk.CopulaPortfolio(rk.ComonotoneCopula(), ours)
    return compare_capital(rk.allocate(book, rk.TVaR(1 - tail), rtol=rtol), parts.sum(), parts)


FAMILIES = {
    "Clayton copula": _pairs(clayton, 12),
    "Gumbel copula": _pairs(gumbel, 12),
    "Frank copula": _pairs(frank, 12),
    "FGM copula": _pairs(fgm, 12),
    "t copula": _pairs(student, 3),
    "comonotone lines": Family(comonotone, 12, tightest=1e-7),
}
