"""The ten-line book beside `aggregate`, a SciPy baseline and simulation, at equal accuracy."""

import argparse
import functools
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import peers
from timing import print_table, side_by_side, worst_error

import jaxrisk as rk

RTOL = 1e-4


class Run(NamedTuple):
    method: str
    setting: str
    error: float
    job: Callable[[], Any]


def book() -> rk.Portfolio:
    def line(
        claims: float, mixing_cv: float, mu: float, sigma: float, limit: float, **_: Any
    ) -> Any:
        size = rk.Layer(rk.Lognormal(mu, sigma), limit=limit)
        return rk.Compound(rk.NegativeBinomial.from_mean(claims, mixing_cv), size)

    return rk.Portfolio({x["name"]: line(**x) for x in peers.LINES})


def ours(rtol: float) -> Run:
    model, measure = book(), rk.TVaR(peers.LEVEL)
    capital = rk.allocate(model, measure, rtol=rtol)
    var = rk.allocate(model, rk.VaR(peers.LEVEL), rtol=rtol).total
    error = worst_error([var, capital.total, *capital.by_line], peers.WANTED)
    return Run(
        "jaxrisk",
        f"rtol={rtol:g}",
        error,
        lambda: np.asarray(rk.allocate(model, measure, rtol=rtol).by_line),
    )


def peer(method: str, setting: str, job: Callable[[], np.ndarray]) -> Run:
    return Run(method, setting, worst_error(job(), peers.WANTED), job)


def until_accurate(runs: Iterable[Run]) -> list[Run]:
    """The runs up to the first that meets the tolerance."""
    kept = []
    for run in runs:
        kept.append(run)
        if run.error <= RTOL:
            break
    return kept


def ladders() -> list[list[Run]]:
    found = [
        [ours(1e-6), ours(RTOL)],
        until_accurate(
            peer("SciPy baseline", f"2^{k} points", functools.partial(peers.baseline, 1 << k))
            for k in range(11, 19)
        ),
    ]
    if importlib.util.find_spec("aggregate"):

        def best_step(k: int) -> Run:
            steps = (250 * 2 ** (18 - k), 500 * 2 ** (18 - k))
            runs = (
                peer("aggregate", f"2^{k} points of {h}", peers.with_aggregate(k, h)) for h in steps
            )
            return min(runs, key=lambda run: run.error)

        found.append(until_accurate(map(best_step, range(16, 21))))
    simulations = (functools.partial(peers.simulated, years) for years in (4000, 40_000))
    found.append([peer("NumPy simulation", f"{job.args[0]:,} years", job) for job in simulations])
    return found


def gradient_cost() -> None:
    model, measure = book(), rk.TVaR(peers.LEVEL)

    def total(rtol: float, model: rk.Portfolio) -> jax.Array:
        return rk.allocate(model, measure, rtol=rtol).total

    def finished(function: Callable[[rk.Portfolio], Any]) -> Callable[[], Any]:
        return lambda: jax.block_until_ready(function(model))

    rows = []
    ways = {"under jit": jax.jit, "without jit": lambda function: function}
    for (name, wrap), rtol in itertools.product(ways.items(), (RTOL, 1e-6)):
        own = functools.partial(total, rtol)
        value, gradient = side_by_side([finished(wrap(f)) for f in (own, jax.grad(own))])
        times = f"{1e3 * value:.2f}", f"{1e3 * gradient:.2f}"
        rows.append([name, f"{rtol:g}", *times, f"{gradient / value:.1f}"])
    header = ["call", "rtol", "value, ms", "gradient, ms", "ratio"]
    print_table("The gradient in all 60 parameters", header, rows)


def draw(found: list[list[Run]], path: str) -> None:
    from matplotlib.figure import Figure

    def seconds(run: Run) -> float:
        start = time.perf_counter()
        run.job()
        return min(time.perf_counter() - start, *side_by_side([run.job], 0.1))

    figure = Figure(figsize=(6.4, 4), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", title="The ten-line book")
    for runs in found:
        ax.plot(
            [seconds(run) for run in runs], [run.error for run in runs], "o-", label=runs[0].method
        )
    ax.axhline(RTOL, color="grey", linestyle=":")
    ax.set(xlabel="warm time, seconds", ylabel="largest relative error")
    ax.legend()
    figure.savefig(path, dpi=110)


def main(plot: str | None = None, gradients: bool = True) -> None:
    rk.enable_x64()
    found = ladders()
    last = [runs[-1] for runs in found]
    times = side_by_side([run.job for run in last])
    rows = [
        [run.method, run.setting, f"{run.error:.1e}", f"{1e3 * t:,.1f}", f"{t / times[0]:,.1f}"]
        for run, t in zip(last, times, strict=True)
    ]
    print_table("The ten-line book, warm", ["method", "setting", "error", "ms", "ratio"], rows)
    if plot:
        draw(found, plot)
    if gradients:
        gradient_cost()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE.png", help="draw error against time")
    parser.add_argument("--no-gradients", dest="gradients", action="store_false")
    parser.add_argument("--device", default=None, help="cpu or gpu")
    options = vars(parser.parse_args())
    with jax.default_device(jax.devices(options.pop("device"))[0]):
        main(**options)
