"""Awkward models against independent answers: is `ok` ever wrong, and how often is it true?"""

import argparse
import sys
import time
import warnings
import zlib

import numpy as np
from timing import print_table
from trust_cases import all_families
from trust_cases.family import Comparison

import jaxrisk as rk

FAMILIES = all_families()


def try_case(family: str, seed: int, rtol: float = 1e-6) -> Comparison:
    random = np.random.default_rng([zlib.crc32(family.encode()), seed])
    with warnings.catch_warnings(action="ignore"):
        outcome = FAMILIES[family].compare(random, rtol)
    return outcome._replace(story=f"{family} {seed}: {outcome.story}")


def misleads(outcome: Comparison, rtol: float) -> bool:
    """`ok` and outside `rtol`; or not `ok`, and outside its own `error`."""
    if outcome.ok:
        return not outcome.true_error <= rtol
    return outcome.true_error > outcome.estimate


def _row(name: str, outcomes: list[Comparison], rtol: float, seconds: float) -> list[object]:
    passed = [outcome.true_error for outcome in outcomes if outcome.ok]
    wrong = [outcome.ok for outcome in outcomes if misleads(outcome, rtol)]
    worst = f"{max(passed, default=0.0) / rtol:.2f}"
    counts = len(outcomes), len(passed), sum(wrong), wrong.count(False)
    return [name, *counts, worst, f"{seconds:.0f}"]


def run(families: list[str], share: float, first_seed: int, rtol: float) -> None:
    rows, everything, start = [], [], time.process_time()
    for name in families or FAMILIES:
        if rtol < (family := FAMILIES[name]).tightest:
            continue
        outcomes, began = [], time.process_time()
        for seed in range(first_seed, first_seed + max(1, round(share * family.cases))):
            outcomes.append(last := try_case(name, seed, rtol))
            if misleads(last, rtol) or (family.refined and not last.ok):
                label = "WRONG" if last.ok else "UNDERSTATED" if misleads(last, rtol) else "not ok"
                errors = f"true {last.true_error:.1e}, estimated {last.estimate:.1e}"
                print(f"{label}, {errors}: {last.story}", flush=True)
        label = name + " (sampled)" * family.sampled + " (fixed size)" * (not family.refined)
        rows.append(_row(label, outcomes, rtol, time.process_time() - began))
        print(*rows[-1], file=sys.stderr, flush=True)
        everything += outcomes
    rows.append(_row("all", everything, rtol, time.process_time() - start))
    header = ["family", "cases", "ok", "ok but over rtol", "not ok and over its error"]
    header += ["largest ok error / rtol", "CPU seconds"]
    print_table(f"Awkward models at rtol={rtol:g}", header, rows)


def main(
    families: list[str], share: float = 1.0, first_seed: int = 0, rtol: tuple[float, ...] = (1e-6,)
) -> None:
    rk.enable_x64()
    for tolerance in rtol:
        run(families, share, first_seed, tolerance)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of: {', '.join(FAMILIES)}")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's cases")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-6])
    main(**vars(parser.parse_args()))
