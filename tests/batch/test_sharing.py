"""Scenarios that share their claim sizes' transforms, and batches too small to compile for."""

import jax
import numpy as np
import pytest
from scipy import stats
from trust_cases.laws import GammaMixture

import jaxrisk as rk
from jaxrisk.batch.valuer import Valuer
from jaxrisk.runtime.tiers import compiling

SHAPES, COUNTS = np.array([1.5, 0.7, 2.2]), np.arange(90)


def build(s):
    """One line is fixed, one has a count that varies, and one a claim size that does."""
    fixed, loaded = (rk.Gamma(shape, scale=1.0) for shape in SHAPES[:2])
    lines = [(2.0, fixed), (s["claims"], loaded), (0.5, rk.Gamma(s["shape"], scale=1.0))]
    return rk.Portfolio([rk.Compound(rk.Poisson(rate), claim) for rate, claim in lines])


def exact_parts(claims, shape, level=0.99):
    counts = np.stack(np.meshgrid(COUNTS[:25], COUNTS, COUNTS[:15])).reshape(3, -1).T
    weights = stats.poisson.pmf(counts, [2, claims, 0.5]).prod(axis=1)
    law = GammaMixture(weights, counts * [*SHAPES[:2], shape], 1.0)
    return law.means_above(law.quantile(level)) / (1 - level)


def scenarios(rows=40):
    random = np.random.default_rng(3)
    return {"claims": random.uniform(0.1, 30, rows), "shape": random.uniform(1, 4, rows)}


@pytest.fixture
def unshared(monkeypatch):
    """The rows that needed a lattice of their own."""
    seen, blocks = [], Valuer._blocks

    def spy(self, rows, due, *more):
        seen.extend(due.tolist())
        return blocks(self, rows, due, *more)

    monkeypatch.setattr(Valuer, "_blocks", spy)
    return seen


@pytest.mark.parametrize("policy", ["never", pytest.param("always", marks=pytest.mark.slow)])
def test_shared_lattices_are_right_whoever_shares_them(unshared, policy):
    table = scenarios()
    table["claims"][5] = -1
    with compiling(policy):
        result = rk.value_batch(build, table, rk.TVaR(0.99), rtol=1e-4)
        assert not unshared and np.flatnonzero(~result.ok).tolist() == [5]
        few = rk.value_batch(
            build, {k: x[::-7] for k, x in table.items()}, rk.TVaR(0.99), rtol=1e-4
        )
    for row in range(0, 40, 8):
        wanted = exact_parts(table["claims"][row], table["shape"][row])
        np.testing.assert_allclose(result.by_line[row], wanted, rtol=1e-4)
    np.testing.assert_allclose(few.by_line, result.by_line[::-7], rtol=1e-10)


def test_gradients_on_a_shared_lattice(unshared):
    table, step = scenarios(3), 1e-4
    result = rk.value_batch(build, table, rk.TVaR(0.99), rtol=1e-4, gradients=True)
    claims, shape = table["claims"][1], table["shape"][1]
    for name, (more, larger) in {"claims": (step, 0), "shape": (0, step)}.items():
        up, down = (exact_parts(claims + way * more, shape + way * larger) for way in (1, -1))
        rise = up - down
        assert result.gradients[name][1] == pytest.approx(rise.sum() / (2 * step), rel=1e-3)
    assert not unshared


def test_a_small_batch_compiles_nothing(caplog):
    def line(s):
        return rk.Gamma(s["shape of its own"], scale=1.0)

    with jax.log_compiles():
        result = rk.value_batch(line, {"shape of its own": [2.5, 5.5]}, rk.VaR(0.995))
    np.testing.assert_allclose(result.total, stats.gamma([2.5, 5.5]).ppf(0.995), rtol=1e-6)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
