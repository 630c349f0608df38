"""Seconds to a first answer, each group in a new process, beside `aggregate` if it is installed."""

import argparse
import importlib.util
import json
import os
import sys
import tempfile
import time
from typing import Any

from timing import in_new_process, peak_gigabytes, print_table

LEVEL = 0.995
_MOTOR = "agg motor 400 claims 1e5 xs 0 sev 2980.9579870417283 * lognorm 0.9 mixed gamma 0.1"
_FIRE = "agg fire 30 claims sev 6e4 * gamma 0.7 poisson"
_CAT = "agg cat 0.8 claims sev 1e6 * lomax 2.5"
_CYBER = "agg cyber 2 claims sev 2e5 * weibull_min 0.6 poisson"
# Each edit in aggregate's language, and its TVaR as computed with SciPy alone.
EDITS = {
    "one line": ("agg A 10 claims sev 2980.9579870417283 * lognorm 1 poisson", 173819.1263493542),
    "a gamma line": ("agg B 10 claims sev 100 * gamma 2 poisson", None),
    "with a limit": (
        "agg C 10 claims 2e4 xs 0 sev 2980.9579870417283 * lognorm 1 poisson",
        120190.21563144914,
    ),
    "three lines": (f"port D {_MOTOR} {_FIRE} {_CAT} poisson", 15419734.106542064),
    "four lines": (f"port E {_MOTOR} {_FIRE} {_CAT} poisson {_CYBER}", 16368892.956024487),
    "net of an excess of loss": (
        f"port F {_MOTOR} {_FIRE} {_CAT} occurrence net of 2e6 xs 1e6 poisson",
        13200883.119958814,
    ),
}
FURTHER = ["a second gamma line", "VaR for TVaR", "Wang for TVaR"]
ALONE = ["sensitivities", "net of a stop loss", "a reinstatement's price", "one Gaussian factor"]


def timed(job: Any) -> tuple[float, float]:
    began = time.perf_counter()
    value = float(job())
    return time.perf_counter() - began, value


def in_child(who: str, names: list[str]) -> Any:
    if who == "aggregate":
        import warnings

        from aggregate import build

        warnings.simplefilter("ignore")
        return [timed(lambda n=name: build(EDITS[n][0]).tvar(LEVEL)) for name in names]
    if who == "aggregate's book":
        import peers

        return peers.with_aggregate(18, 500)()[1]
    import everyday

    import jaxrisk as rk

    rk.enable_x64()
    if who == "structures":
        return everyday.value_many_structures(int(names[0])), peak_gigabytes()
    return [timed(everyday.CASES[name]) for name in names]


def process(*arguments: Any, cache: str = "off") -> tuple[float, str]:
    began = time.perf_counter()
    printed = in_new_process(*arguments, env=os.environ | {"JAXRISK_CACHE": cache})
    return time.perf_counter() - began, printed


def child(who: str, names: list[Any], cache: str = "off") -> Any:
    return json.loads(process(__file__, "--child", who, *names, cache=cache)[1])


def edits(has_peer: bool) -> None:
    names = [*EDITS, *FURTHER]
    with tempfile.TemporaryDirectory() as folder:
        runs = [child("jaxrisk", names, cache) for cache in ("off", folder, folder)]
    peer = child("aggregate", list(EDITS)) if has_peer else [(float("nan"),) * 2] * len(EDITS)

    def error(name: str, value: float) -> str:
        return f"{abs(value / wanted - 1):.0e}" if (wanted := EDITS[name][1]) else ""

    rows = []
    for index, name in enumerate(names):
        row = [name, *(f"{run[index][0]:.2f}" for run in runs)]
        if name in EDITS:
            seconds, value = peer[index]
            row += [f"{seconds:.2f}", error(name, runs[0][index][1]), error(name, value)]
        rows.append(row)
    totals = [sum(seconds for seconds, _ in run[: len(EDITS)]) for run in (*runs, peer)]
    rows.insert(len(EDITS), ["the six together", *(f"{total:.2f}" for total in totals)])
    header = ["edit", "cache off", "filling it", "second process", "aggregate"]
    print_table("Edits in turn, seconds", [*header, "our error", "its error"], rows)
    print(f"\nCache off, over aggregate: {totals[0] / totals[3]:.2f}")
    print(f"Second process over the first: {totals[2] / totals[1]:.2f}")


def alone() -> None:
    rows = []
    for name in ALONE:
        with tempfile.TemporaryDirectory() as folder:
            first, second = (child("jaxrisk", [name], folder)[0][0] for _ in range(2))
        rows.append([name, f"{first:.1f}", f"{second:.1f}", f"{second / first:.2f}"])
    header = ["three lines", "nothing cached", "second process", "ratio"]
    print_table("Each in a process of its own, seconds", header, rows)


def whole_processes(has_peer: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        times = {
            "import jaxrisk": process("-c", "import jaxrisk")[0],
            "jaxrisk demo, nothing cached": process("-m", "jaxrisk", "demo", cache=folder)[0],
            "jaxrisk demo, again": process("-m", "jaxrisk", "demo", cache=folder)[0],
        }
    if has_peer:
        times["aggregate"] = process(__file__, "--child", "aggregate's book")[0]
    peer = times.get("aggregate", float("nan"))
    rows = [[name, f"{t:.1f}", f"{t / peer:.2f}"] for name, t in times.items()]
    print_table("The ten-line book, with imports", ["process", "seconds", "over aggregate's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=300, help="for the memory; 0 skips it")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        json.dump(in_child(options.child[0], options.child[1:]), sys.stdout)
        return
    has_peer = importlib.util.find_spec("aggregate") is not None
    # Untimed, so that neither side pays for Python's own bytecode.
    process("-c", "import jaxrisk" + ", aggregate" * has_peer)
    edits(has_peer)
    alone()
    whole_processes(has_peer)
    if options.structures:
        ok, peak = child("structures", [options.structures])
        print(f"\n{options.structures} structures in one process: {ok} ok, peak {peak:.2f} GB")


if __name__ == "__main__":
    main()
