"""Published results on fixed lattices."""

import numpy as np
import pytest
from books import close

import jaxrisk as rk


def test_shevchenko_2010():
    model = rk.Compound(rk.Poisson(100), rk.Lognormal(0, 2))
    rounded = rk.aggregate(model, lattice=rk.Lattice(8192, step=1, scheme="rounding"))
    close(rounded.cdf([5848, 5849]), [0.998999773, 0.999000217], 1e-9)
    assert rounded.quantile([0.999, 0.999])[0] == 5849
    with pytest.warns(rk.AccuracyWarning, match="too coarse"):
        lower = rk.allocate(model, rk.VaR(0.999), lattice=rk.Lattice(8192, step=1, scheme="lower"))
    assert lower.total == 5812 and not lower.ok
    close(lower.error, 1 - 5812 / 5853.0601, 1e-3)


def test_gruebel_and_hermesmeier_1999():
    model = rk.Compound(rk.Poisson(20), rk.InverseGamma(0.5, 0.5))
    law = rk.aggregate(model, lattice=rk.Lattice(1024, step=1, scheme="rounding"))
    close(law.pmf([1, 10, 100, 1000]), [2.462e-7, 3.432e-5, 1.156e-3, 2.012e-4], 4e-4)


@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
def test_the_actuar_vignette():
    model = rk.Compound(rk.Poisson(10), rk.Gamma(2, scale=1))
    lattice, levels = rk.Lattice(256, step=0.5, scheme="mean-preserving"), [0.9, 0.95, 0.99]

    def totals(measure):
        return rk.allocate(model, measure(levels), lattice=lattice).total

    np.testing.assert_array_equal(totals(rk.VaR), [30.5, 34, 41])
    close(totals(rk.CTE), [35.42, 38.55, 45.01], 0, 0.005)
    close(totals(rk.TVaR), [35.047, 38.175, 44.662], 0, 0.0005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrisk.AccuracyWarning")
@pytest.mark.parametrize("scheme", ["lower", "upper", "rounding", "mean-preserving"])
def test_each_scheme_agrees_with_panjers_recursion(scheme):
    step, points = 0.5, np.arange(400)
    shift = {"lower": 1, "upper": 0, "rounding": 0.5}.get(scheme)
    if shift is None:
        limited = 2 * -np.expm1(-np.arange(401) * step / 2)
        cdf = 1 - np.diff(limited) / step
    else:
        cdf = -np.expm1(-(points + shift) * step / 2)
    claim, wanted = np.diff(cdf, prepend=0), np.zeros(len(points))
    wanted[0] = np.exp(3 * (claim[0] - 1))
    for k in points[1:]:
        wanted[k] = 3 / k * (points[1 : k + 1] * claim[1 : k + 1]) @ wanted[k - 1 :: -1][:k]
    model = rk.Compound(rk.Poisson(3), rk.Exponential(2))
    lattice = rk.Lattice(128, step=step, scheme=scheme)
    close(rk.aggregate(model, lattice=lattice).pmf(points[:60] * step), wanted[:60], 1e-7)
    beyond = (points * step - 10).clip(0) @ wanted / wanted[21:].sum()
    close(rk.allocate(model, rk.CTE(threshold=10), lattice=lattice).total, 10 + beyond)
