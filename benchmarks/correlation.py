"""Full matrices and loan books, beside vectorised NumPy simulation at equal accuracy.

Run: python benchmarks/correlation.py [CASE...]

Each case has a process of its own, with the disk cache off. Simulation would need up to days, so a
pilot run measures its cost a year and its standard errors. Its time is then scaled to the years at
which 3.5 standard errors, as in jaxrisk's own error, are within the tolerance for every line.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special
from timing import in_new_process, peak_gigabytes, print_table, worst_error

import jaxrisk as rk

STANDARD_ERRORS = 3.5
BOOK = json.loads((Path(__file__).parents[1] / "tests/reference/book.json").read_text())["lines"]
# Solvency II's non-life correlations below the diagonal, in quarters, and the standard deviations
# for gross premium risk (Delegated Regulation 2015/35, Annexes IV and II).
QUARTERS = "2 21 111 2111 11112 221122 1222111 22222222 111122211 1122111121 11121112111"
DEVIATIONS = np.array([0.1, 0.08, 0.15, 0.08, 0.14, 0.19, 0.083, 0.064, 0.13, 0.17, 0.17, 0.17])
# The TVaR at 0.995 by a separate NumPy program, with standard errors of 5e-6 and 4e-5.
SOLVENCY_TVAR = {None: 1514.6301538530956, 4: 1568.501600958588}


class Case(NamedTuple):
    """`draw(random, years)` simulates. `total` is the right answer, where that is known."""

    build: Callable[[], rk.Model]
    draw: Callable[[Generator, int], np.ndarray]
    level: float
    rtol: float
    years: int
    total: float | None = None


def solvency_matrix() -> np.ndarray:
    matrix = np.eye(12)
    matrix[np.tril_indices(12, -1)] = [int(digit) / 4 for digit in QUARTERS.replace(" ", "")]
    return np.maximum(matrix, matrix.T)


def copula(matrix: np.ndarray, df: int | None) -> Any:
    return rk.StudentCopula(df, correlation=matrix) if df else rk.GaussianCopula(correlation=matrix)


def scores(random: Generator, years: int, matrix: np.ndarray, df: int | None) -> np.ndarray:
    normals = random.standard_normal((years, len(matrix))) @ np.linalg.cholesky(matrix).T
    return normals / np.sqrt(random.chisquare(df, (years, 1)) / df) if df else normals


def lognormals(
    matrix: np.ndarray, cvs: np.ndarray, df: Any, rtol: float, total: Any = None
) -> Case:
    sigma = np.sqrt(np.log1p(cvs**2))
    mu = np.log(100) - sigma**2 / 2

    def draw(random: Generator, years: int) -> np.ndarray:
        x = scores(random, years, matrix, df)
        # The cdf of a t variable of 4 degrees of freedom has a closed form.
        x = special.ndtri(0.5 + x * (x * x + 6) / (2 * (x * x + 4) ** 1.5)) if df else x
        return np.exp(mu + sigma * x)

    def build() -> rk.Model:
        return rk.CopulaPortfolio(copula(matrix, df), rk.Lognormal(mu, sigma))

    return Case(build, draw, 0.995, rtol, 6_000_000 // len(cvs), total)


def simulate_line(line: dict, years: int, random: Generator) -> np.ndarray:
    variance = line["mixing_cv"] ** 2
    mixing = random.gamma(1 / variance, variance, years) if variance else np.ones(years)
    ends = np.cumsum(random.poisson(line["claims"] * mixing))
    claims = np.exp(line["mu"] + line["sigma"] * random.standard_normal(ends[-1]))
    running = np.append(0.0, np.cumsum(np.minimum(claims, line["limit"])))
    return np.diff(running[ends], prepend=0.0)


def ten_lines(matrix: np.ndarray, df: int | None) -> Case:
    def draw(random: Generator, years: int) -> np.ndarray:
        """Each line is simulated alone, and then put in the order of its scores."""
        losses = scores(random, years, matrix, df)
        for column, line in zip(losses.T, BOOK, strict=True):
            blocks = [simulate_line(line, 5000, random) for _ in range(years // 5000)]
            column[np.argsort(column)] = np.sort(np.concatenate(blocks))
        return losses

    def build() -> rk.Model:
        lines = {
            line["name"]: rk.Compound(
                rk.NegativeBinomial.from_mean(line["claims"], line["mixing_cv"]),
                rk.Layer(rk.Lognormal(line["mu"], line["sigma"]), limit=line["limit"]),
            )
            for line in BOOK
        }
        return rk.CopulaPortfolio(copula(matrix, df), lines)

    return Case(build, draw, 0.995, 1e-3, 100_000)


def hundred_lines() -> Case:
    """The sample correlations of 130 years with one shared factor, so that no two are alike."""
    random = np.random.default_rng(0)
    matrix = np.corrcoef(random.normal(size=(100, 130)) + 0.6 * random.normal(size=130))
    return lognormals(matrix, np.linspace(0.1, 0.5, 100), None, 1e-3)


def loans(exposures: Any, chances: Any, loadings: Any, rtol: float, total: Any = None) -> Case:
    def draw(random: Generator, years: int) -> np.ndarray:
        factor = loadings * random.standard_normal((years, 1))
        noise = np.sqrt(1 - loadings**2) * random.standard_normal((years, len(exposures)))
        return exposures * (factor + noise < special.ndtri(chances))

    def build() -> rk.Model:
        lines = rk.Scaled(rk.Binomial(1, chances), exposures)
        return rk.CopulaPortfolio(rk.GaussianCopula(loadings=loadings), lines)

    return Case(build, draw, 0.999, rtol, 20_000_000 // len(exposures), total)


def obligors() -> Case:
    random, count = np.random.default_rng(0), 100_000
    chances = np.exp(random.uniform(np.log(1e-3), np.log(0.05), count))
    return loans(random.lognormal(0, 1.2, count), chances, random.uniform(0.3, 0.55, count), 1e-4)


CASES = {
    "solvency": lambda: lognormals(solvency_matrix(), DEVIATIONS, None, 1e-3, SOLVENCY_TVAR[None]),
    "solvency_tight": lambda: CASES["solvency"]()._replace(rtol=1e-4),
    "solvency_t": lambda: lognormals(solvency_matrix(), DEVIATIONS, 4, 1e-3, SOLVENCY_TVAR[4]),
    "ten_lines_t": lambda: ten_lines(solvency_matrix()[:10, :10], 4),
    "hundred_lines": hundred_lines,
    "loans_1001": lambda: loans(np.append(np.ones(1000), 100), 0.0033, 0.2**0.5, 1e-6, 140.0352),
    "loans_100000": obligors,
}


def simulation_seconds(case: Case, parts: np.ndarray) -> float:
    start = time.process_time()
    losses = case.draw(np.random.default_rng(1), case.years)
    total = losses.sum(axis=1)
    tail = losses[np.argsort(total)[round(case.level * case.years) :]]
    seconds = time.process_time() - start
    if len(tail) < 100:
        # Too few years to measure it. A loan's loss in the tail has this variance at least.
        exposures = np.asarray(case.build().lines[0].factor)
        variances = np.median(exposures / parts - 1)
    else:
        means, at_var = tail.mean(axis=0), tail[: len(tail) // 5].mean(axis=0)
        variances = ((tail.var(axis=0) + case.level * (means - at_var) ** 2) / parts**2).max()
    years = variances * (STANDARD_ERRORS / case.rtol) ** 2 / (1 - case.level)
    return seconds * years / case.years


def measure(name: str) -> list[Any]:
    rk.enable_x64()
    case, seconds = CASES[name](), []
    while len(seconds) < 2 or (len(seconds) < 5 and sum(seconds[1:]) < 10):
        start = time.process_time()
        capital = rk.allocate(case.build(), rk.TVaR(case.level), rtol=case.rtol)
        parts = np.asarray(capital.by_line)
        seconds.append(time.process_time() - start)
    warm, peak = min(seconds[1:]), peak_gigabytes()
    gap = f"{worst_error(capital.total, case.total):.0e}" if case.total else ""
    simulated = simulation_seconds(case, parts)
    row = [
        name,
        f"{case.rtol:g}",
        bool(capital.ok),
        f"{capital.error:.0e}",
        gap,
        f"{seconds[0]:.1f}",
    ]
    return [*row, f"{warm:.2f}", f"{peak:.1f}", f"{simulated:.2g}", f"{simulated / warm:.2g}"]


def main(names: list[str]) -> None:
    env = os.environ | {"JAXRISK_CACHE": "off"}
    rows = [json.loads(in_new_process(__file__, "--one", name, env=env)) for name in names or CASES]
    header = ["case", "rtol", "ok", "error", "total's true error", "first, s", "warm, s", "GB"]
    print_table(
        "TVaR and its allocation, in CPU seconds", [*header, "simulation, s", "ratio"], rows
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2])))
    else:
        main(sys.argv[1:])
