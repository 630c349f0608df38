"""The net result: premiums, commissions and the terms that depend on the year's losses."""

import numpy as np
import pytest
from books import close
from programmes import cost, in_layer, layer, listed_years, recovery, var_and_tvar
from scipy import stats

import jaxrisk as rk

SCALE = [(0.5, 0.35), (0.7, 0.25), (1.0, 0.2)]
SWING = {"swing_factor": 1.1, "minimum_premium": 12, "maximum_premium": 40}
PRICED = {
    "flat": rk.Treaty(attachment=20, limit=30, premium=25, commission=0.1),
    "reinstated": layer(20, 30, 2, premium=15, share=0.5, reinstatement_rates=[0.5, 1]),
    "sliding": rk.Treaty(share=0.4, premium=30, sliding_scale=SCALE),
    "swing": rk.Treaty(attachment=20, limit=30, premium=5, commission=0.1, **SWING),
    "swung stop loss": rk.Treaty(aggregate_deductible=30, aggregate_limit=40, premium=5, **SWING),
    "sliding layer": layer(20, 30, premium=30, sliding_scale=SCALE, aggregate_deductible=10),
    "corridor": rk.Treaty(share=0.4, premium=30, corridor=(0.5, 0.8), sliding_scale=SCALE),
    "profit": layer(20, 30, premium=30, profit_commission=0.25, brokerage=0.1, corridor=(1, 1.5)),
}


@pytest.mark.parametrize("treaty", PRICED.values(), ids=PRICED)
def test_each_term_on_a_table_of_events(treaty):
    rng = np.random.default_rng(0)
    year, claims = rng.integers(0, 200, 500), rng.lognormal(2.8, 0.8, 500)
    table = rk.YearTable(claims, np.ones(200), year=year)
    low, width = (np.inf if x is None else float(x) for x in (treaty.attachment, treaty.limit))
    inside = np.bincount(year, claims if low == np.inf else np.clip(claims - low, 0, width), 200)
    wanted = np.bincount(year, claims, 200) - recovery(treaty, inside) + cost(treaty, inside)
    levels = (np.arange(200) + 0.5) / 200
    found = rk.allocate(rk.Reinsured(table, treaty).result, rk.VaR(levels))
    close(found.total, np.sort(wanted), 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("treaty", PRICED.values(), ids=PRICED)
def test_each_term_on_a_compound_line(treaty):
    amounts, rates = [10, 35, 70], np.array([2, 0.8, 0.2])
    line = rk.Compound(rk.Poisson(3), rk.Discrete(amounts, rates / 3))
    wanted = var_and_tvar(*listed_years([treaty], amounts, rates, 24, premiums=True), 0.9)[1]
    close(
        rk.allocate(rk.Reinsured(line, treaty).result, rk.TVaR(0.9), rtol=1e-5).total, wanted, 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["corridor", "profit"])
def test_a_corridor_comes_off_what_is_ceded(name):
    line, claims = rk.Compound(rk.Poisson(2), rk.Constant(35)), np.arange(40)
    paid = recovery(PRICED[name], claims * in_layer(PRICED[name], 35)) @ stats.poisson.pmf(
        claims, 2
    )
    cover = rk.Reinsured(line, PRICED[name])
    close([rk.allocate(x, rk.Mean()).total for x in (cover.ceded, cover.net)], [paid, 70 - paid])


@pytest.mark.slow
def test_at_the_pure_premium_the_result_has_the_gross_mean():
    line = rk.Compound(rk.Poisson(3), rk.Lognormal(2.5, 1))
    base = rk.treaty_premium(rk.Reinsured(line, [layer(20, 30), layer(50, 50)])).base
    cover = rk.Reinsured(line, [layer(20, 30, premium=base[0]), layer(50, 50, premium=base[1])])
    close(rk.allocate(cover.result, rk.Mean()).total, 3 * np.exp(3), 1e-6)


def test_a_fixed_premium_goes_to_its_line_or_to_one_of_its_own():
    book = rk.Portfolio({"a": rk.Gamma(2, scale=1), "b": rk.Gamma(3, scale=1)})
    treaty = rk.Treaty(share=0.5, premium=4, commission=0.25)
    own = rk.allocate(rk.Reinsured(book, {"b": treaty}).result, rk.Mean())
    close(own.by_line, [2, 4.5])
    shared = rk.allocate(rk.Reinsured(book, treaty).result, rk.VaR(0.9))
    assert shared.names == ("a", "b", "premium")
    close(shared.by_line, [*(stats.gamma.ppf(0.9, 5) * np.array([0.2, 0.3])), 3])
    close(rk.allocate(rk.Reinsured(book, treaty).net, rk.Mean()).total, 2.5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"commission": 0.3}, "commission needs a premium"),
        ({"premium": 1, "commission": 30}, "write 0.3"),
        ({"premium": 1, "maximum_premium": 3}, "needs a swing_factor"),
        ({"premium": 5, "swing_factor": 1, "maximum_premium": 3}, "must not pass"),
        ({"premium": 1, "sliding_scale": [0.5, 0.3]}, "pairs of a loss ratio"),
        ({"premium": 1, "sliding_scale": [(50, 35), (70, 20)]}, "Write 0.3"),
        ({"premium": 1, "sliding_scale": [(0.5, 0.2), (0.7, 0.3)]}, "commissions must not"),
        ({"premium": 1, "sliding_scale": SCALE, "commission": 0.1}, "not both"),
        ({"premium": 0, "sliding_scale": SCALE}, "premium above 0"),
        ({"per_event": "yes"}, "True or False"),
    ],
)
def test_slips_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        rk.Treaty(**terms)
