"""A whole company's capital and sensitivities, beside a plain simulation at equal error.

Each job has a process of its own with nothing cached. A warm call changes every unit, since the
tables of unchanged units are remembered.
"""

import argparse
import copy
import json
import os
import time
from collections.abc import Callable

os.environ["JAXRISK_CACHE"] = "off"

import numpy as np
from insurer import INSURER, LEVEL, MATRIX, UNITS, WANTED, cover, simulated_tvar
from timing import in_new_process, peak_gigabytes, print_table
from trust_cases.company_years import elliptical_scores, gumbel_scores

import jaxrisk as rk

# A sampled result's `error` is this many standard errors, so the simulation is held to the same.
STANDARD_ERRORS = 3.5
_RTOL, _THETA, _CORRELATION, _WARM_CALLS = 3e-3, 1.5, 0.4, 3
THREE = {name: UNITS[name] for name in ("liability", "cyber")}
THREE["marine"] = {key: x for key, x in UNITS["marine"].items() if key != "quota_share"}


def _timed(job: Callable[[], object]) -> tuple:
    """What a job returns, and its seconds on the clock and on the processors."""
    start = np.array([time.perf_counter(), time.process_time()])
    found = job()
    return found, (np.array([time.perf_counter(), time.process_time()]) - start).tolist()


def grown(units: dict, factor: float) -> dict:
    return {
        name: unit | {key: factor * unit[key] for key in ("claims", "mean") if key in unit}
        for name, unit in units.items()
    }


def edited(units: dict, factor: float) -> dict:
    units = copy.deepcopy(units)
    next(unit for unit in units.values() if "tower" in unit)["tower"][-1]["limit"] *= factor
    return units


def many(count: int) -> tuple[dict, np.ndarray]:
    """Units of which half have towers, in blocks of five that are more alike than the rest."""
    kinds = [UNITS[name] for name in ("motor", "cyber", "property", "cyber")]
    units = {
        f"unit_{k}": kinds[k % 4] | {"claims": kinds[k % 4]["claims"] * (0.5 + k / count)}
        for k in range(count)
    }
    blocks = np.arange(count) // 5
    return units, 0.2 + 0.3 * (blocks[:, None] == blocks) + 0.5 * np.eye(count)


def _setting(job: str) -> tuple[dict, object, float, Callable]:
    """The units, the copula, the tolerance, and the simulation's scores."""
    if job == "Gumbel":
        return THREE, rk.GumbelCopula(_THETA), 1e-3, lambda r, n: gumbel_scores(r, _THETA, 3, n)
    units, matrix, rtol = UNITS, MATRIX, _RTOL
    if job == "Gaussian":
        units, matrix, rtol = THREE, _CORRELATION + (1 - _CORRELATION) * np.eye(3), 1e-3
    elif job.isdigit():
        (units, matrix), rtol = many(int(job)), 1e-2
    copula = rk.GaussianCopula(correlation=_CORRELATION if job == "Gaussian" else matrix)
    return units, copula, rtol, lambda r, n: elliptical_scores(r, matrix, np.inf, n)


def _warm(job: Callable[[dict], object], units: dict, change: Callable, calls: int) -> list:
    changes = (change(units, 1 + 0.003 * (1 + k)) for k in range(calls))
    return np.median([_timed(lambda x=x: job(x))[1] for x in changes], axis=0).tolist()


def capital_job(job: str, years: int) -> dict:
    units, copula, rtol, scores = _setting(job)

    def valued(own: dict) -> rk.Allocation:
        capital = rk.allocate(cover(own, copula).net, rk.TVaR(LEVEL), rtol=rtol)
        capital.total.block_until_ready()
        return capital

    capital, cold = _timed(lambda: valued(units))
    found = {"cold": cold, "edit": _warm(valued, units, edited, _WARM_CALLS)}
    found |= {"warm": _warm(valued, units, grown, _WARM_CALLS), "memory": peak_gigabytes()}
    random, figures = np.random.default_rng(0), np.append(capital.total, capital.by_line)
    (plain, noise), spent = _timed(lambda: simulated_tvar(units, scores(random, years), random))
    times_as_many = (STANDARD_ERRORS * (noise / plain).max() / float(capital.error)) ** 2
    return found | {
        "simulation": [times_as_many * seconds for seconds in spent],
        "error": float(capital.error),
        "ok": bool(capital.ok),
        "figures": figures.tolist(),
        "apart": float(np.abs((figures - plain) / noise).max()),
    }


def sensitivity_job() -> dict:
    def slopes(units: dict) -> rk.Sensitivities:
        found = rk.sensitivities(cover(units).net, rk.TVaR(LEVEL), rtol=_RTOL, by_line=False)
        np.asarray(found.elasticity)
        return found

    found, cold = _timed(lambda: slopes(UNITS))
    pairs = list(zip(found.parameters, np.asarray(found.elasticity), strict=True))

    def summed(*words: str) -> float:
        return float(sum(x for label, x in pairs if all(word in label for word in words)))

    ours = summed("motor", "count.rate"), summed("catastrophe", "count.rate"), summed("correlation")
    gaps = np.subtract(ours, [value for value, _ in INSURER["tvar_elasticities"].values()])
    return {
        "cold": cold,
        "warm": _warm(slopes, UNITS, grown, 1),
        "parameters": len(pairs),
        "gap": float(np.abs(gaps).max()),
        "ok": bool(found.ok),
        "memory": peak_gigabytes(),
    }


def _seconds(found: dict, key: str) -> str:
    return "{:,.1f} ({:,.1f})".format(*found[key]) if key in found else ""


def _accuracy(job: str, found: dict) -> str:
    verdict = "ok" if found["ok"] else "NOT ok"
    if job == "sensitivities":
        return (
            f"{verdict}; {found['parameters']} parameters; elasticities within {found['gap']:.1e}"
        )
    text = f"{verdict}; error {found['error']:.1e}; "
    if job != "company":
        return text + f"within {found['apart']:.1f} standard errors of the simulation"
    gaps = np.abs(found["figures"] / WANTED - 1)
    return text + f"total within {gaps[0]:.1e}, parts within {gaps[1:].max():.1e}"


def main(jobs: list[str], years: int) -> None:
    titles = {"company": "The company's net TVaR", "sensitivities": "All its sensitivities"}
    titles |= {kind: f"Three lines, one {kind} factor" for kind in ("Gumbel", "Gaussian")}
    rows = []
    for job in jobs or [*titles, "12", "25", "50"]:
        found = json.loads(in_new_process(__file__, job, "--years", years, "--alone"))
        ratio = f"{found['simulation'][0] / found['warm'][0]:,.0f}" if "simulation" in found else ""
        times = (_seconds(found, key) for key in ("cold", "warm", "edit", "simulation"))
        title, memory = titles.get(job, f"{job} units"), f"{found['memory']:.2f}"
        rows.append([title, *times, ratio, memory, _accuracy(job, found)])
    header = ["job", "nothing cached", "warm", "one treaty edited", "NumPy at equal error"]
    header += ["NumPy / warm", "peak GB", "accuracy"]
    print_table("Seconds, and CPU seconds in brackets", header, rows)
    print(f"\nNumPy's time is that of {years:,} years, scaled by the square of the errors' ratio.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs = "company, sensitivities, Gumbel, Gaussian, or a number of units; all by default"
    parser.add_argument("jobs", nargs="*", help=jobs)
    parser.add_argument("--years", type=int, default=200_000, help="of the simulation")
    parser.add_argument("--alone", action="store_true", help="one job, in this process, as JSON")
    options = parser.parse_args()
    rk.enable_x64()
    if not options.alone:
        main(options.jobs, options.years)
    elif options.jobs == ["sensitivities"]:
        print(json.dumps(sensitivity_job()))
    else:
        print(json.dumps(capital_job(options.jobs[0], options.years)))
