"""What is traced and what is compiled, when; what is forgotten; and what a long wait says."""

import json
import os
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk.runtime import routine, tiers, waiting

pytestmark = pytest.mark.newest

EDITS = """
import json, jax, jaxrisk as rk
from jaxrisk.runtime import routine
rk.enable_x64()
compiled, steps, translate = [], [], routine.translate
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: compiled.append("backend_compile" in name)
)
def counted(closed):
    steps.append((listing := translate(closed)).length)
    return listing
routine.translate = counted
def line(claims, limit):
    return rk.Compound(rk.Poisson(claims), rk.Layer(rk.Lognormal.from_mean(5e3, 1), limit=limit))
fire, tvar = rk.Compound(rk.Poisson(30), rk.Gamma(0.7, scale=6e4)), rk.TVaR(0.995)
book, found = rk.Portfolio([line(400, 1e5), fire]), {}
for name, edit in {
    "first": lambda: rk.allocate(book, tvar),
    "other numbers": lambda: rk.allocate(rk.Portfolio([line(300, 2e5), fire]), rk.TVaR(0.99)),
    "other measure": lambda: rk.allocate(book, rk.VaR(0.995)),
    "distortion": lambda: rk.allocate(book, rk.Wang(0.3)),
    "other rule": lambda: rk.allocate(book, tvar, rk.Covariance()),
    "one more line": lambda: rk.allocate(rk.Portfolio([*book.lines, line(50, 3e5)]), tvar),
    "atoms": lambda: rk.allocate(line(10, 2e4), tvar),
    "sensitivities": lambda: rk.sensitivities(book, tvar),
}.items():
    compiled.clear(), steps.clear()
    assert repr(edit()).endswith(": ok.")
    found[name] = sum(compiled), len(steps), sum(steps)
print(json.dumps(found))
"""
# The programs that each edit may trace, and their steps in all. JAX 0.12 takes the most.
BUDGETS = {
    "first": (9, 5000),
    "other numbers": (0, 0),
    "other measure": (2, 400),
    "distortion": (14, 6000),
    "other rule": (10, 2100),
    "one more line": (8, 5200),
    "atoms": (9, 5500),
    # Their error takes a second lattice, and this book's derivatives then need a third.
    "sensitivities": (33, 25500),
}


def test_edits_compile_nothing_and_trace_little():
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAXRISK_COMPILE": "auto"}
    command = [sys.executable, "-c", EDITS]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    for name, (compiled, programs, steps) in json.loads(done.stdout).items():
        assert compiled == 0, name
        assert programs <= BUDGETS[name][0] and steps <= BUDGETS[name][1], (name, programs, steps)


def sines(count, size=150_000):
    def function(x):
        for _ in range(count):
            x = jnp.sin(x)
        return x

    return routine.Routine(function, [((size,), np.dtype(float))], None), np.ones(size)


@pytest.mark.parametrize(("policy", "after"), [("auto", tiers.CALLS_IN_A_LOOP), ("always", 1)])
def test_a_repeated_call_is_compiled(policy, after):
    own, x = sines(2)
    with tiers.compiling(policy):
        for _ in range(after):
            assert own.compiled is None
            np.testing.assert_allclose(own(x)[0], np.sin(np.sin(1)), rtol=1e-15)
    assert own.compiled is not None


def calls_before_compiling(count, size, call=lambda own, x: own(x)):
    own, x = sines(count, size)
    with tiers.compiling("auto"):
        return next(n for n in range(1, 10**4) if call(own, x) and own.compiled is not None)


def test_the_clock_has_no_say(monkeypatch):
    usual = calls_before_compiling(2, 150_000)
    ticks = iter(range(0, 10**9, 1000))
    for clock in ("monotonic", "thread_time", "perf_counter", "process_time"):
        monkeypatch.setattr(time, clock, lambda: next(ticks))
    assert calls_before_compiling(2, 150_000) == usual == tiers.CALLS_IN_A_LOOP


def test_a_loop_under_grad_is_compiled_only_once_that_has_paid():
    def under_grad(own, x):
        return jax.grad(tiers.task("valuing")(lambda y: y * own(x)[0][0]))(1.0)

    own, _ = sines(2, 1_500_000)
    paid = own.compile_work / own.outline.listing.work
    assert calls_before_compiling(2, 1_500_000, under_grad) == np.ceil(paid) + 1 > 30


def test_a_bad_policy_is_named(monkeypatch):
    monkeypatch.setenv("JAXRISK_COMPILE", "sometimes")
    with pytest.raises(ValueError, match="JAXRISK_COMPILE must be auto, always or never"):
        tiers.policy()


def test_compiled_code_is_bounded_and_made_again(monkeypatch):
    monkeypatch.setattr(routine, "MOST_COMPILED_STEPS", 450)
    routines = [sines(count, 3) for count in range(1, 9)]
    with tiers.compiling("always"):
        found = [own(x)[0] for own, x in routines]
        assert sum(own.compiled is not None for own, _ in routines) <= 4
        assert routines[0][0].compiled is None and routines[-1][0].compiled is not None
        np.testing.assert_array_equal(routines[0][0](routines[0][1])[0], found[0])


@pytest.mark.parametrize("watched", [True, False])
def test_a_long_wait_says_what_it_is_for(monkeypatch, capsys, watched):
    monkeypatch.setattr(waiting, "PATIENCE", 0.01)
    monkeypatch.setattr(waiting, "is_watched", lambda: watched)

    @tiers.task("valuing")
    def slow():
        waiting.doing("compiling")
        time.sleep(0.5)

    slow()
    said = capsys.readouterr()
    assert ("jaxrisk: valuing: compiling" in said.err) == watched and not said.out
