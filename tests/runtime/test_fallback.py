"""On an unknown JAX, or on any failure of its own, the runtime is plain `jax.jit`."""

import logging
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrisk.runtime import operations, routine, transformed
from jaxrisk.runtime.program import program

pytestmark = pytest.mark.newest


def broken(*_, **__):
    raise KeyError("a renamed parameter")


FAULTS = {
    "translating": lambda patch: patch.setitem(operations.ELEMENTWISE, "sin", broken),
    "running": lambda patch: patch.setitem(operations.ELEMENTWISE, "sin", lambda _: broken),
    "types": lambda patch: patch.setitem(operations.ELEMENTWISE, "sin", lambda _: np.signbit),
    "outline": lambda patch: patch.setattr(routine, "dependencies", broken),
    "derivative": lambda patch: patch.setattr(transformed, "_derivative", broken),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_changes_no_answer(fault, monkeypatch, caplog):
    FAULTS[fault](monkeypatch)
    function, x = program(lambda x: jnp.sin(x)), np.linspace(0, 1, 100)
    with caplog.at_level(logging.INFO, "jaxrisk"):
        np.testing.assert_allclose(function(x), np.sin(x), rtol=1e-14)
        np.testing.assert_allclose(jax.grad(lambda x: function(x).sum())(x), np.cos(x), rtol=1e-14)
    assert "so XLA will" in caplog.text


def test_a_fault_of_the_function_is_raised_each_time():
    function = program(broken)
    for _ in range(2):
        with pytest.raises(KeyError, match="renamed"):
            function(1.0)


UNKNOWN = """
import jax, equinox
jax.__version_info__ = (3, 0, 0)
import jaxrisk as rk
from jaxrisk.runtime import routine
rk.enable_x64()
used, routine.evaluate = [], lambda *_: used.append(1)
var = lambda scale: rk.allocate(rk.Gamma(2.5, scale=scale), rk.VaR(0.99)).total
batch = rk.value_batch(lambda s: rk.Gamma(2.5, scale=s["scale"]), {"scale": [1.0]}, rk.VaR(0.99))
print(var(1.0), jax.grad(var)(2.0), jax.jit(lambda: var(1.0))(), batch.total[0])
assert not used
"""


@pytest.mark.slow
def test_an_unknown_jax_gives_the_same_answers(tmp_path):
    environment = os.environ | {"JAXRISK_CACHE": str(tmp_path)}
    command = [sys.executable, "-c", UNKNOWN]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    wanted = [stats.gamma(2.5).ppf(0.99)] * 4
    assert list(map(float, done.stdout.split())) == pytest.approx(wanted, rel=1e-6)
    assert not list(tmp_path.iterdir())
