"""The result of a cover on another's net has the premiums of both."""

import jax
import numpy as np
import pytest
from books import close
from programmes import assert_tail_means, cost, in_layer, layer, net_years

import jaxrisk as rk

LINE = rk.Compound(rk.Poisson(3), rk.Lognormal(2.5, 1))
FIXED, SHARE = rk.Treaty(attachment=50, limit=100, premium=12), rk.Treaty(share=0.3, premium=20)
YEARS = 400_000


def mean(model):
    return rk.allocate(model, rk.Mean()).total


def test_a_fixed_premium_that_inures():
    first = rk.Reinsured(LINE, FIXED)
    cover = rk.Reinsured(first.net, SHARE)
    wanted = 0.7 * (LINE.severity.mean() - rk.Layer(LINE.severity, attachment=50, limit=100).mean())
    close(mean(cover.result), 3 * wanted + 32)
    close(mean(jax.tree.map(lambda x: x, cover).result), 3 * wanted + 32)
    close(mean(rk.Reinsured(cover.net, rk.Treaty(share=0, premium=5)).result), 3 * wanted + 37)


def test_a_premium_that_inures_in_one_member_of_a_book():
    book = rk.Portfolio({"a": rk.Reinsured(LINE, FIXED).net, "b": rk.Exponential(10)})
    cover = rk.Reinsured(book, SHARE)
    found = rk.allocate(cover.result, rk.Mean())
    close(found.by_line, [0.7 * mean(book["a"]) + 12, 7, 20])


@pytest.mark.slow
@pytest.mark.parametrize("swing", [False, True])
def test_a_premium_that_varies_is_drawn_with_the_net(swing):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(YEARS), rng.poisson(3, YEARS))
    claims = rng.lognormal(2.5, 1, len(year))
    if swing:
        first = rk.Treaty(attachment=40, limit=60, premium=2, swing_factor=1.2, maximum_premium=50)
        second = rk.Treaty(attachment=20, limit=15, premium=20)
        net = net_years([second], year, claims - in_layer(first, claims), YEARS)
    else:
        first, second = layer(20, 30, premium=12), SHARE
        net = 0.7 * net_years([first], year, claims, YEARS)
    years = net + 20 + cost(first, np.bincount(year, in_layer(first, claims), YEARS))[:, None]
    result = rk.Reinsured(rk.Reinsured(LINE, first).net, second).result
    assert_tail_means(rk.allocate(result, rk.TVaR(0.98)), years, 0.98)
    close(mean(result), years.mean(), 5e-3)
    close(result.sample(jax.random.key(0), 100_000).mean(), years.mean(), 1e-2)


def test_a_varying_premium_whose_net_has_been_joined_to_others_is_refused():
    nets = [rk.Reinsured(LINE, layer(20, 30, premium=12)).net, rk.Exponential(1)]
    book = rk.CopulaPortfolio(rk.ClaytonCopula(1), nets)
    with pytest.raises(ValueError, match="premium that varies"):
        _ = rk.Reinsured(book, SHARE).result
