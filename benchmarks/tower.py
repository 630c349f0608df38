"""A five-layer tower on one line of the ten-line book, beside a plain simulation."""

import argparse
import os
import time

os.environ["JAXRISK_CACHE"] = "off"

import numpy as np
import peers
from book import book
from timing import print_table

import jaxrisk as rk

RTOL, RUNS = 1e-3, 20
COVERED = next(line for line in peers.LINES if line["name"] == "liability")
# Each layer's attachment, limit and aggregate deductible as shares of the policy limit, and its
# reinstatements.
_SHAPE = [
    (0.05, 0.05, 0.05, 3),
    (0.1, 0.1, 0, 2),
    (0.2, 0.2, 0, 2),
    (0.4, 0.2, 0, 1),
    (0.6, 0.4, 0, 1),
]
LAYERS = [(*(COVERED["limit"] * np.array(row[:3])), row[3]) for row in _SHAPE]


def valued() -> rk.Allocation:
    tower = [
        rk.Treaty(
            attachment=a, limit=w, aggregate_deductible=d, reinstatements=k, reinstatement_rates=1
        )
        for a, w, d, k in LAYERS
    ]
    net = rk.Reinsured(book(), {COVERED["name"]: tower}).net
    return rk.allocate(net, rk.TVaR(peers.LEVEL), rtol=RTOL)


def _net_years(line: dict, random: np.random.Generator, years: int) -> np.ndarray:
    spread = line["mixing_cv"] ** 2
    mixing = random.gamma(1 / spread, spread, years) if spread else np.ones(years)
    year = np.repeat(np.arange(years), random.poisson(line["claims"] * mixing))
    claims = np.minimum(random.lognormal(line["mu"], line["sigma"], len(year)), line["limit"])
    net = np.bincount(year, claims, years)
    for attachment, limit, deductible, reinstatements in LAYERS if line is COVERED else ():
        inside = np.bincount(year, np.clip(claims - attachment, 0, limit), years)
        net -= np.clip(inside - deductible, 0, (1 + reinstatements) * limit)
    return net


def simulated(years: int) -> tuple[np.ndarray, np.ndarray]:
    """The allocations and then the TVaR, and their standard errors."""
    random = np.random.default_rng(0)
    runs = [[_net_years(line, random, years // RUNS) for line in peers.LINES] for _ in range(RUNS)]
    lines = np.hstack(runs)
    rows = np.vstack([lines, lines.sum(axis=0)])
    order, count = np.argsort(-rows[-1]), round(years * (1 - peers.LEVEL))
    tail, at_var = rows[:, order[:count]], rows[:, order[count // 2 : 2 * count]].mean(axis=1)
    variance = tail.var(axis=1) + (tail.mean(axis=1) - at_var) ** 2
    return tail.mean(axis=1), np.sqrt(variance / count)


def _timed(job: object) -> tuple[object, list[str]]:
    wall, cpu = time.perf_counter(), time.process_time()
    found = job()  # pyright: ignore[reportCallIssue]
    return found, [f"{time.perf_counter() - wall:.2f}", f"{time.process_time() - cpu:.2f}"]


def main(years: int = 100_000) -> None:
    rk.enable_x64()
    (capital, cold), (_, warm) = _timed(valued), _timed(valued)
    (wanted, noise), plain = _timed(lambda: simulated(years))
    rows = [
        ["jaxrisk, nothing cached", *cold, f"{capital.error:.1e}, ok={capital.ok}"],
        ["jaxrisk, second call", *warm, ""],
        [f"NumPy, {years:,} years", *plain, f"{(noise / wanted).max():.1e}, one standard error"],
    ]
    print_table(
        f"A tower on {COVERED['name']}", ["method", "seconds", "CPU seconds", "error"], rows
    )
    found = np.append(capital.by_line, capital.total)
    rows = [
        [name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{(ours - theirs) / error:+.1f}"]
        for name, ours, theirs, error in zip(
            [*capital.names, "total"], found, wanted, noise, strict=True
        )
    ]
    print_table("The net TVaR", ["line", "jaxrisk", "simulated", "standard errors apart"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=100_000)
    main(**vars(parser.parse_args()))
