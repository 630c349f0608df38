"""Normal lines under Gaussian copulas. Their total is normal, whatever the matrix."""

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, spread


def _compare(
    random: Generator, copula: rk.GaussianCopula, matrix: np.ndarray, rtol: float
) -> Comparison:
    sds = spread(random, 1e-3, 1e7) * spread(random, 0.2, 5, len(matrix))
    means, tail, shift = (
        sds * random.uniform(3, 12, len(sds)),
        spread(random, 1e-4, 0.2),
        random.uniform(-2, 1.5),
    )
    score = -special.ndtri(tail)
    measure, deviations = [
        (rk.TVaR(1 - tail), stats.norm.pdf(score) / tail),
        (rk.VaR(1 - tail), score),
        (rk.Wang(shift), shift),
    ][random.choice(3, p=[0.5, 0.25, 0.25])]
    covariances = sds * (matrix @ sds)
    parts = means + deviations * covariances / np.sqrt(covariances.sum())
    capital = rk.allocate(rk.CopulaPortfolio(copula, rk.Normal(means, sds)), measure, rtol=rtol)
    return compare_capital(capital, parts.sum(), parts)


def one_factor(random: Generator, rtol: float) -> Comparison:
    loadings = random.uniform(-0.6, 0.95, 4)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    return _compare(random, rk.GaussianCopula(loadings=loadings), matrix, rtol)


def full_matrix(random: Generator, rtol: float) -> Comparison:
    """Some are singular."""
    draws = random.integers(4, 20)
    matrix = np.corrcoef(
        random.normal(size=(6, draws)) + random.normal(0, spread(random, 0.1, 2), draws)
    )
    return _compare(random, rk.GaussianCopula(correlation=matrix), matrix, rtol)


FAMILIES = {
    "normal lines, one factor": Family(one_factor, 100),
    "normal lines, full matrix": Family(full_matrix, 200, tightest=1e-3, sampled=True),
}
