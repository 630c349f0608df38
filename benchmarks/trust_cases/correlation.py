"""Full matrices, groups and loan books, against convolutions given the copulas' factors."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.convolution import Unit, clayton_nodes, defaults, joined, normal_nodes, rounded
from trust_cases.family import Comparison, Family, compare_capital, spread

_POINTS = 2048
# Rounding the lines to the reference's points moves its answers by up to this share.
_ROUNDING = 2e-5


class Line(NamedTuple):
    """A model, with its cdf and `E[X; X > x]`."""

    model: rk.Model
    cdf: Any
    beyond: Any


def lognormal(mean: float, cv: float) -> Line:
    sigma = np.sqrt(np.log1p(cv**2))
    law = stats.lognorm(sigma, scale=mean * np.exp(-(sigma**2) / 2))
    model = rk.Lognormal(np.log(law.median()), sigma)
    return Line(model, law.cdf, lambda x: mean * special.ndtr(sigma + special.ndtri(law.sf(x))))


def pareto(shape: float, scale: float) -> Line:
    law = stats.lomax(shape, scale=scale)
    return Line(
        rk.Pareto(shape, scale), law.cdf, lambda x: law.sf(x) * (x + (x + scale) / (shape - 1))
    )


def layer(scale: float, attachment: float, limit: float) -> Line:
    """The limit must be one of the reference's points."""
    model = rk.Layer(rk.Exponential(scale), attachment=attachment, limit=limit)
    return Line(model, lambda x: 1 - np.exp(-(x + attachment) / scale) * (x < limit), lambda x: 0.0)


def compound(rate: float, scale: float) -> Line:
    counts = np.arange(1, 120)
    chances = stats.poisson.pmf(counts, rate)
    return Line(
        rk.Compound(rk.Poisson(rate), rk.Gamma(2, scale=scale)),
        lambda x: np.exp(-rate) + special.gammainc(2 * counts, x[:, None] / scale) @ chances,
        lambda x: special.gammaincc(2 * counts + 1, x / scale) @ (2 * scale * counts * chances),
    )


def on_points(lines: list[Line], step: float, size: int = _POINTS) -> list[Unit]:
    return [rounded(line.cdf, line.beyond, step, size) for line in lines]


def matrix_of(loadings: np.ndarray) -> np.ndarray:
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def _copula(random: Generator, loadings: np.ndarray, student: bool) -> tuple[Any, Any]:
    df, matrix = spread(random, 3, 20) if student else None, matrix_of(loadings)
    copula = (
        rk.StudentCopula(df, correlation=matrix) if df else rk.GaussianCopula(correlation=matrix)
    )
    return copula, normal_nodes(loadings, df, 0.25)


def _loadings(random: Generator, count: int) -> np.ndarray:
    return random.uniform(0.2, 0.85, count) * random.choice([1, -1], count, p=[0.8, 0.2])


def _in_the_tail(
    random: Generator, book: rk.Model, law: Unit, step: float, rtol: float
) -> Comparison:
    """Between two of the reference's points, where its rounding errs least."""
    point = np.searchsorted(np.cumsum(law.masses), 1 - spread(random, 1e-3, 0.1))
    chance, parts = law.above(point := min(int(point), len(law.masses) - 2))
    measure = (
        rk.TVaR(1 - chance) if random.random() < 0.5 else rk.CTE(threshold=(point + 0.5) * step)
    )
    if random.random() < 0.3:
        parts = law.parts[:, point : point + 2].sum(axis=1) / law.masses[point : point + 2].sum()
        measure = rk.VaR(1 - chance)
    doubt = _ROUNDING * np.append(parts.sum(), parts) + step / 100
    return compare_capital(rk.allocate(book, measure, rtol=rtol), parts.sum(), parts, doubt)


def _lines(random: Generator, kinds: str, step: float) -> list[Line]:
    draw = {
        "l": lambda: lognormal(spread(random, 1, 4), spread(random, 0.1, 1)),
        "p": lambda: pareto(shape := random.uniform(1.6, 4), spread(random, 0.3, 1) * (shape - 1)),
        "x": lambda: layer(
            spread(random, 2, 6), random.uniform(0, 3), step * random.integers(99, 300)
        ),
        "c": lambda: compound(rate := spread(random, 0.3, 20), spread(random, 0.5, 1.5) / rate),
    }
    return [draw[kind]() for kind in kinds]


def _matrices(kinds: str, student: bool, cases: int) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        step = 64 / _POINTS
        lines = _lines(random, kinds, step)
        copula, nodes = _copula(random, _loadings(random, len(lines)), student)
        book = rk.CopulaPortfolio(copula, [line.model for line in lines])
        return _in_the_tail(random, book, joined(on_points(lines, step), nodes), step, rtol)

    return Family(compare, cases, tightest=1e-3, sampled=True)


def whole_numbers(random: Generator, rtol: float) -> Comparison:
    """Years of whole losses, so that the total has large atoms."""
    years = np.floor(random.gamma(spread(random, 0.5, 4, (4, 1)), 3, (4, 60))).clip(max=60)
    masses = [np.bincount(row.astype(int), minlength=256) / len(row) for row in years]
    units = [Unit(m, (m * np.arange(256))[None], (m @ np.arange(256))[None]) for m in masses]
    copula, nodes = _copula(random, _loadings(random, 4), False)
    law, level = joined(units, nodes), 1 - spread(random, 2e-3, 0.2)
    book = rk.CopulaPortfolio(copula, [rk.Empirical(row) for row in years])
    return _on_atoms(random, book, law, level, rtol)


def _on_atoms(
    random: Generator, book: rk.Model, law: Unit, level: float, rtol: float, counts: Any = 1
) -> Comparison:
    point, parts = law.tail(level)
    measure = rk.TVaR(level)
    if (choice := random.random()) < 0.25:
        measure, parts = rk.VaR(level), law.parts[:, point] / law.masses[point]
    elif choice < 0.45:
        measure, parts = rk.DualPower(5), law.distorted(lambda s: 1 - (1 - s) ** 5)
    parts = np.repeat(parts, counts)
    return compare_capital(rk.allocate(book, measure, rtol=rtol), parts.sum(), parts, 1e-10)


def groups(random: Generator, rtol: float) -> Comparison:
    """Three correlated lines, two independent ones and a lone line, joined by their totals."""
    step = 64 / _POINTS
    lines = _lines(random, "llllll", step)
    units, models = on_points(lines, step), [line.model for line in lines]
    inner, nodes = _copula(random, _loadings(random, 3), False)
    members = [rk.CopulaPortfolio(inner, models[:3]), rk.Portfolio(models[3:5]), models[5]]
    units = [joined(units[:3], nodes), joined(units[3:5]), units[5]]
    outer, nodes = _copula(random, _loadings(random, 3), False)
    return _in_the_tail(
        random, rk.CopulaPortfolio(outer, members), joined(units, nodes), step, rtol
    )


def loan_classes(random: Generator, rtol: float) -> Comparison:
    """Whole exposures. In half the books the loans of a class differ in their last digits."""
    counts, exposures = np.round(spread(random, 1, 200, 6)).astype(int), random.integers(1, 12, 6)
    counts[0], exposures[0] = 1, random.integers(1, 200)
    chances, loadings = spread(random, 1e-3, 0.1, 6), random.uniform(0.1, 0.6, 6)
    copula, nodes = (
        rk.GaussianCopula(loadings=loadings.repeat(counts)),
        normal_nodes(loadings, None, 0.02),
    )
    if random.random() < 0.2:
        copula, nodes = rk.ClaytonCopula(theta := spread(random, 0.05, 1)), clayton_nodes(theta)
    apart = 1 + random.integers(2) * 1e-12 * random.random(counts.sum())
    loans = rk.Scaled(rk.Binomial(1, chances.repeat(counts) * apart), exposures.repeat(counts))
    law, level = defaults(exposures, chances, counts, nodes), 1 - spread(random, 1e-4, 0.05)
    return _on_atoms(random, rk.CopulaPortfolio(copula, loans), law, level, rtol, counts)


def distinct_loans(random: Generator, rtol: float) -> Comparison:
    """Each year has few defaults, but the unit is so fine that the law is first smoothed."""
    exposures = random.integers(random.choice([20, 200]), 300, count := 100)
    chances, loadings = spread(random, 2e-3, 0.03, count), random.uniform(0.2, 0.55, count)
    law = defaults(exposures, chances, np.ones(count, int), normal_nodes(loadings))
    parts = law.tail(level := 1 - spread(random, 1e-4, 0.05))[1]
    book = rk.CopulaPortfolio(
        rk.GaussianCopula(loadings=loadings), rk.Scaled(rk.Binomial(1, chances), exposures)
    )
    return compare_capital(rk.allocate(book, rk.TVaR(level), rtol=rtol), parts.sum(), parts)


def every_default(exposures: np.ndarray, chances: np.ndarray, nodes: Any) -> Unit:
    """The law over all sets of defaults, in the order of their losses."""
    sets = np.array(list(itertools.product((0, 1), repeat=len(exposures))))
    sets, masses = sets[np.argsort(sets @ exposures)], 0.0
    for weight, given in nodes:
        p = (1 - given(1 - chances[:, None])[:, 0]).clip(1e-300, 1 - 1e-16)
        masses = masses + weight * np.exp(sets @ np.log(p / (1 - p)) + np.log1p(-p).sum())
    parts = sets.T * exposures[:, None] * masses
    return Unit(masses, parts, parts.sum(axis=1))


def odd_loans(random: Generator, rtol: float) -> Comparison:
    """Few loans with no common unit, under two factors: the hardest kind to smooth."""
    exposures, chances = random.lognormal(0, 0.7, 14), spread(random, 0.02, 0.3, 14)
    loadings = random.uniform(-0.2, 0.55, (14, 2))
    law = every_default(exposures, chances, normal_nodes(loadings, None, 0.35))
    parts = law.tail(level := 1 - spread(random, 2e-3, 0.1))[1]
    book = rk.CopulaPortfolio(
        rk.GaussianCopula(loadings=loadings), rk.Scaled(rk.Binomial(1, chances), exposures)
    )
    return compare_capital(rk.allocate(book, rk.TVaR(level), rtol=rtol), parts.sum(), parts)


FAMILIES = {
    "Gaussian matrix": _matrices("llllllll", False, 40),
    "Gaussian matrix, heavy tails": _matrices("llpp", False, 20),
    "t matrix, compound lines and layers": _matrices("ccxl", True, 20),
    "matrix over whole numbers": Family(whole_numbers, 20, tightest=1e-3, sampled=True),
    "groups": Family(groups, 10, tightest=1e-3, sampled=True),
    "loan classes": Family(loan_classes, 30),
    "distinct loans": Family(distinct_loans, 4),
    "few odd loans": Family(odd_loans, 10, tightest=1e-3),
}
