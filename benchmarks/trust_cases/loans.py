"""Loan books of one size and many parameters, against convolutions given the copula's factors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import jaxrisk as rk
from trust_cases.family import Comparison, Family, spread
from trust_cases.outcomes import Outcomes

_LOANS = 16

# A copula, its nodes' weights, and the chances of default and of none at each.
Nodes = tuple[Any, np.ndarray, np.ndarray, np.ndarray]


def _outcomes(
    exposures: np.ndarray, weights: np.ndarray, defaults: np.ndarray, survives: np.ndarray
) -> Outcomes:
    """`defaults[node, loan]`. Every term is positive, so the rarest losses keep their digits."""
    # Row 0 is the law, and row k + 1 its part in which loan k defaults.
    rows = np.zeros((len(exposures) + 1, exposures.sum() + 1, len(weights)))
    rows[:, 0], top = weights, 1
    for loan, exposure in enumerate(exposures):
        hit = rows[:, :top] * defaults[:, loan]
        rows[:, :top] *= survives[:, loan]
        rows[loan + 1] = 0
        rows[:, exposure : (top := top + exposure)] += hit
    rows = rows.sum(axis=2)
    totals = np.flatnonzero(rows[0] > 1e-300)
    return Outcomes(
        totals, rows[0, totals], exposures[:, None] * rows[1:, totals] / rows[0, totals]
    )


def _gaussian(random: Generator, chances: np.ndarray) -> Nodes:
    loadings, scores = random.uniform(-0.3, 0.9, _LOANS), np.arange(-9, 9, 0.15)
    gaps = (special.ndtri(chances) + np.outer(scores, loadings)) / np.sqrt(1 - loadings**2)
    weights = special.softmax(-(scores**2) / 2)
    return rk.GaussianCopula(loadings=loadings), weights, special.ndtr(gaps), special.ndtr(-gaps)


def _student(random: Generator, chances: np.ndarray) -> Nodes:
    df, loadings = spread(random, 4, 30), random.uniform(0.1, 0.7, _LOANS)
    # Trapezoid rules in the factor and in the log of the chi-square over its degrees of freedom.
    scores, logs = (
        x.ravel() for x in np.meshgrid(np.arange(-7, 7, 0.3), np.linspace(-50 / df - 1, 2.7, 48))
    )
    weights = special.softmax(df / 2 * (logs - np.exp(logs)) - scores**2 / 2)
    edges = np.outer(np.exp(logs / 2), special.stdtrit(df, chances))
    gaps, kept = (edges + np.outer(scores, loadings)) / np.sqrt(1 - loadings**2), weights > 1e-15
    copula = rk.StudentCopula(df, loadings=loadings)
    return copula, weights[kept], special.ndtr(gaps[kept]), special.ndtr(-gaps[kept])


def _clayton(random: Generator, chances: np.ndarray) -> Nodes:
    theta = spread(random, 0.05, 2)
    logs = np.linspace(-40 * theta - 3, 4.5, 400)
    weights = special.softmax((logs - np.exp(logs)) / theta)
    hazards = np.outer(np.exp(logs) / theta, np.expm1(-theta * np.log1p(-chances)))
    return rk.ClaytonCopula(theta), weights, -np.expm1(-hazards), np.exp(-hazards)


def _books(
    joining: Callable[[Generator, np.ndarray], Nodes],
    cases: int,
    least_chance: float,
    tightest: float = 0.0,
) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        exposures = np.ceil(spread(random, 0.5, 12, _LOANS)).astype(int)
        chances = spread(random, least_chance, spread(random, 0.02, 0.95), _LOANS)
        (copula, *nodes), unit = joining(random, chances), spread(random, 1e-2, 1e7)
        law = _outcomes(exposures, *nodes)
        book = rk.CopulaPortfolio(copula, rk.Scaled(rk.Binomial(1, chances), unit * exposures))
        return law._replace(means=unit * law.means).compare(random, book, rtol, 1e-5)

    return Family(compare, cases, tightest)


FAMILIES = {
    "small loan books, Gaussian": _books(_gaussian, 250, 1e-5),
    "small loan books, t": _books(_student, 40, 1e-3, tightest=1e-4),
    "small loan books, Clayton": _books(_clayton, 80, 1e-4),
}
