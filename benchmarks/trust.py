"""Awkward models against independent answers: is `ok` ever wrong, and how often is it true?"""

import argparse
import json
import time
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import print_table
from trust_cases import all_families
from trust_cases.family import Comparison

import jaxrisk as rk

FAMILIES = all_families()
# The references have round-off of their own.
_REFERENCE = 1e-11


def try_case(family: str, seed: int, rtol: float = 1e-6) -> Comparison:
    random = np.random.default_rng([zlib.crc32(family.encode()), seed])
    with warnings.catch_warnings(action="ignore"):
        outcome = FAMILIES[family].compare(random, rtol)
    return outcome._replace(story=f"{family} {seed}: {outcome.story}")


def misleads(outcome: Comparison, rtol: float) -> bool:
    """`ok` and outside `rtol`; or not `ok`, and outside its own `error`."""
    if outcome.ok:
        return not outcome.true_error <= rtol
    return not outcome.true_error <= outcome.estimate and outcome.estimate < np.inf


class Case(NamedTuple):
    """One line of a record."""

    family: str
    seed: int
    rtol: float
    seconds: float
    outcome: Comparison


def _read(record: Path | None) -> list[Case]:
    lines = record.read_text().splitlines() if record and record.exists() else []
    return [Case(*fields, Comparison(*outcome)) for *fields, outcome in map(json.loads, lines)]


def _run(name: str, seed: int, rtol: float, record: Path | None) -> Case:
    family, began = FAMILIES[name], time.process_time()
    last = try_case(name, seed, rtol)
    if misleads(last, rtol) or (family.refined and not family.out_of_reach and not last.ok):
        label = "WRONG" if last.ok else "UNDERSTATED" if misleads(last, rtol) else "not ok"
        errors = f"true {last.true_error:.1e}, estimated {last.estimate:.1e}"
        print(f"{label}, {errors}: {last.story}", flush=True)
    case = Case(name, seed, rtol, time.process_time() - began, last)
    if record:
        with record.open("a") as file:
            print(json.dumps(case), file=file)
    return case


def _row(name: str, cases: list[Case]) -> list[object]:
    passed = [case.outcome.true_error / case.rtol for case in cases if case.outcome.ok]
    wrong = [case.outcome.ok for case in cases if misleads(case.outcome, case.rtol)]
    within = sum(
        case.outcome.true_error <= max(case.outcome.estimate, _REFERENCE) for case in cases
    )
    counts = len(cases), len(passed), sum(wrong), wrong.count(False), within
    seconds = sum(case.seconds for case in cases)
    return [name, *counts, f"{max(passed, default=0.0):.2f}", f"{seconds:.0f}"]


def summarise(title: str, cases: list[Case]) -> None:
    rows = []
    for name, family in FAMILIES.items():
        if own := [case for case in cases if case.family == name]:
            label = name + " (sampled)" * family.sampled + " (fixed size)" * (not family.refined)
            rows.append(_row(label, own))
    sampled = [case for case in cases if FAMILIES[case.family].sampled]
    rows += [_row("all sampled", sampled), _row("all", cases)]
    header = ["family", "cases", "ok", "ok but over rtol", "not ok and over its error"]
    header += ["truth within error", "largest ok error / rtol", "CPU seconds"]
    print_table(title, header, rows)


def main(
    families: list[str],
    share: float = 1.0,
    first_seed: int = 0,
    rtol: tuple[float, ...] = (1e-6,),
    record: Path | None = None,
    seconds: float = np.inf,
) -> None:
    rk.enable_x64()
    known = {*FAMILIES, *(family.subject for family in FAMILIES.values())}
    if unknown := set(families) - known:
        raise SystemExit(f"No such family or subject: {', '.join(sorted(unknown))}.")
    chosen = {k: x for k, x in FAMILIES.items() if not families or {k, x.subject} & set(families)}
    done = {case[:3]: case for case in _read(record)}
    for tolerance in rtol:
        cases = []
        for name, family in chosen.items():
            count = max(1, round(share * family.cases)) * (tolerance >= family.tightest)
            stop = time.process_time() + seconds
            for key in ((name, first_seed + index, tolerance) for index in range(count)):
                if key in done or time.process_time() < stop:
                    cases.append(done.get(key) or _run(*key, record))
        summarise(f"Awkward models at rtol={tolerance:g}", cases)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    listed = "; ".join(f"{name} ({family.subject})" for name, family in FAMILIES.items())
    parser.add_argument("families", nargs="*", help=f"any family or (subject): {listed}")
    parser.add_argument("--share", type=float, default=1.0, help="of each family's cases")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rtol", type=float, nargs="+", default=[1e-6])
    parser.add_argument("--record", type=Path, help="a file of finished cases, to resume from")
    parser.add_argument("--seconds", type=float, default=np.inf, help="of CPU, for each family")
    main(**vars(parser.parse_args()))
