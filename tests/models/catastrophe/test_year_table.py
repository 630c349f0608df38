"""Simulated years, against published figures and sums over their rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from books import close
from scipy import optimize, stats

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
TOTALS = TEN.sum(axis=1)


def test_the_monographs_prices():
    table, price = rk.YearTable(TEN), 53.565
    wang = rk.calibrate(table, rk.Wang, price)
    close(wang.shift, 0.3427, atol=5e-5)
    close(rk.allocate(table, wang).by_line, [14.109, 18.637, 20.818], atol=5e-4)
    constant = rk.allocate(table, rk.ConstantCostOfCapital(0.15, 0.95))
    close(constant.by_line, [13.739, 18.522, 21.304], atol=5e-4)


def test_tied_years_share_the_edge_of_the_tail():
    table, tied = rk.YearTable(TEN), TEN[TOTALS == 40].mean(axis=0)
    close(rk.allocate(table, rk.VaR([0.3, 0.31, 0.7, 0.9])).total, [36, 40, 40, 65], rtol=0)
    close(rk.allocate(table, rk.VaR(0.5)).by_line, tied, rtol=1e-14)
    close(rk.allocate(table, rk.TVaR(0.6)).by_line, (TEN[7:].sum(axis=0) + tied) / 4, rtol=1e-14)
    close(rk.allocate(table, rk.CTE(0.6)).by_line, TEN[7:].mean(axis=0), rtol=1e-14)
    rounded = rk.YearTable([[0.1, 0.2], [0.3, 0.0]])
    close(rk.allocate(rounded, rk.VaR(0.9)).by_line, [0.2, 0.1])


def test_moments_and_rules():
    table = rk.YearTable(TEN)
    covariances = np.cov(TEN.T, bias=True).sum(axis=1)
    close(rk.allocate(table, rk.StandardDeviation()).by_line, covariances / TOTALS.std())
    tilt = np.exp(0.05 * TOTALS)
    close(rk.allocate(table, rk.Esscher(0.05)).by_line, tilt @ TEN / tilt.sum())
    close(rk.aggregate(table).skewness(), stats.skew(TOTALS))
    alone = np.sort(TEN, axis=0)[-2:].mean(axis=0)
    close(rk.allocate(table, rk.TVaR(0.8), rk.Proportional()).shares, alone / alone.sum())
    shares = (TEN / TOTALS[:, None])[-2:].mean(axis=0)
    close(rk.allocate(table, rk.TVaR(0.8), rk.Compositional()).shares, shares)
    close(rk.tail_moments(table, above=30).covariance, np.cov(TEN[TOTALS > 30].T, bias=True))
    law = rk.aggregate(table)
    close([law.pmf(40), law.sf(40), law.cdf(21), law.stop_loss(60)], [0.4, 0.3, 0, 4.5])


@pytest.mark.parametrize("seed", range(3))
def test_weighted_years_follow_the_definitions(seed):
    rng = np.random.default_rng(seed)
    losses = rng.lognormal(0, 2, (500, 3)) * (rng.random((500, 3)) < 0.5)
    weights = rng.random(500) * (rng.random(500) < 0.9)
    table, worst = rk.YearTable(losses, weights), np.argsort(-losses.sum(axis=1))
    survival = np.append(0, np.cumsum(weights[worst])) / weights.sum()
    for measure, g in [
        (rk.TVaR(0.97), np.minimum(survival / 0.03, 1)),
        (rk.VaR(0.97), 1.0 * (survival > 0.03)),
        (rk.ProportionalHazard(0.6), survival**0.6),
    ]:
        close(rk.allocate(table, measure).by_line, np.diff(g) @ losses[worst], rtol=1e-10)


def test_gradients_under_jit_are_the_allocation():
    def capital(scales):
        return rk.allocate(rk.YearTable(TEN * scales), rk.TVaR(0.75)).total

    close(jax.jit(jax.grad(capital))(jnp.ones(3)), (TEN[8:].sum(axis=0) + TEN[7] / 2) / 2.5)


def test_beside_an_independent_line():
    book = rk.Portfolio(
        {"table": rk.YearTable(TEN, names=list("abc")), "other": rk.Gamma(6, scale=5)}
    )
    assert book.names == ("table.a", "table.b", "table.c", "other")
    var = optimize.brentq(lambda x: stats.gamma.sf(x - TOTALS, 6, scale=5).mean() - 0.05, 0, 300)
    above = stats.gamma.sf(var - TOTALS, [[6], [7]], scale=5)
    wanted = np.append(above[0] @ TEN, 30 * above[1].sum()) / 0.5
    close(rk.allocate(book, rk.TVaR(0.95)).by_line, wanted)


def test_events_add_up_to_years():
    events = rk.YearTable({"a": [1, 2, 4], "b": [0, 3, 1]}, [1, 1, 2], year=[1, 0, 1])
    close(rk.allocate(events, rk.TVaR(0.5)).by_line, [3.5, 2])
    assert set(map(tuple, events.sample(jax.random.key(0), 99).tolist())) == {
        (0, 0),
        (2, 3),
        (5, 1),
    }


def test_names_come_from_a_frame():
    assert rk.YearTable(pd.DataFrame(TEN, columns=["x", "y", "z"])).names == ("x", "y", "z")
    assert rk.YearTable(pd.DataFrame(TEN)).names == ("line_0", "line_1", "line_2")
    assert rk.YearTable([3, 1, 2]).names == ("line_0",)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rk.YearTable([[1, 2], [3, np.nan]]), r"losses\[1, 1\].*blank cell"),
        (lambda: rk.YearTable(np.zeros((0, 2))), "a row for each year"),
        (lambda: rk.YearTable([1, 2], [1, 2, 3]), "one weight for each year"),
        (lambda: rk.YearTable([1, 2], [0, 0]), "all zero"),
        (lambda: rk.YearTable({"a": [1, 2], "b": [1]}), "of one length"),
        (lambda: rk.YearTable(TEN, names=["a", "a", "b"]), "different names"),
        (lambda: rk.YearTable([1, 2], year=[0, 1]), "how many years had no loss"),
        (lambda: rk.YearTable([1, 2], [1, 1], year=[1, 2]), "below 2, but reaches 2"),
        (lambda: rk.YearTable(np.broadcast_to(1.0, (1 << 26, 2))), "passes the limit"),
    ],
)
def test_mistakes_are_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()
