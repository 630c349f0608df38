"""A trace is reused only while everything that a user's code reads is the same."""

import functools
import os
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrisk as rk
from jaxrisk.dependence.recorded import record
from jaxrisk.runtime.keys import origin_of
from jaxrisk.runtime.program import program
from jaxrisk.runtime.user_code import digest_of

pytestmark = pytest.mark.newest

COUNT = """
class Loaded(rk.Count):
    rate: jax.Array = rk.parameter("nonnegative")
    def _log_pgf(self, u):
        return ({load}) * self.rate * u
"""
# What makes the load 1, how the class reads it, and what makes it 3.
SETTLED = {
    "global": ("LOAD = 1", "LOAD", "LOAD = 3"),
    "helper": ("def f(): return 1", "f()", "def f(): return 3"),
    "helper's global": ("LOAD = 1\ndef f(): return LOAD", "f()", "LOAD = 3"),
    "default": ("def f(x=1): return x", "f()", "f.__defaults__ = (3,)"),
    "closure": ("f = (lambda x: lambda: x)(1)", "f()", "f.__closure__[0].cell_contents = 3"),
    "dict": ("d = {'a': [1]}", "d['a'][0]", "d['a'][0] = 3"),
    "array": ("a = np.ones(3)", "a[1]", "a[1] = 3"),
    "jax array": ("a = jnp.ones(3)", "a[1]", "a = 3 * a"),
    "frame": ("t = pd.DataFrame({'a': [1.0]})", "t.a[0]", "t.loc[0, 'a'] = 3"),
    "object": ("o = types.SimpleNamespace(x=1)", "o.x", "o.x = 3"),
    "class attribute": ("", "getattr(self, 'x', 1)", "Loaded.x = 3"),
    "method": ("", "1", "Loaded._log_pgf = lambda self, u: 3 * self.rate * u"),
    "module": ("m = types.ModuleType('m'); m.os = os; m.x = 1", "m.x", "m.x = 3"),
    "by name": ("m = types.ModuleType('m'); m.x = 1", "getattr(m, 'x')", "m.x = 3"),
    "partial": ("f = functools.partial(abs, 1)", "f()", "f = functools.partial(abs, 3)"),
    "library function": ("f = jnp.cos", "f(0.0)", "f = lambda x: 3 * jnp.cos(x)"),
}
DOUBTFUL = {
    "environment": ("os.environ['LOAD'] = '1'", "int(os.getenv('LOAD'))", "os.environ['LOAD']='3'"),
    "path": ("path.write_text('1')", "int(path.read_text())", "path.write_text('3')"),
    "file": ("p = str(path); path.write_text('1')", "np.loadtxt(p)", "path.write_text('3')"),
    "globals": ("LOAD = 1", "globals()['LOAD']", "LOAD = 3"),
}


def defined(source, **more):
    names = {"rk": rk, "jax": jax, "jnp": jnp, "np": np, "pd": pd, "os": os, "types": types}
    exec(source, names := names | {"functools": functools} | more)
    return names


def mean(count):
    return rk.allocate(rk.Compound(count, rk.Exponential(1)), rk.Mean()).total


inner = program(lambda count: count._log_pgf(1.0))
outer = program(lambda count: inner(count))


@pytest.mark.parametrize("name", SETTLED | DOUBTFUL)
def test_a_change_is_seen(name, tmp_path, monkeypatch):
    monkeypatch.setenv("LOAD", "")
    before, load, change = (SETTLED | DOUBTFUL)[name]
    names = defined(before + COUNT.format(load=load), path=tmp_path / "load")
    count = names["Loaded"](2)
    assert outer(count) == 2
    first, second = (digest_of([type(count)]) for _ in range(2))
    assert first == second and (first is None) == (name in DOUBTFUL)
    exec(change, names)
    assert outer(count) == jax.jit(lambda count: outer(count))(count) == 6
    assert jax.grad(outer)(count).rate == 3


def test_valuations_follow_a_global():
    names = defined(COUNT.format(load="LOAD"), LOAD=1)
    count = names["Loaded"](2)
    for load in (1, 1, 1, 1, 1, 3):
        names["LOAD"] = load
        assert mean(count) == pytest.approx(2 * load)


@pytest.mark.slow
def test_loops_batches_and_measures_follow_a_global():
    names = defined(COUNT.format(load="LOAD") + "g = lambda s: s ** (1 / LOAD)", LOAD=1)
    measure = rk.Distortion(names["g"])

    def line(s):
        return rk.Compound(names["Loaded"](s["rate"]), rk.Gamma(0.5, scale=1))

    for load in (1, 3):
        names["LOAD"], tvar = load, rk.TVaR(0.9)
        assert rk.allocate(rk.Exponential(1), measure).total == pytest.approx(load, rel=1e-5)
        wanted = rk.allocate(rk.Compound(rk.Poisson(2 * load), rk.Gamma(0.5, scale=1)), tvar).total
        found = [rk.allocate(line({"rate": 2}), tvar).total for _ in range(13)]
        found += list(rk.value_batch(line, {"rate": [2.0]}, tvar).total)
        np.testing.assert_allclose(found, wanted, rtol=2e-6)


def test_a_class_made_by_exec_is_never_kept_on_disk():
    count = defined(COUNT.format(load=1))["Loaded"](2)
    assert type(count).__module__ == "builtins"
    assert origin_of(jax.tree.structure(count)).name is None
    assert origin_of(jax.tree.structure(rk.Poisson(2))).name


def test_a_loop_variable_named_like_a_field_changes_nothing():
    names = defined(COUNT.format(load="jnp.exp(jax.nn.relu(0.0))"), rate=1)
    before = digest_of([names["Loaded"]])
    names["rate"] = 2
    assert digest_of([names["Loaded"]]) == before is not None


def test_an_edited_derivative_rule_is_seen():
    names = defined("f = jax.custom_jvp(lambda x: x)" + COUNT.format(load="f(self.rate) / 2"))
    apply = program(lambda function, x: function(x))
    for slope in (1.0, 5.0):
        names["f"].defjvp(lambda xs, dxs, slope=slope: (xs[0], slope * dxs[0]))
        assert jax.grad(outer)(names["Loaded"](2)).rate == 1 + slope
        assert jax.grad(functools.partial(apply, record(names["f"], 1.0)))(1.0) == slope


def test_threads_get_their_own_answers():
    kinds = [defined(COUNT.format(load=load))["Loaded"] for load in (1, 2)] + [rk.Poisson]
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda i: float(mean(kinds[i % 3](1.0 + i))), range(24)))
    finally:
        sys.setswitchinterval(before)
    assert found == pytest.approx([(1 + i) * (1, 2, 1)[i % 3] for i in range(24)])
