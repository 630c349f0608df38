"""One model and one table for the tests of batches, so that they share compiled code."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxrisk as rk

RTOL = 1e-4


def build(s):
    def line(claims, mu):
        claim = rk.Layer(rk.Lognormal(mu, s["sigma"]), limit=s["limit"])
        return rk.Compound(rk.Poisson(claims), claim)

    return rk.Portfolio({"main": line(s["claims"], s["mu"]), "other": line(s["others"], 0.5)})


def table(rows=100):
    """Scenarios that the first pass settles, whose amounts differ by a factor of a thousand."""
    rng = np.random.default_rng(7)
    mu = rng.uniform(-2, 5, rows)
    return {
        "claims": rng.uniform(20, 60, rows),
        "mu": mu,
        "sigma": rng.uniform(0.5, 1, rows),
        "limit": 20 * np.exp(mu) + 20,
        "others": rng.uniform(20, 40, rows),
    }


def with_a_bad_row():
    scenarios = table()
    scenarios["sigma"][17] = -0.5
    return scenarios


def run(scenarios, build=build, level=0.995, **options):
    return rk.value_batch(build, scenarios, rk.TVaR(level), **{"rtol": RTOL} | options)


def assert_same(ours, theirs):
    for field in ("total", "by_line"):
        np.testing.assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-10)
    np.testing.assert_allclose(ours.error, theirs.error, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(ours.ok, theirs.ok)
    assert (ours.names, ours.notes) == (theirs.names, theirs.notes)


def in_a_process(code, **environment):
    start = "import jaxrisk as rk; rk.enable_x64(); from batch_cases import *\n"
    return subprocess.run(
        [sys.executable, "-c", start + code],
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
