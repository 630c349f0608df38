"""Percentile layers and prices with default, against sums, quadrature and published figures."""

import jax
import numpy as np
import pytest
from books import close
from scipy import integrate, stats

import jaxrisk as rk

# Mildenhall and Major's ten years, from CAS Monograph 15.
TEN = np.array(
    [
        [5, 7, 15, 15, 13, 5, 15, 26, 17, 16],
        [20, 33, 13, 7, 20, 27, 16, 19, 8, 20],
        [11, 0, 0, 0, 7, 8, 9, 10, 40, 64],
    ],
    float,
).T
LAYERS = rk.PercentileLayer()


def layers_by_sums(amounts, chances, capital):
    totals = amounts.sum(axis=1)
    ends = np.unique(np.minimum(np.append(totals, [0, capital]), capital))
    reach = (totals > ends[:-1, None]) * chances
    shares = reach @ (amounts / np.maximum(totals, 1e-300)[:, None])
    return np.diff(ends) @ (shares / reach.sum(axis=1, keepdims=True))


def price_by_sums(amounts, chances, g, assets, lifted):
    totals = amounts.sum(axis=1)
    _, group = np.unique(-(totals if lifted else np.minimum(totals, assets)), return_inverse=True)
    masses = np.bincount(group, chances)
    weights = np.diff(g(np.minimum(np.cumsum(masses), 1)), prepend=0) / masses
    return (chances * weights[group] * np.minimum(1, assets / np.maximum(totals, 1e-300))) @ amounts


def test_the_monographs_percentile_layers():
    capital = rk.allocate(rk.YearTable(TEN), rk.VaR(0.99), LAYERS)
    close(capital.by_line, [24.159, 29.756, 46.086], atol=5e-4)
    found = rk.allocate(rk.YearTable(TEN), rk.TVaR([0.3, 0.75]), LAYERS)
    close(found.by_line, [layers_by_sums(TEN, 0.1, total) for total in found.total], rtol=1e-12)


@pytest.mark.parametrize("lifted", [False, True])
def test_a_table_in_default(lifted):
    assets = [40, 50, 200]
    price = rk.LimitedAssets(rk.ProportionalHazard(0.6), assets, lifted=lifted)
    wanted = [price_by_sums(TEN, np.full(10, 0.1), lambda s: s**0.6, a, lifted) for a in assets]
    close(rk.allocate(rk.YearTable(TEN), price).by_line, wanted, rtol=1e-10)


def test_gradients_of_a_table():
    def first_part(scale):
        table = rk.YearTable(TEN * (1 + (scale - 1) * np.array([1, 0.5, 0.1])))
        return rk.allocate(table, rk.TVaR(0.75), LAYERS).by_line[0]

    difference = (first_part(1.1 + 1e-6) - first_part(1.1 - 1e-6)) / 2e-6
    close(jax.grad(first_part)(1.1), difference)


@pytest.mark.slow
def test_counts_on_a_lattice():
    model, counts = rk.Compound(rk.Poisson([4, 0.3]), rk.Constant([1, 7])), np.indices((40, 20))
    amounts = counts.reshape(2, -1).T * [1.0, 7.0]
    chances = (stats.poisson.pmf(counts[0], 4) * stats.poisson.pmf(counts[1], 0.3)).ravel()
    capital = rk.allocate(model, rk.VaR(0.99), LAYERS)
    close(capital.by_line, layers_by_sums(amounts, chances, round(float(capital.total))))
    price = rk.allocate(model, rk.LimitedAssets(rk.DualPower(3), 12))
    close(price.by_line, price_by_sums(amounts, chances, lambda s: 1 - (1 - s) ** 3, 12, False))


def exponential_pair(scale=3.0):
    return rk.Portfolio([rk.Exponential(scale), rk.Exponential(1.0)])


def first_line(s):
    """`E[X_1; S = s]` for the pair."""
    return np.exp(-s) * (np.exp(2 * s / 3) * (s / 2 - 0.75) + 0.75)


def survival(s):
    return (3 * np.exp(-s / 3) - np.exp(-s)) / 2


def share_beyond(x):
    return integrate.quad(lambda s: first_line(s) / s, x, 200, epsrel=1e-11)[0] / survival(x)


def test_continuous_layers():
    capital = rk.allocate(exponential_pair(), rk.VaR(0.995), LAYERS)
    close(capital.by_line[0], integrate.quad(share_beyond, 0, float(capital.total))[0])


def linear_price(assets):
    paid = integrate.quad(lambda s: first_line(s) * 0.5 * survival(s) ** -0.5, 0, assets)[0]
    return paid + assets * survival(assets) ** 0.5 * share_beyond(assets)


@pytest.mark.slow
def test_a_continuous_price_and_its_slope_in_the_assets():
    price = rk.LimitedAssets(rk.ProportionalHazard(0.5), 9.0)
    slopes = rk.sensitivities(exponential_pair(), price)
    close(slopes.by_line[0], linear_price(9.0))
    close(slopes.total, integrate.quad(lambda s: survival(s) ** 0.5, 0, 9)[0])
    place = slopes.parameters.index("measure.assets")
    close(slopes.derivative[place], survival(9) ** 0.5, rtol=1e-4)
    close(
        slopes.by_line_derivative[place, 0],
        (linear_price(9.001) - linear_price(8.999)) / 0.002,
        rtol=1e-4,
    )


def test_limited_assets_need_no_mean():
    paid = rk.allocate(rk.Pareto(0.8, 10), rk.LimitedAssets(rk.Mean(), 500), rtol=1e-4)
    close(paid.total, 50 * (51**0.2 - 1), rtol=1e-4)


def test_what_has_no_layers_says_so():
    with pytest.raises(ValueError, match="a distortion"):
        rk.LimitedAssets(rk.VaR(0.9), 10)
    with pytest.raises(ValueError, match="below zero"):
        rk.allocate(rk.YearTable(TEN - 8), rk.VaR(0.9), LAYERS)
    close(rk.allocate(rk.YearTable([[0, 0], [1, 2]]), rk.VaR(0.3), LAYERS).by_line, [0, 0])
