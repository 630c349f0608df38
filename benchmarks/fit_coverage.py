"""How often the 90% interval of a fitted 1-in-200 VaR holds the truth, on listings of 5,000 claims.

Run: python benchmarks/fit_coverage.py [--runs N] [CASE ...]
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from timing import print_table

import jaxrisk as rk

CLAIMS, YEARS, LEVEL = 5000, 10, 0.995
# A tail is made heavy if it doubles the claim that is passed once in a million.
RARE = 1e-6


class Line(NamedTuple):
    """A mixture of SciPy's laws, and the cv of the factor on each year's Poisson mean."""

    laws: list[Any]
    weights: tuple[float, ...] = (1.0,)
    mixing_cv: float = 0.0

    def sf(self, x: Any) -> Any:
        return sum(w * law.sf(x) for w, law in zip(self.weights, self.laws, strict=True))

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        each = np.array([law.rvs(count, random_state=random) for law in self.laws])
        return each[random.choice(len(each), count, p=self.weights), np.arange(count)]


ATTRITION = stats.gamma(3, scale=300)
CASES = {
    "gamma": [Line([ATTRITION])],
    "two-humps": [Line([ATTRITION, stats.gamma(20, scale=300)], (0.8, 0.2), 0.1)],
    "lognormal": [Line([stats.lognorm(1.8, scale=1000)], mixing_cv=0.1)],
    "pareto": [Line([stats.lomax(1.5, scale=1000)])],
    "gamma-with-pareto": [Line([ATTRITION, stats.lomax(2, scale=8000)], (0.9, 0.1))],
    "light-and-heavy": [
        Line([stats.weibull_min(1.5, scale=3000)], mixing_cv=0.15),
        Line([stats.fisk(1.8, scale=1000)]),
    ],
}
LIGHT = ("gamma", "two-humps")


def true_var(lines: list[Line], points: int = 1 << 20) -> float:
    """By a plain tilted FFT of rounded claims, on a range cut down to suit the answer."""
    rate, top = CLAIMS / YEARS / len(lines), 1e9
    tilt = np.exp(-20 * np.arange(points) / points)
    for _ in range(3):
        step, transform = top / points, 1.0
        for line in lines:
            masses = -np.diff(line.sf((np.arange(points + 1) - 0.5) * step))
            mean, variance = rate * (np.fft.rfft(masses * tilt) - 1), line.mixing_cv**2
            transform *= (1 - variance * mean) ** (-1 / variance) if variance else np.exp(mean)
        answer = step * np.argmax(np.cumsum(np.fft.irfft(transform) / tilt) >= LEVEL)
        top = 4 * answer
    return float(answer)


def write_listing(path: Path, lines: list[Line], random: np.random.Generator) -> None:
    rows = ["Year,Line,Paid"]
    for place, line in enumerate(lines):
        variance = line.mixing_cv**2
        factors = random.gamma(1 / variance, variance, YEARS) if variance else np.ones(YEARS)
        counts = random.poisson(CLAIMS / YEARS / len(lines) * factors)
        years, paid = np.repeat(2010 + np.arange(YEARS), counts), line.draw(counts.sum(), random)
        rows += [f"{year},line {place},{x:.6g}" for year, x in zip(years, paid, strict=True)]
    path.write_text("\n".join(rows))


def study(name: str, runs: int, path: Path) -> list[str]:
    lines, began = CASES[name], time.process_time()
    truth, found, heavy = true_var(lines), [], 0
    amounts = np.geomspace(1, 1e9, 10_000)
    rare = amounts[np.argmax(lines[0].sf(amounts) < RARE)]
    for seed in range(runs):
        write_listing(path, lines, np.random.default_rng([seed, list(CASES).index(name)]))
        fit = rk.fit_losses(rk.read_losses(path, amount="Paid", line="Line"))
        interval = rk.capital_interval(fit.model, rk.VaR(LEVEL))
        found.append([interval.low, interval.total, interval.high])
        heavy += name in LIGHT and float(fit.sizes["line 0"].model.sf(2 * rare)) > RARE
    low, _, high = ratios = np.transpose(found) / truth
    return [
        name,
        f"{np.sum((low <= 1) & (high >= 1))} of {runs}",
        f"{np.sum(high < 1)}",
        ", ".join(f"{ratio:.3f}" for ratio in np.median(ratios, axis=1)),
        f"{heavy}" if name in LIGHT else "",
        f"{time.process_time() - began:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args()
    rk.enable_x64()
    warnings.simplefilter("ignore", rk.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "claims.csv"
        rows = [study(name, options.runs, path) for name in options.cases or CASES]
    header = ["claims", "covered", "too low", "median low, VaR, high over the truth"]
    print_table(__doc__.splitlines()[0], [*header, "made heavy", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
