"""Poisson(100) with Lognormal(0, 2): the VaR at 0.999 to 1e-5, beside every peer at hand."""

import importlib.util
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft, special
from timing import print_table, side_by_side, worst_error

import jaxrisk as rk

VAR, LEVEL, RTOL = 5853.0601, 0.999, 1e-5
Job = Callable[[], float]

# Dropping the claims past the lattice leaves the recursion exact below its end.
_ACTUAR = """
suppressMessages(library(actuar)); step <- {step}
seconds <- system.time({{
  claim <- discretize(plnorm(x, 0, 2), from = 0, to = 6000, step = step, method = "unbiased",
                      lev = levlnorm(x, 0, 2))
  total <- suppressWarnings(aggregateDist("recursive", model.freq = "poisson", model.sev = claim,
                                          lambda = 100, x.scale = step, tol = 9.9e-4, maxit = 1e7))
}})[["elapsed"]]
x <- knots(total); i <- which(total(x) >= 0.999)[1]
cat(format(approx(total(x[i - 1:0]), x[i - 1:0] + step / 2, 0.999)$y, digits = 12), seconds)
"""


def quantile(step: float, masses: np.ndarray) -> float:
    """Every peer is read by interpolation, which lets it use a far coarser lattice."""
    cdf = np.cumsum(masses)
    cell = int(np.argmax(cdf >= LEVEL))
    return step * (cell + 0.5 - (cdf[cell] - LEVEL) / masses[cell])


def baseline(size: int, span: float) -> Job:
    def job() -> float:
        step, tilt = span / size, np.exp(-16 * np.arange(size) / size)
        edges = step * np.arange(1, size + 1)
        score = np.log(edges) / 2
        limited = np.exp(2) * special.ndtr(score - 2) + edges * special.ndtr(-score)
        masses = -np.diff(np.diff(limited, prepend=0) / step, prepend=1)
        return quantile(step, fft.irfft(np.exp(100 * (fft.rfft(masses * tilt) - 1))) / tilt)

    return job


def with_aggregate(size: int, span: float) -> Job:
    from aggregate import build

    warnings.filterwarnings("ignore", module="aggregate")
    line = build("agg Line 100 claims sev lognorm 2 poisson", update=False)

    def job() -> float:
        line.update(log2=size.bit_length() - 1, bs=span / size, normalize=False)
        return quantile(span / size, line.agg_density)

    return job


def with_gemact(size: int, span: float) -> Job:
    import twiggy
    from gemact import Frequency, LossModel, Severity

    twiggy.emitters.clear()

    def job() -> float:
        model = LossModel(
            frequency=Frequency("poisson", {"mu": 100}),
            severity=Severity("lognormal", {"scale": 1, "shape": 2}),
            aggr_loss_dist_method="fft",
            n_aggr_dist_nodes=size,
            sev_discr_step=span / size,
            n_sev_discr_nodes=size,
            tilt=True,
            tilt_value=16 / size,
        )
        return quantile(span / size, np.diff(model.dist[0].cumprobs, prepend=0))

    return job


def smallest(make: Callable[[int, float], Job]) -> tuple[str, float, Job]:
    """The smallest lattice that meets the tolerance, or else the largest tried."""
    for power in range(11, 21):
        jobs = [make(1 << power, span) for span in (8192.0, 16384.0)]
        error, job = min(((worst_error(job(), VAR), job) for job in jobs), key=lambda pair: pair[0])
        if error <= RTOL:
            break
    return f"2^{power} points", error, job


def with_actuar() -> Iterator[tuple[str, str, float, float]]:
    for step in (4, 2, 1, 0.5, 0.25):
        script = _ACTUAR.format(step=step)
        done = subprocess.run(
            ["Rscript", "-e", script], capture_output=True, text=True, check=False
        )
        if done.returncode:
            return
        var, seconds = map(float, done.stdout.split())
        if (error := worst_error(var, VAR)) <= RTOL:
            yield "actuar", f"step {step}", error, seconds
            return


def main() -> None:
    rk.enable_x64()
    model, measure = rk.Compound(rk.Poisson(100), rk.Lognormal(0, 2)), rk.VaR(LEVEL)

    def ours() -> float:
        return float(rk.allocate(model, measure, rtol=RTOL).total)

    runs = {"jaxrisk": (f"rtol={RTOL:g}", worst_error(ours(), VAR), ours)}
    runs["SciPy baseline"] = smallest(baseline)
    for name, make in (("aggregate", with_aggregate), ("gemact", with_gemact)):
        if importlib.util.find_spec(name):
            runs[name] = smallest(make)
    times = side_by_side([job for _, _, job in runs.values()])
    rows = [(name, *run[:2], t) for (name, run), t in zip(runs.items(), times, strict=True)]
    rows += with_actuar() if shutil.which("Rscript") else []
    print_table(
        "The VaR of a heavy-tailed compound, warm",
        ["method", "setting", "error", "ms", "ratio"],
        [
            [a, b, f"{error:.1e}", f"{1e3 * t:,.2f}", f"{t / times[0]:,.1f}"]
            for a, b, error, t in rows
        ],
    )


if __name__ == "__main__":
    main()
