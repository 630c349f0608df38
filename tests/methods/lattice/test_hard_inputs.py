"""Inputs on which lattice methods are known to fail, with their right answers."""

import numpy as np
import pytest
from books import close, equally_likely
from scipy import stats

import jaxrisk as rk


def check(model, measure, wanted, rtol=1e-6):
    capital = rk.allocate(model, measure)
    assert capital.ok
    close(capital.total, wanted, rtol)
    close(capital.by_line.sum(), wanted, rtol)


@pytest.mark.parametrize(
    ("rate", "var", "tvar"),
    [
        (0.1, 105.36281, 275.53964),
        (10, 1779.1585, 3242.5750),
        (100, 5853.0601, 9470.7069),
        (1000, 21149.396, 29421.521),
    ],
)
def test_heavy_tail(rate, var, tvar):
    model = rk.Compound(rk.Poisson(rate), rk.Lognormal(0, 2))
    check(model, rk.VaR(0.999), var)
    check(model, rk.TVaR(0.999), tvar)


@pytest.mark.parametrize(
    ("rate", "level", "var", "tvar"),
    [
        (1000, 0.995, 1117.997865, 1133.040589),
        (1e6, 0.995, 1003645.590, 1004093.557),
        (5, 1 - 1e-9, 41.135468, 42.606558),
    ],
)
def test_huge_counts_and_far_tails(rate, level, var, tvar):
    model = rk.Compound(rk.Poisson(rate), rk.Exponential(1))
    check(model, rk.VaR(level), var)
    check(model, rk.TVaR(level), tvar)


@pytest.mark.slow
def test_a_huge_count_of_fixed_claims_is_exact():
    check(rk.Compound(rk.Poisson(1e8), rk.Constant(1)), rk.VaR(0.995), 100025759, 0)


def test_atoms_at_a_policy_limit():
    claim = rk.Layer(rk.Lognormal(13.5, 1.2), limit=2e6)
    rare, common = (rk.Compound(rk.Poisson(rate), claim) for rate in (0.1, 2))
    check(rare, rk.VaR(0.995), 2e6, 0)
    check(rare, rk.TVaR(0.995), 2348680.30)
    check(common, rk.VaR(0.995), 7547359.8)
    check(common, rk.TVaR(0.995), 8493938.36)


def test_a_var_just_beside_a_policy_limit():
    claim = rk.Layer(rk.Lognormal(13.5, 1.2), limit=2e6)
    model = rk.Compound(rk.Poisson(1e-7), claim)
    for amount in (1.9999e6, 1.99e6):
        tail = 1e-7 * stats.norm.sf((np.log(amount) - 13.5) / 1.2)
        check(model, rk.VaR(1 - tail), amount)


def test_the_var_on_the_atom_at_zero():
    model = rk.Compound(rk.Poisson(0.003), rk.Gamma(2, scale=1000))
    check(model, rk.VaR(0.995), 0)
    check(model, rk.TVaR(0.995), 1200)


@pytest.mark.parametrize(
    ("values", "measure", "wanted"),
    [
        (range(5), rk.VaR(0.75), 3),
        (range(5), rk.TVaR(0.75), 3.8),
        (range(5), rk.CTE(0.75), 4),
        (range(1, 7), rk.VaR(1 / 6), 1),
        (range(1, 7), rk.VaR(5 / 6), 5),
        (range(1, 7), rk.CTE(0.9), 6),
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6], rk.VaR(1 / 6), 0.1),
        ([0, 1, 1, 1, 2, 3, 4, 8, 12, 25], rk.VaR(0.85), 12),
        ([0, 1, 1, 1, 2, 3, 4, 8, 12, 25], rk.TVaR(0.85), 62 / 3),
        ([1, np.pi, 1e6], rk.VaR(0.5), np.pi),
        ([0], rk.TVaR(0.9), 0),
        ([7], rk.TVaR(0.9), 7),
    ],
)
def test_jumps_and_ties(values, measure, wanted):
    check(equally_likely(*values), measure, wanted, 1e-11)


@pytest.mark.parametrize("level", [0.5, 0.6])
def test_a_level_inside_a_modified_zero(level):
    check(rk.ZeroModified(rk.Poisson(2), 0.6), rk.VaR(level), 0)


def test_barely_finite_and_infinite_means():
    check(rk.Pareto(1.1, 1000), rk.VaR(0.995), 122550.768)
    check(rk.Pareto(1.1, 1000), rk.TVaR(0.995), 1358058.45)
    check(rk.Pareto(1.1, 1000), rk.TailVariance(0.995), np.inf)
    check(rk.Pareto(0.9, 1000), rk.VaR(0.995), 359329.646)
    check(rk.Pareto(0.9, 1000), rk.TVaR(0.995), np.inf)


def test_a_compound_with_no_mean():
    levy = rk.InverseGamma(0.5, 0.5)
    check(rk.Compound(rk.Poisson(20), levy), rk.VaR(0.99), 2546325.42)


def test_a_lattice_forced_too_short_gives_no_number():
    model = rk.Compound(rk.Poisson(128), rk.Constant(1))
    with pytest.warns(rk.AccuracyWarning, match="outside the lattice"):
        capital = rk.allocate(model, rk.VaR(0.995), lattice=rk.Lattice(32, step=1))
    assert not capital.ok and np.isnan(capital.total)


def test_per_loss_and_per_payment():
    claim = equally_likely(0, 1, 2, 3)
    check(rk.Layer(claim), rk.Mean(), 1.5)
    check(rk.Layer(claim, per_payment=True), rk.Mean(), 2)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: rk.TVaR(99.5), r"level.*99\.5.*0\.995"),
        (lambda: rk.Share(rk.Exponential(1), 50), r"share.*50.*0\.5"),
        (lambda: rk.Fixed(2.5), r"2\.5.*Poisson"),
        (lambda: rk.Discrete([1, 2], [0.5, 0.4]), r"probs.*0\.9"),
        (lambda: rk.Poisson(-1), "rate.*-1"),
        (lambda: rk.Lognormal(0, np.nan), "sigma.*nan"),
        (lambda: rk.allocate({"a": rk.Exponential(1)}, rk.TVaR(0.9)), "Portfolio"),
        (lambda: rk.allocate(rk.Exponential(1), 0.995), "measure"),
        (lambda: rk.allocate(rk.Exponential(1), rk.VaR(0.9), rtol=0), "rtol"),
        (lambda: rk.Lattice(1 << 30), "2,097,152"),
        (lambda: rk.Lattice(512, scheme="rounding"), "needs a step"),
    ],
)
def test_slips_are_named(slip, message):
    with pytest.raises(ValueError, match=message):
        slip()


def pareto_claims():
    return rk.Compound(rk.Poisson(2.0), rk.Pareto(3.0, 10.0))


def test_the_far_tail_on_a_small_lattice():
    """So far out, the total is one large claim plus the mean of the others."""
    level = 1 - 1e-14
    claim = 10 * ((1 - level) / 2) ** (-1 / 3) - 10
    for measure, wanted in ((rk.VaR, claim + 10), (rk.TVaR, 1.5 * claim + 15)):
        capital = rk.allocate(pareto_claims(), measure(level), rtol=1e-5)
        assert capital.ok
        close(capital.total, wanted, 1e-5)


def test_a_distortion_of_a_heavy_tail_on_small_lattices():
    """Panjer's recursion up to `top`, and one large claim plus the mean of the others past it."""

    def by_recursion(step, top=4000):
        x = step * np.arange(top / step + 1)
        claim = -np.diff(np.diff(-5 * (1 + x / 10) ** -2) / step, prepend=1)
        pmf, weights = np.full(len(claim), np.exp(2 * (claim[0] - 1))), 2 * x[:-1] * claim
        for k in range(1, len(pmf)):
            pmf[k] = weights[k:0:-1] @ pmf[:k] / x[k]
        return step * np.sum((1 - np.cumsum(pmf)) ** 0.6) + 2000**0.6 * top**-0.8 / 0.8

    capital = rk.allocate(pareto_claims(), rk.ProportionalHazard(0.6), rtol=1e-5)
    assert capital.ok
    close(capital.total, (4 * by_recursion(0.2) - by_recursion(0.4)) / 3, 1e-5)
