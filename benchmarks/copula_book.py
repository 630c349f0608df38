"""The ten-line book under a one-factor Gaussian copula, beside NumPy simulation at the same error.

Run: python benchmarks/copula_book.py

Simulation would need hours, so a pilot run measures its cost a year and its standard errors, and
its time is scaled to the years at which one standard error is the tolerance.
"""

import json
import time
from pathlib import Path

import jax
import numpy as np

import jaxrisk as rk

BOOK = json.loads((Path(__file__).parents[1] / "tests/reference/book.json").read_text())
CORRELATION, LEVEL, RTOL = 0.3, 0.995, 1e-3
PILOT_YEARS, YEARS_AT_ONCE = 400_000, 5_000


def model() -> rk.CopulaPortfolio:
    lines = {
        line["name"]: rk.Compound(
            rk.NegativeBinomial.from_mean(line["claims"], line["mixing_cv"]),
            rk.Layer(rk.Lognormal(line["mu"], line["sigma"]), limit=line["limit"]),
        )
        for line in BOOK["lines"]
    }
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=CORRELATION), lines)


def simulate_line(line: dict, years: int, random: np.random.Generator) -> np.ndarray:
    variance = line["mixing_cv"] ** 2
    mixing = random.gamma(1 / variance, variance, years) if variance else np.ones(years)
    ends = np.cumsum(random.poisson(line["claims"] * mixing))
    claims = np.exp(line["mu"] + line["sigma"] * random.standard_normal(ends[-1]))
    running = np.append(0.0, np.cumsum(np.minimum(claims, line["limit"])))
    return np.diff(running[ends], prepend=0.0)


def simulate(years: int) -> np.ndarray:
    """Each line is simulated alone, and then put in the order of its normal scores."""
    random, losses = np.random.default_rng(0), np.empty((years, len(BOOK["lines"])))
    factor = np.sqrt(CORRELATION) * random.standard_normal(years)
    for k, line in enumerate(BOOK["lines"]):
        blocks = [simulate_line(line, YEARS_AT_ONCE, random) for _ in range(years // YEARS_AT_ONCE)]
        scores = factor + np.sqrt(1 - CORRELATION) * random.standard_normal(years)
        losses[np.argsort(scores), k] = np.sort(np.concatenate(blocks))
    return losses


def tail_means(losses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """TVaR and its allocations, and their relative standard errors."""
    total = losses.sum(axis=1)
    worst = np.argsort(total)[round(LEVEL * len(total)) :]
    tail = np.column_stack([total[worst], losses[worst]])
    means, at_var = tail.mean(axis=0), tail[: len(tail) // 5].mean(axis=0)
    variances = tail.var(axis=0) + LEVEL * (means - at_var) ** 2
    return means, np.sqrt(variances / len(tail)) / means


def main() -> None:
    rk.enable_x64()
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        capital = jax.block_until_ready(rk.allocate(model(), rk.TVaR(LEVEL), rtol=RTOL))
        seconds.append(time.perf_counter() - start)
    warm = min(seconds[1:])
    print(f"jaxrisk: first {seconds[0]:.0f} s, warm {warm:.2f} s, error {capital.error:.1e}")

    start = time.perf_counter()
    means, errors = tail_means(simulate(PILOT_YEARS))
    pilot = time.perf_counter() - start
    gaps = np.abs(means / np.append(capital.total, capital.by_line) - 1) / errors
    print(f"pilot: {PILOT_YEARS:,} years in {pilot:.1f} s, within {gaps.max():.1f} standard errors")
    for what, error in (("TVaR and every allocation", errors.max()), ("TVaR alone", errors[0])):
        scale = (error / RTOL) ** 2
        print(
            f"{what} to {RTOL:g}: simulation needs {PILOT_YEARS * scale:.1e} years, or "
            f"{pilot * scale:,.0f} s, which is {pilot * scale / warm:,.0f} times as long"
        )


if __name__ == "__main__":
    main()
