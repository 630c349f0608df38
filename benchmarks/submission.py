"""A table of four layers on a risk profile, beside `aggregate` at equal accuracy."""

import importlib.util
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import in_new_process, print_table, worst_error

CASE = json.loads((Path(__file__).parents[1] / "tests" / "reference" / "pricing.json").read_text())
INSURED, PREMIUMS, C, LOSS_RATIO = (np.array(x, float) for x in CASE["profile"].values())
FIGURES = "mean", "sd", "attaches", "exhausts"
# The first layer's chances are those that the tests bracket.
CHANCES = {"attaches": 0.9450397, "exhausts": 2.666155e-5}
WANTED = np.array([[(CHANCES | own)[name] for name in FIGURES] for own in CASE["layers"].values()])
RTOL, RISKS, MOST_BUCKETS = 1e-4, 10_000, 120 << 10


def ours(insured: np.ndarray, premiums: np.ndarray, c: np.ndarray) -> Callable[[], np.ndarray]:
    import jaxrisk as rk

    rk.enable_x64()

    def run() -> np.ndarray:
        line = rk.risk_profile(
            insured, premiums, loss_ratio=LOSS_RATIO, curve=rk.MBBEFD.swiss_re(c)
        )
        each = CASE["layers"].items()
        table = rk.layer_table(
            line, {k: rk.Treaty(**x["terms"], reinstatement_rates=1) for k, x in each}
        )
        assert table.ok
        return np.transpose([getattr(table, name) for name in FIGURES])

    return run


def _loss_below(amounts: np.ndarray) -> np.ndarray:
    b, g = np.exp(3.1 - 0.15 * C * (1 + C)), np.exp(C * (0.78 + 0.12 * C))
    powers = b ** np.minimum(amounts[:, None] / INSURED, 1)
    return (
        np.log(((g - 1) * b + (1 - g * b) * powers) / (1 - b))
        / np.log(g * b)
        @ PREMIUMS
        * LOSS_RATIO
    )


def theirs(buckets: int) -> Callable[[], np.ndarray]:
    """It has no MBBEFD law, so it gets each layer's claims on buckets that divide the atoms."""
    from aggregate import Aggregate

    def figures(
        attachment: float, limit: float, reinstatements: int, aggregate_deductible: float = 0
    ) -> list[float]:
        step, cover = limit / buckets, (1 + reinstatements) * limit
        places, end = step * np.arange(buckets + 1), aggregate_deductible + cover
        rates = np.diff(_loss_below(attachment + places)) / step
        sizes = {"sev_xs": places[1:], "sev_ps": -np.diff(rates, append=0) / rates[0]}
        line = Aggregate(
            "layer", exp_en=rates[0], sev_name="dhistogram", freq_name="poisson", **sizes
        )
        line.update(log2=int(np.log2(max(2 * end, 6 * limit) / step)) + 1, bs=step)
        masses, sums = line.agg_density, line.xs
        paid = np.clip(sums - aggregate_deductible, 0, cover)
        chances = masses[paid > step / 2].sum(), masses[sums > end - step / 2].sum()
        return [paid @ masses, np.sqrt((paid - paid @ masses) ** 2 @ masses), *chances]

    return lambda: np.array([figures(**own["terms"]) for own in CASE["layers"].values()])


def timed(who: str) -> list[float]:
    """CPU seconds of the first call and of the best of two more, after imports; then two errors."""
    warnings.simplefilter("ignore")
    random, times = np.random.default_rng(0), []
    risks = np.exp(random.uniform(np.log(100), np.log(25_000), RISKS))
    inputs = {
        "bands": (INSURED, PREMIUMS, C),
        "risks": (risks, risks**0.3 / 7, random.uniform(1.5, 5, RISKS)),
    }
    run = ours(*inputs[who]) if who in inputs else theirs(int(who))
    for _ in range(1 if who == "risks" else 3):
        start, found = time.process_time(), run()
        times.append(time.process_time() - start)
    errors = [worst_error(found[:, part], WANTED[:, part]) for part in (slice(2), slice(2, 4))]
    return [times[0], min(times[1:], default=np.nan), *errors]


def _in_new_process(who: object) -> list[float]:
    return json.loads(in_new_process(__file__, who, env=os.environ | {"JAXRISK_CACHE": "off"}))


def _least_buckets() -> list[int]:
    """The fewest that give the means and deviations to RTOL, and then the chances too."""
    found, buckets = {}, 120
    while "all" not in found:
        with warnings.catch_warnings(action="ignore"):
            figures = theirs(buckets)()
        for name, part in (("moments", slice(2)), ("all", slice(4))):
            if worst_error(figures[:, part], WANTED[:, part]) <= RTOL or buckets >= MOST_BUCKETS:
                found.setdefault(name, buckets)
        buckets *= 2
    return list(found.values())


def main() -> None:
    runs = {"jaxrisk": _in_new_process("bands")}
    for buckets in _least_buckets() if importlib.util.find_spec("aggregate") else ():
        runs[f"aggregate, {buckets:,} buckets a layer"] = _in_new_process(buckets)
    rows = [
        [
            name,
            f"{first:.2f}",
            f"{later:.3f}",
            f"{later / runs['jaxrisk'][1]:.2f}",
            *(f"{x:.0e}" for x in errors),
        ]
        for name, (first, later, *errors) in runs.items()
    ]
    header = ["", "first call", "later", "later, over jaxrisk's", "error in moments", "in chances"]
    print_table("Four layers on ten bands, in CPU seconds with nothing cached", header, rows)
    print(f"\n{RISKS:,} single risks: {_in_new_process('risks')[0]:.1f} CPU seconds")


if __name__ == "__main__":
    print(json.dumps(timed(sys.argv[1]))) if sys.argv[1:] else main()
