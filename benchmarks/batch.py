"""Batches of the ten-line book at rtol=1e-4. Run: python benchmarks/batch.py [--device cuda]

Prints the rate beside the SciPy baseline's and beside that of the FFTs alone, and then the peak
memory of a run to disk beside that of one ten times as long.
"""

import argparse
import functools
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from peers import LEVEL, LINES, WANTED, baseline
from timing import in_new_process, peak_gigabytes, print_table, side_by_side, worst_error

import jaxrisk as rk
from jaxrisk.batch.devices import choose_devices, is_cpu, thread_count

RTOL, POINTS = 1e-4, 320
# How far each column may move from 1.
WIDTHS = {"volume": 0.2, "prices": 0.1, "spread": 0.05, "limits": 0.2}
STUDIES = {"Every parameter varies": list(WIDTHS), "All counts share one load": ["volume"]}


def column(key: str) -> np.ndarray:
    return np.array([line[key] for line in LINES], float)


def build(s: dict[str, Any]) -> rk.Model:
    s = dict.fromkeys(WIDTHS, 1.0) | s
    count = rk.NegativeBinomial.from_mean(column("claims") * s["volume"], column("mixing_cv"))
    claim = rk.Lognormal(column("mu") + jnp.log(s["prices"]), column("sigma") * s["spread"])
    return rk.Compound(count, rk.Layer(claim, limit=column("limit") * s["limits"]))


def scenarios(rows: int, varied: Iterable[str]) -> dict[str, np.ndarray]:
    """The first row is the book itself."""
    random = np.random.default_rng(0)
    return {k: np.append(1, 1 + WIDTHS[k] * random.uniform(-1, 1, rows - 1)) for k in varied}


def value(
    rows: int, device: str | None, varied: Iterable[str] = tuple(WIDTHS), **options: Any
) -> rk.Batch:
    table, measure = scenarios(rows, varied), rk.TVaR(LEVEL)
    return rk.value_batch(
        build, table, measure, rtol=RTOL, devices=device, progress=False, **options
    )


def fft_job(device: str | None) -> tuple[Callable[[], None], int]:
    """Many valuations' FFTs, and their number: two a line, and each row back at three sizes."""
    devices, lines = choose_devices(device), len(LINES)
    lanes, workers = (64, thread_count(devices)) if is_cpu(devices) else (4096, 2)

    @jax.jit(compiler_options={"xla_cpu_multi_thread_eigen": False} if is_cpu(devices) else None)
    def transforms(masses: jax.Array, spectra: list[jax.Array]) -> Any:
        return jnp.fft.rfft(masses), [jnp.fft.irfft(spectrum) for spectrum in spectra]

    spectra = [np.ones((lanes, lines + 2, (POINTS >> k) + 1), complex) for k in (1, 2, 3)]
    inputs = [jax.device_put((np.ones((lanes, 2 * lines, POINTS)), spectra), d) for d in devices]
    calls = inputs * 100

    def run() -> None:
        with ThreadPoolExecutor(workers * len(devices)) as pool:
            list(pool.map(wait_for, calls))

    def wait_for(arguments: Any) -> None:
        jax.block_until_ready(transforms(*arguments))

    return run, lanes * len(calls)


def rates(rows: int, device: str | None) -> None:
    start = time.perf_counter()
    value(16, device)
    print(f"A first batch of 16: {time.perf_counter() - start:.1f} s")
    jobs = [functools.partial(value, rows, device, varied) for varied in STUDIES.values()]
    results, (ffts, count) = [job() for job in jobs], fft_job(device)
    speeds = np.array([rows, rows, 1, count]) / side_by_side([*jobs, baseline, ffts])
    errors = [f"{worst_error(result.by_line[0], WANTED[2:]):.0e}" for result in results]
    errors += [f"{worst_error(baseline(), WANTED):.0e}", ""]
    names = [*STUDIES, "SciPy baseline", "The FFTs alone"]
    table = [
        [name, error, f"{speed:,.0f}", f"{speed / speeds[2]:,.0f}"]
        for name, error, speed in zip(names, errors, speeds, strict=True)
    ]
    header = ["Case", "Error on the book", "Scenarios a second", "Over the baseline"]
    ok = min(result.ok.sum() for result in results)
    print_table(f"{rows:,} scenarios on {results[0].device}, of which {ok:,} are ok", header, table)


def memory(rows: int, device: str | None) -> None:
    counts, chosen = (rows // 10, rows), ["--device", device] if device else []
    peaks = [float(in_new_process(__file__, "--write", count, *chosen)) for count in counts]
    table = [
        [f"{n:,}", f"{x:.2f}", f"{x / peaks[0]:.2f}"] for n, x in zip(counts, peaks, strict=True)
    ]
    print_table("Written to disk", ["Scenarios", "Peak memory, GB", "Ratio"], table)


def write(rows: int, device: str | None) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = value(rows, device, output=folder)
        if result.ok.sum() != rows:
            raise SystemExit(f"Only {result.ok.sum():,} of {rows:,} scenarios are ok.")
    print(peak_gigabytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", help="a platform, such as cpu or cuda")
    parser.add_argument("--rows", type=int, default=8192, help="for the rate; 0 skips it")
    parser.add_argument("--disk-rows", type=int, default=10**6, help="the longer run; 0 skips it")
    parser.add_argument("--write", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    rk.enable_x64()
    if options.write:
        return write(options.write, options.device)
    # A child inherits its parent's peak on Linux, so these run while the parent is still small.
    if options.disk_rows:
        memory(options.disk_rows, options.device)
    if options.rows:
        rates(options.rows, options.device)


if __name__ == "__main__":
    main()
