"""`sensitivities` against central differences of exact answers, extrapolated to no step."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.convolution import defaults, normal_nodes
from trust_cases.family import Comparison, Family, relative_gap, spread
from trust_cases.laws import GammaMixture
from trust_cases.methods import tvar_parts

# The differences are right to this, as an elasticity.
_DOUBT = 2e-8
_SMALL_LINE = 1e-3


def _compare(
    found: Any,
    parts_at: Callable[[np.ndarray], np.ndarray],
    moves: dict[str, list[str]],
    step: float = 2e-3,
) -> Comparison:
    """`parts_at(factors)` multiplies the parameters in each of the `moves` by its factor."""
    parts, gaps = parts_at(np.ones(len(moves))), []
    scale = np.maximum(np.abs(np.append(parts.sum(), parts)), _SMALL_LINE * abs(parts.sum()))
    table = (np.vstack([found.derivative, found.by_line_derivative.T]) * np.array(found.values)).T
    for unit, labels in zip(np.eye(len(moves)), moves.values(), strict=True):
        near, far = (
            (parts_at(np.exp(h * unit)) - parts_at(np.exp(-h * unit))) / (2 * h)
            for h in (step / 2, step)
        )
        wanted = (4 * near - far) / 3
        ours = table[[found.parameters.index(label) for label in labels]].sum(axis=0)
        doubt = _DOUBT * scale + np.abs(near - far).max() * step
        gaps.append(relative_gap(ours, np.append(wanted.sum(), wanted), scale, doubt) / len(labels))
    story = f"{found._table()[0]} on {found._capital._size} points. {found.note}"
    return Comparison(bool(found.ok), max(gaps), float(found.error), story)


def _tail_measure(random: Generator, least: float) -> tuple[Any, Callable[[Any], np.ndarray]]:
    level = 1 - spread(random, least, 0.05)
    if random.random() < 0.5:
        return rk.TVaR(level), lambda law: tvar_parts(law, level)
    return rk.VaR(level), lambda law: law.means_at(law.quantile(level))


def compound_lines(random: Generator, rtol: float) -> Comparison:
    rates, shapes = spread(random, 0.1, 5, 2), spread(random, 0.3, 20, 2)
    shapes = np.ceil(shapes) if random.random() < 0.2 else shapes
    scale, (measure, read) = spread(random, 1e-3, 1e7), _tail_measure(random, 1e-5)
    counts = np.indices((40, 40)).reshape(2, -1).T

    def parts_at(factors: np.ndarray) -> np.ndarray:
        weights = stats.poisson.pmf(counts, rates * factors[:2]).prod(axis=1)
        kept = weights > 1e-20
        return read(
            GammaMixture(weights[kept], counts[kept] * shapes * [factors[2], 1], scale * factors[3])
        )

    book = rk.Compound(rk.Poisson(rates), rk.Gamma(shapes, scale=[scale, scale]))
    moves = {label: [label] for label in ("count.rate[0]", "count.rate[1]", "severity.shape[0]")}
    moves["scales"] = ["severity.scale[0]", "severity.scale[1]"]
    return _compare(rk.sensitivities(book, measure, rtol=rtol), parts_at, moves)


def distorted_lognormal(random: Generator, rtol: float) -> Comparison:
    start = np.array([random.uniform(1, 12), spread(random, 0.05, 1.2), random.uniform(-2, 1.5)])

    def parts_at(factors: np.ndarray) -> np.ndarray:
        mu, sigma, shift = start * factors
        return np.exp([mu + sigma * shift + sigma**2 / 2])

    found = rk.sensitivities(rk.Lognormal(*start[:2]), rk.Wang(start[2]), rtol=rtol)
    return _compare(found, parts_at, {x: [x] for x in ("mu", "sigma", "measure.shift")}, 1e-4)


def loans(random: Generator, rtol: float) -> Comparison:
    exposures, chances = random.integers(1, 9, 14), spread(random, 1e-4, 0.2, 14)
    correlation, level = random.uniform(0.05, 0.7), 1 - spread(random, 1e-4, 0.05)

    def parts_at(factors: np.ndarray) -> np.ndarray:
        nodes = normal_nodes(np.full(14, np.sqrt(correlation * factors[0])), None, 0.2)
        moved = chances * np.append(factors[1], np.ones(13))
        return defaults(exposures, moved, np.ones(14, int), nodes).tail(level)[1]

    book = rk.CopulaPortfolio(
        rk.GaussianCopula(correlation=correlation), rk.Scaled(rk.Binomial(1, chances), exposures)
    )
    found = rk.sensitivities(book, rk.TVaR(level), rtol=rtol)
    labels = "copula.correlation", next(x for x in found.parameters if x.endswith(".p[0]"))
    return _compare(found, parts_at, {x: [x] for x in labels}, 1e-4)


def normal_matrix(random: Generator, rtol: float) -> Comparison:
    """Normal lines under a full matrix have a normal total."""
    means, sds = spread(random, 20, 100, 6), spread(random, 0.5, 2, 6)
    matrix, tail = (
        np.corrcoef(random.normal(size=(6, 12)) + random.normal(size=12)),
        spread(random, 1e-3, 0.05),
    )

    def parts_at(factors: np.ndarray) -> np.ndarray:
        own = sds * factors
        covariances = own * (matrix @ own)
        loading = stats.norm.pdf(special.ndtri(tail)) / tail
        return means + loading * covariances / np.sqrt(covariances.sum())

    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix), rk.Normal(means, sds))
    found = rk.sensitivities(book, rk.TVaR(1 - tail), rtol=rtol)
    return _compare(found, parts_at, {x: [x] for x in found.parameters if ".sd[" in x})


FAMILIES = {
    "sensitivities of compound lines": Family(compound_lines, 100),
    "sensitivities of a distortion": Family(distorted_lognormal, 30),
    "sensitivities of loans": Family(loans, 30),
    "sensitivities under a matrix": Family(normal_matrix, 20, tightest=1e-3, sampled=True),
}
