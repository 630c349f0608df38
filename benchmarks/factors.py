"""Gamma factor models beside NumPy simulation. Run: python benchmarks/factors.py

The simulation gets as many draws as put two standard errors of its worst figure, among the TVaR and
its allocation, at the tolerance. They are sized from the spread of a few short runs.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from timing import peak_gigabytes, worst_error

import jaxrisk as rk

LEVEL, RTOL = 0.995, 1e-3
STANDARD_ERRORS = 2
BLOCK, PILOT_RUNS = 250_000, 24
LINES = 50

Draw = Callable[[np.random.Generator, int], np.ndarray]


def example_1() -> tuple[rk.GammaFactors, Draw]:
    """Example 1 of Zhou, Dhaene and Yao (2018)."""
    scales, powers = np.array([0.5, 0.6, 0.7]), np.array([3, 3.5, 4])

    def draw(random: np.random.Generator, n: int) -> np.ndarray:
        sums = random.standard_gamma(0.9, n) + random.standard_gamma(0.1, (3, n))
        return scales[:, None] * sums ** (1 / powers[:, None])

    loadings = np.column_stack([np.ones(3), np.eye(3)])
    return rk.GammaFactors(loadings, [0.9, 0.1, 0.1, 0.1], scales, powers), draw


def triggered_lines() -> tuple[rk.GammaFactors, Draw]:
    """Example 2 with 50 lines. One trigger opens the shared factor, and two the halves' own."""
    scales, powers = np.linspace(0.5, 0.7, LINES), np.linspace(3, 4, LINES)
    half = np.arange(LINES) // (LINES // 2)

    def draw(random: np.random.Generator, n: int) -> np.ndarray:
        fired = random.random((3, n)) < np.array([[0.5], [0.4], [0.3]])
        sums = (fired[0] & (random.random((LINES, n)) < 0.1)) * random.standard_gamma(0.9, n)
        own = fired[1 + half] & (random.random((LINES, n)) < 0.2)
        sums[own] += random.standard_gamma(0.1, own.sum())
        return scales[:, None] * sums ** (1 / powers[:, None])

    model = rk.GammaFactors(
        np.column_stack([np.ones(LINES), np.eye(LINES)]),
        [0.9] + [0.1] * LINES,
        scales,
        powers,
        triggers=[0.5, 0.4, 0.3],
        switches=np.arange(3)[:, None] == np.append(0, 1 + half),
        own_triggers=[0.1] + [0.2] * LINES,
    )
    return model, draw


def simulate(draw: Draw, blocks: int, seed: int) -> np.ndarray:
    """The TVaR and its allocation. Only the worst draws of each block are kept."""
    random, kept = np.random.default_rng(seed), []
    for _ in range(blocks):
        losses = draw(random, BLOCK)
        count = round(2 * (1 - LEVEL) * BLOCK)
        kept.append(losses[:, np.argpartition(losses.sum(axis=0), -count)[-count:]])
    worst = np.concatenate(kept, axis=1)
    parts = worst[:, np.argsort(worst.sum(axis=0))[worst.shape[1] // 2 :]].mean(axis=1)
    return np.append(parts.sum(), parts)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return time.perf_counter() - start, value


def compare(name: str, model: rk.GammaFactors, draw: Draw, repeats: int) -> None:
    runs = [timed(lambda: rk.allocate(model, rk.TVaR(LEVEL), rtol=RTOL)) for _ in range(repeats)]
    warm, capital = np.median([seconds for seconds, _ in runs[1:]]), runs[-1][1]
    print(
        f"{name}: first {runs[0][0]:.1f} s, warm {warm * 1e3:,.0f} ms, "
        f"error {float(capital.error):.1e}, peak memory so far {peak_gigabytes():.2f} GB"
    )
    ours = np.append(capital.total, capital.by_line)
    pilots = [timed(lambda seed=seed: simulate(draw, 1, seed)) for seed in range(PILOT_RUNS)]
    spread = (np.std([found for _, found in pilots], axis=0, ddof=1) / ours).max()
    blocks = int(np.ceil((STANDARD_ERRORS * spread / RTOL) ** 2))
    seconds, how = blocks * np.median([seconds for seconds, _ in pilots]), "projected"
    if seconds < 60:
        seconds, found = timed(lambda: simulate(draw, blocks, PILOT_RUNS))
        how = f"measured, {worst_error(found, ours):.1e} from the lattice"
    print(
        f"  NumPy, {blocks * BLOCK:,} draws: {seconds:,.1f} s ({how}); {seconds / warm:,.0f} times"
    )


def main() -> None:
    rk.enable_x64()
    compare("Example 1", *example_1(), repeats=21)
    compare(f"{LINES} lines with 3 common triggers", *triggered_lines(), repeats=4)


if __name__ == "__main__":
    main()
