"""Large catastrophe tables, from the file to the allocation, each in a fresh process."""

import argparse
import json
import os
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import special
from timing import in_new_process, print_table

LEVEL, RTOL, LINES, YEARS = 0.996, 1e-4, 3, 200_000
_ORD = "Period,PeriodWeight,EventId,Year,Month,Day,Hour,Minute,SummaryId,SampleId,Loss,Exposure"


def tail_mean(totals: np.ndarray, masses: np.ndarray) -> float:
    worst = np.argsort(-totals)
    held = np.minimum(np.cumsum(masses[worst]), 1 - LEVEL)
    return np.diff(held, prepend=0) @ totals[worst] / (1 - LEVEL)


def write_years(path: Path, rows: int) -> float:
    """Oasis's twelve columns. Returns the TVaR, from sorting the years."""
    random, one = np.random.default_rng(0), np.ones(rows)
    year = np.sort(random.integers(1, YEARS + 1, rows))
    loss, line = random.lognormal(12, 2, rows).round(2), random.integers(1, LINES + 1, rows)
    columns = [year, one / YEARS, np.arange(rows), year, one, one, one, one, line, -one, loss, one]
    formats = ["%d", "%.6f", *["%d"] * 8, "%.2f", "%.2f"]
    np.savetxt(path, np.column_stack(columns), formats, ",", header=_ORD, comments="")
    return tail_mean(np.bincount(year - 1, loss, YEARS), np.full(YEARS, 1 / YEARS))


def beta_tail_mean(
    rates: np.ndarray, means: np.ndarray, sds: np.ndarray, tops: np.ndarray
) -> float:
    """The TVaR by a plain FFT, from each event's exact limited means, extrapolated in the step."""
    size = means * (tops - means) / sds**2 - 1
    a, b = size * means / tops, size * (1 - means / tops)
    # The table repeats its shapes, and a shape's limited mean is interpolated on a fine grid.
    _, first, shape = np.unique(np.round([a, b], 6), True, True, axis=1)
    ratios = np.geomspace(1e-9, 1, 40_000)
    p, q = a[first, None], b[first, None]
    excess = p / (p + q) * special.betainc(q, p + 1, 1 - ratios)
    excess -= ratios * special.betainc(q, p, 1 - ratios)

    def at(step: float, points: int) -> float:
        x, above = step * np.arange(points // 2), np.zeros(points // 2)
        for index, curve in enumerate(excess):
            sizes, which = np.unique(tops[shape.ravel() == index], return_inverse=True)
            weights = np.bincount(which, rates[shape.ravel() == index]) * sizes
            above += weights @ np.interp(x / sizes[:, None], ratios, curve)
        masses = np.append(0, np.diff(above, 2) / step)
        law = np.fft.irfft(np.exp(np.fft.rfft(masses, points) - masses.sum()))
        return tail_mean(step * np.arange(points), law)

    fine, coarse = (at(4 * tops.max() / points, points) for points in (1 << 15, 1 << 14))
    return fine + (fine - coarse) / 3


def write_events(path: Path, events: int, lines: int) -> float:
    """Each event hits every line. The reader is not told that exposures and shapes repeat."""
    random = np.random.default_rng(1)
    tops = random.choice(np.geomspace(1e6, 2e9, 200).round(), events)
    damage = random.choice([0.002, 0.01, 0.05, 0.2], events)
    means, rates = tops * damage, random.random(events) * (1e6 / tops) ** 0.7
    sds, rates = means * random.choice([0.3, 0.8, 1.5], events), 5 * rates / rates.sum()
    shares = random.dirichlet(np.ones(lines), events).ravel()
    event, line = np.repeat(np.arange(events), lines), np.tile(np.arange(lines), events)
    amounts = (shares * x[event] for x in (means, 0 * sds, sds, tops))
    header = "EventId,Line,Rate,Mean,StdDevI,StdDevC,ExpValue"
    rows = np.column_stack([event, line, rates[event], *amounts])
    np.savetxt(path, rows, "%.12g", ",", header=header, comments="")
    return beta_tail_mean(rates, means, sds, tops)


def value(path: str) -> None:
    import jaxrisk as rk

    rk.enable_x64()
    start = time.perf_counter()
    model = rk.read_years(path) if "years" in Path(path).name else rk.read_events(path)
    reading = time.perf_counter() - start
    capital = rk.allocate(model, rk.TVaR(LEVEL), rtol=RTOL)
    status = Path("/proc/self/status")
    # On Linux, the peak from getrusage starts at that of the parent process.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    if status.exists():
        peak = int(status.read_text().split("VmHWM:")[1].split()[0])
    print(json.dumps([reading, time.process_time(), peak, float(capital.total), bool(capital.ok)]))


def measure(name: str, path: Path, wanted: float) -> list[object]:
    start = time.perf_counter()
    output = in_new_process(__file__, "--value", path, env=os.environ | {"JAXRISK_CACHE": "off"})
    reading, cpu, peak, total, ok = json.loads(output)
    seconds = (f"{x:.1f}" for x in (time.perf_counter() - start, cpu, reading))
    return [name, *seconds, f"{peak / 2**20:.2f}", f"{abs(total / wanted - 1):.0e}", ok]


def run(rows: int, events: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "years.csv")
        found = [measure(f"{rows:,} rows of years, {LINES} lines", path, write_years(path, rows))]
        for lines in (1, LINES):
            path, name = Path(folder, "events.csv"), f"{events:,} beta events, {lines} line"
            found.append(measure(name + "s" * (lines > 1), path, write_events(path, events, lines)))
    header = ["table", "seconds", "CPU seconds", "of which reading", "peak GB", "true error", "ok"]
    print_table(
        f"TVaR at {LEVEL} to {RTOL:g}, as a whole process with nothing cached", header, found
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--events", type=int, default=100_000)
    parser.add_argument("--value", help=argparse.SUPPRESS)
    options = parser.parse_args()
    value(options.value) if options.value else run(options.rows, options.events)
