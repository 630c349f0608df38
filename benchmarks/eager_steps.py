"""An optimiser's steps without `jit`: the default setting beside `JAXRISK_COMPILE=never`."""

import argparse
import json
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_new_process, print_table

import jaxrisk as rk

LINES = {"motor": (40, 1.0, 0.9), "property": (8, 2.0, 1.3), "liability": (3, 2.5, 1.5)}
START, LOADING, COST_OF_CAPITAL = (20.0, 60.0, 100.0), 0.3, 0.1


def cost(log_retentions: jax.Array) -> jax.Array:
    """The reinsurers' margin, and the cost of the capital for what is kept."""
    kept, ceded = {}, 0.0
    for (name, (rate, mu, sigma)), cap in zip(LINES.items(), jnp.exp(log_retentions), strict=True):
        size = rk.Layer(rk.Lognormal(mu, sigma), limit=cap)
        kept[name] = rk.Compound(rk.Poisson(rate), size)
        ceded += rate * (np.exp(mu + sigma**2 / 2) - size.mean())
    capital = rk.allocate(rk.Portfolio(kept), rk.TVaR(0.995)).total
    return LOADING * ceded + COST_OF_CAPITAL * capital


def descend(steps: int) -> dict[str, list[float]]:
    rk.enable_x64()
    point, wall, cpu = np.log(START), [], []
    for _ in range(steps):
        began = time.perf_counter(), time.process_time()
        value, slope = jax.value_and_grad(cost)(point)
        point = point - 0.01 * np.asarray(slope)
        wall.append(time.perf_counter() - began[0])
        cpu.append(time.process_time() - began[1])
    return {"wall": wall, "CPU": cpu, "cost": [float(value)]}


def main(steps: int, policies: list[str]) -> None:
    rows = []
    for policy in policies:
        settings = os.environ | {"JAXRISK_CACHE": "off", "JAXRISK_COMPILE": policy}
        run = json.loads(in_new_process(__file__, "--steps", steps, "--here", env=settings))
        for clock in ("wall", "CPU"):
            first, *later = run[clock]
            times = first, max(later), np.median(later), first + sum(later)
            rows.append([policy, clock, *(f"{x:.3g}" for x in times), f"{run['cost'][0]:.9g}"])
    header = ["JAXRISK_COMPILE", "clock", "first, s", "longest later", "median", "in all", "cost"]
    print_table(f"{steps} steps over three retentions, nothing cached", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--policies", nargs="+", default=["auto", "never"])
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        print(json.dumps(descend(options.steps)))
    else:
        main(options.steps, options.policies)
