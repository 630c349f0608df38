"""Lowering for CUDA needs no GPU. Nothing here runs on one."""

import re
from collections import Counter

import jax
import jax.numpy as jnp
import model_cases
import numpy as np
import pytest
from batch_cases import RTOL, build, table
from jax import export
from jax.sharding import AbstractMesh, AxisType

import jaxrisk as rk
from jaxrisk.batch.job import Job, record_build, value_row
from jaxrisk.batch.kernel import Pass, across, block_function
from jaxrisk.batch.packing import Packing, joined
from jaxrisk.methods.lattice.settings import Preset

# Markers for the compiler, operations that XLA has on every platform, and NVIDIA's libraries.
PORTABLE = re.compile(r"Sharding|xla\.sdy\..*|mhlo\.(topk|erf)|cu(solver|blas|sparse|_).*")
slow = pytest.mark.slow


def calls_off_the_gpu(function, *arguments, platform="cuda"):
    exported = export.export(jax.jit(function), platforms=[platform])(*arguments)
    assert exported.platforms == (platform,)
    calls = re.findall(r'custom_call @"?([\w.$]+)', exported.mlir_module())
    return {call for call in calls if not PORTABLE.fullmatch(call)}


def value_and_gradient(model, measure, rule, atoms=False):
    def total(model):
        lattice = Preset(512, atoms=atoms)
        capital = rk.allocate(model, measure, rule, rtol=RTOL, lattice=lattice)
        return capital.total, (capital.by_line, capital.ok)

    return jax.value_and_grad(total, has_aux=True, allow_int=True)(model)


def test_the_check_sees_a_cpu_call_and_a_callback():
    assert calls_off_the_gpu(jnp.linalg.cholesky, np.eye(3), platform="cpu")
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        calls_off_the_gpu(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3))


def batch_on_four_devices(gradients):
    rows = table(8)
    job = Job(record_build(build, rows), rk.TVaR(0.995), rk.Euler(), RTOL, gradients)
    on_block = block_function(Pass(value_row, 320), Packing.of(rows))
    function = across(AbstractMesh((4,), ("scenarios",), (AxisType.Auto,)), on_block)
    leaves, structure = jax.tree.flatten(job)
    return lambda x, y: function(structure.unflatten(x), np.zeros(0), y), leaves, joined(rows)


def test_a_batch_with_gradients_lowers_for_four_gpus():
    assert not calls_off_the_gpu(*batch_on_four_devices(gradients=True))


def test_what_would_slow_a_gpu_is_counted():
    """One loop is the pilot's search, and two of fixed length find the VaR within its cell.

    The pilot and the lattice each scatter knots, panels and atoms.
    """
    function, *arguments = batch_on_four_devices(gradients=False)
    text = export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    operations = Counter(re.findall(r"(?<!#)stablehlo\.(\w+)", text))
    assert (operations["while"], operations["scatter"], operations["sort"]) == (3, 6, 0)
    assert not any(operations[name] for name in ("case", "if", "send", "recv", "infeed", "outfeed"))
    assert "callback" not in text


def families():
    dependent, line = model_cases.dependent_lines(), rk.Compound(rk.Poisson(3), rk.Pareto(3, 1))
    sizes = [rk.Lognormal(0, 1), rk.Gamma(2, scale=1)]
    cover = rk.Reinsured(line, rk.Treaty(attachment=1, limit=2, reinstatements=0))
    return {
        "claim sizes": rk.Portfolio(model_cases.claim_sizes()),
        "counts": rk.Portfolio([rk.Compound(n, sizes[0]) for n in model_cases.counts().values()]),
        **dependent,
        **{f"{k} lines": rk.CopulaPortfolio(c, sizes) for k, c in model_cases.copulas().items()},
        "conditional": rk.Conditional(lambda theta: rk.Exponential(theta), sizes[1]),
        "joint pgf": rk.MultiCompound(rk.JointPGF(lambda z: z.prod() - 1, 2, log=True), sizes),
        "correlation matrix": rk.CopulaPortfolio(
            rk.GaussianCopula(correlation=0.7 * np.eye(3) + 0.3), rk.Exponential([1, 2, 3])
        ),
        "treaty": cover.ceded,
    }


QUICK = ("sarmanov",)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=slow) for name in families()]
)
def test_each_familys_value_and_gradient_lower(name):
    assert not calls_off_the_gpu(value_and_gradient, families()[name], rk.TVaR(0.99), rk.Euler())


@slow
@pytest.mark.parametrize(
    ("measure", "rule"),
    [
        (rk.VaR(0.9), rk.Haircut(0.9)),
        (rk.TailVariance(0.9), rk.Covariance()),
        (rk.Wang(0.5), rk.Euler()),
        (rk.Esscher(0.1), rk.Compositional()),
    ],
)
def test_each_route_lowers_with_atoms(measure, rule):
    model = rk.Compound(rk.Poisson([1, 2]), rk.Layer(rk.Exponential(1), limit=2))
    assert not calls_off_the_gpu(lambda *x: value_and_gradient(*x, True), model, measure, rule)
