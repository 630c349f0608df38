"""The ten-line book's value and gradient under `jit`, with and without `prepare`, at rtol=1e-4.

Each first call has a process of its own and no cache. It includes planning, tracing and compiling.
"""

import argparse
import json
import os
import time
from typing import Any

import jax
import numpy as np
import peers
from book import RTOL, book
from jax.extend.core import jaxprs_in_params
from timing import in_new_process, print_table, side_by_side, worst_error

import jaxrisk as rk

WAYS = ("prepare", "allocate")


def equations(jaxpr: Any) -> int:
    return sum(sum(map(equations, jaxprs_in_params(step.params))) or 1 for step in jaxpr.eqns)


def under_jit(way: str) -> dict[str, float]:
    model, measure = book(), rk.TVaR(peers.LEVEL)
    began = time.perf_counter(), time.process_time()
    prepared = rk.prepare(model, measure, rtol=RTOL) if way == "prepare" else None

    def total(model: rk.Model) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        capital = prepared(model) if prepared else rk.allocate(model, measure, rtol=RTOL)
        return capital.total, (capital.by_line, capital.ok)

    function = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, (by_line, ok)), _ = jax.block_until_ready(function(model))
    wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    if not ok:
        raise SystemExit(f"The result by {way} is not ok.")
    ours, theirs = side_by_side([lambda: jax.block_until_ready(function(model)), peers.baseline])
    return {
        "equations": equations(function.trace(model).jaxpr.jaxpr),
        "error": worst_error(by_line, peers.WANTED[2:]),
        "first call, s": wall,
        "its CPU s": cpu,
        "later calls, ms": 1e3 * ours,
        "times the baseline's speed": theirs / ours,
    }


def first_batch() -> dict[str, float]:
    import batch

    began = time.perf_counter(), time.process_time()
    ok = int(np.sum(batch.value(1000, None).ok))
    return {"ok": ok, "s": time.perf_counter() - began[0], "CPU s": time.process_time() - began[1]}


def main(jobs: list[str]) -> None:
    settings = os.environ | {"JAXRISK_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    for job in jobs:
        found = json.loads(in_new_process(__file__, "--here", job, env=settings))
        title = f"Value and gradient under jit, by {job}" if job in WAYS else "A first 1,000 rows"
        print_table(title, list(found), [[f"{x:,.5g}" for x in found.values()]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=[*WAYS, "batch"], choices=[*WAYS, "batch"])
    parser.add_argument("--here", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        rk.enable_x64()
        print(json.dumps(under_jit(options.here) if options.here in WAYS else first_batch()))
    else:
        main(options.jobs)
