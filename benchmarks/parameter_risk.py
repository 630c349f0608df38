"""How near a Predictive's parameter sets come to the normal law that they stand for.

Run: python benchmarks/parameter_risk.py
"""

import time

import numpy as np
from scipy import optimize, special, stats
from timing import print_table

import jaxrisk as rk

LEVEL = 0.995
# Claims a year, and the standard errors of the logs of their number and of their size.
CASES = {"as a fit leaves it": (50, 0.06, 0.06), "far above the year's own": (400, 0.25, 0.25)}


def truth(rate: float, of_rate: float, of_size: float) -> tuple[float, float]:
    """VaR and TVaR of exponential claims, whose total is gamma given their number and scale."""
    scores = np.linspace(-7, 7, 281)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    counts = np.arange(1, int(rate * np.exp(6 * of_rate) + 200))[:, None]
    chances = stats.poisson.pmf(counts, rate * np.exp(of_rate * scores)) @ weights
    scales = np.exp(of_size * scores)

    def above(x: float, order: int) -> float:
        tails = (counts * scales) ** order * special.gammaincc(counts + order, x / scales)
        return float(chances @ tails @ weights)

    var = optimize.brentq(lambda x: above(x, 0) - (1 - LEVEL), rate, 10 * rate, rtol=1e-8)
    return var, above(var, 1) / (1 - LEVEL)


def model(rate: float, of_rate: float, of_size: float, count: int) -> rk.Model:
    """The size's error is shared among nested factors, so that `count` parameters are unsure."""
    claim: rk.Severity = rk.Exponential(1)
    for _ in range(count - 2):
        claim = rk.Scaled(claim, 1.0)
    labels = ["severity." * depth + "factor" for depth in range(1, count - 1)]
    labels += ["severity." * (count - 1) + "scale", "count.rate"]
    errors = [of_size / np.sqrt(count - 1)] * (count - 1) + [of_rate]
    return rk.Predictive(rk.Compound(rk.Poisson(rate), claim), labels, errors)


def main() -> None:
    rk.enable_x64()
    rows = []
    for name, case in CASES.items():
        wanted = truth(*case)
        for count in (2, 3, 4, 8):
            began, unsure = time.process_time(), model(*case, count)
            found = [rk.allocate(unsure, m(LEVEL), rtol=1e-4).total for m in (rk.VaR, rk.TVaR)]
            gaps = [f"{float(x) / y - 1:+.2%}" for x, y in zip(found, wanted, strict=True)]
            rows.append([name, count, *gaps, f"{time.process_time() - began:.0f}"])
    header = ["parameter risk", "parameters", "VaR", "TVaR", "CPU seconds"]
    print_table(__doc__.splitlines()[0], header, rows)


if __name__ == "__main__":
    main()
