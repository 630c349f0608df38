"""Timing side by side, memory, and printing."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

# jaxrisk compiles a small job only once it has been repeated a dozen times.
_WARMING_CALLS, _LONG_JOB = 16, 1.0


def _warm_up(job: Callable[[], Any]) -> None:
    """Until it has been called often, or has twice running been too long to be a small job."""
    long = 0
    for _ in range(_WARMING_CALLS):
        start = time.perf_counter()
        job()
        if (long := (long + 1) * (time.perf_counter() - start > _LONG_JOB)) == 2:
            break


def side_by_side(jobs: Sequence[Callable[[], Any]], seconds: float = 2.0) -> list[float]:
    """The median warm time of each job, taken in turns so that drift falls on all alike."""
    samples: list[list[float]] = [[] for _ in jobs]
    for job in jobs:
        _warm_up(job)
    for _ in range(3):
        for job, own in zip(jobs, samples, strict=True):
            deadline = time.perf_counter() + seconds / 3
            while (start := time.perf_counter()) < deadline:
                job()
                own.append(time.perf_counter() - start)
    return [float(np.median(own)) for own in samples]


def worst_error(found: Any, wanted: Any) -> float:
    return float(np.nan_to_num(np.abs(np.asarray(found) / wanted - 1), nan=np.inf).max())


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(script: str, *arguments: Any, env: dict[str, str] | None = None) -> str:
    """What a script prints. A process of its own gives it a true peak memory and a cold start."""
    command = [sys.executable, script, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=env).stdout


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *("| " + " | ".join(map(str, line)) + " |" for line in lines), sep="\n")
