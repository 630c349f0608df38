"""Time, compile time and memory as the lines and the joint lattice grow."""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import in_new_process, peak_gigabytes, print_table

import jaxrisk as rk


def mixed_lines(count: int) -> rk.Model:
    """Different lognormal lines under one factor, with 500 claims a year in all."""
    random = np.random.default_rng(0)
    rates = random.dirichlet(np.ones(count)) * 500
    sizes = rk.Lognormal(random.uniform(7, 10, count), random.uniform(0.5, 1.5, count))
    return rk.MultiCompound(rk.CommonMixture(rk.Gamma(10, rate=10), rates), sizes)


def obligors(count: int) -> rk.Model:
    random = np.random.default_rng(0)
    defaults = rk.CommonMixture(rk.Gamma(2, rate=2), random.uniform(0.001, 0.02, count))
    return rk.MultiCompound(defaults, rk.Constant(random.lognormal(11, 1, count)))


def capital(model: rk.Model) -> Callable[[], Any]:
    """On one size of lattice, so that the lines alone set the cost."""
    return lambda: rk.allocate(model, rk.TVaR(0.995), rtol=1e-4, lattice=2048)


def covariances(count: int) -> Callable[[], Any]:
    model = mixed_lines(count)
    return lambda: rk.tail_moments(model, above=1.5e7, rtol=1e-4)


def joint(axes: int, size: int) -> Callable[[], Any]:
    counts = rk.CommonShock(rk.Poisson(4), rk.Poisson(np.arange(1.0, axes + 1)))
    model = rk.MultiCompound(counts, rk.Gamma(2.5, scale=1))
    return lambda: rk.joint(model, size=size)


CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "1,000 lognormal lines": lambda: capital(mixed_lines(1000)),
    "10,000 lognormal lines": lambda: capital(mixed_lines(10_000)),
    "10,000 obligors": lambda: capital(obligors(10_000)),
    "100,000 obligors": lambda: capital(obligors(100_000)),
    "tail covariances of 50 lines": lambda: covariances(50),
    "joint lattice, 2048 x 2048": lambda: joint(2, 2048),
    "joint lattice, 256^3": lambda: joint(3, 256),
}


def measure(case: str) -> None:
    rk.enable_x64()
    warnings.simplefilter("ignore", rk.AccuracyWarning)
    job, times = CASES[case](), []
    for _ in range(4):
        start = time.perf_counter()
        result = jax.block_until_ready(job())
        times.append(time.perf_counter() - start)
    figures = (min(times), times[0] - min(times), peak_gigabytes())
    print(json.dumps([f"{float(result.error):.1e}", *(f"{x:.2f}" for x in figures)]))


def main() -> None:
    rows = [[case, *json.loads(in_new_process(__file__, case))] for case in CASES]
    print_table(
        "Large models", ["case", "estimated error", "warm, s", "compiling, s", "peak GB"], rows
    )


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
