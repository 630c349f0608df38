"""Priced layers against reference figures, listed years and closed forms."""

import jax
import numpy as np
import pytest
from books import close
from programmes import in_layer, items, layer, recovery
from scipy import optimize, stats
from submissions import BANDS, REFERENCE, layers, profile, survival, swiss_re

import jaxrisk as rk

TERMS = {"corridor": (0.8, 1.1), "profit_commission": 0.2, "brokerage": 0.1, "commission": 0.05}
LOADED = layer(20, 30, 2, aggregate_deductible=15, share=0.6, premium=20, **TERMS)


def test_the_reference_profile():
    table = rk.layer_table(profile(), layers())
    assert table.ok and table.names == tuple(REFERENCE["layers"])
    for index, wanted in enumerate(REFERENCE["layers"].values()):
        for name in wanted.keys() - {"terms"}:
            close(getattr(table, name)[index], wanted[name], 3e-6)
    close(table.rate_on_line * table.payback, 1)
    close(table.loss_on_line[1], 1208.175 / 4000)
    assert "1 in 100" in repr(table) and table.to_pandas().index[0] == "750 xs 250"


def test_chances_that_end_on_an_atom():
    """Two total losses of 500 just fill the deductible. Claims rounded up and down bracket each."""
    table = rk.layer_table(profile(), {"first": layers()["750 xs 250"]})
    rates = profile().count.rate * np.asarray(profile().severity.weights)

    def rounded(step, down):
        points = 250 + np.arange(0, 750, step) + down * (step - 1e-9)
        above = survival(points[:, None] / BANDS["sums_insured"], *swiss_re(BANDS["c"])) @ rates
        masses = np.pad(-np.diff(above, append=0.0), (1, 0))
        cdf = np.fft.irfft(np.exp(np.fft.rfft(masses, 1 << 19) - above[0])).cumsum()
        return 1 - cdf[[int(500 / step), int(8000 / step) - 1]]

    found = np.append(table.attaches, table.exhausts)
    assert np.all((rounded(1 / 16, True) < found) & (found < rounded(1 / 16, False)))
    close(found, 2 * rounded(1 / 16, False) - rounded(1 / 8, False), 1e-5)


def listed(treaty, amounts, rates):
    """The layer's sum in every year, in rising order, and its chance."""
    counts = np.indices([22] * len(amounts)).reshape(len(amounts), -1).T
    sums = counts @ in_layer(treaty, np.array(amounts))
    return np.sort(sums), stats.poisson.pmf(counts, rates).prod(axis=1)[np.argsort(sums)]


def assert_listed(table, treaty, sums, chances, rtol):
    paid, end = recovery(treaty, sums), sum(map(float, treaty._annual_layer))
    wanted = {
        "mean": paid @ chances,
        "sd": np.sqrt((paid - paid @ chances) ** 2 @ chances),
        "attaches": chances[paid > 0].sum(),
        "exhausts": chances[sums >= end].sum(),
        "return_period_loss": paid[np.searchsorted(chances.cumsum(), 1 - 1 / table.return_period)],
    }
    names = "premium", "reinstatement_premium", "commission", "profit_commission", "brokerage"
    wanted |= {name: x @ chances for name, x in zip(names, items(treaty, sums), strict=True)}
    assert table.ok
    for name, value in wanted.items():
        close(getattr(table, name)[0], value, rtol)


@pytest.mark.parametrize("amounts", [(25.0, 35.0, 70.0), (20 + np.pi, 20 + 10 * np.e, 70.0)])
def test_every_figure_of_a_few_amounts(amounts):
    rates = np.array([1.0, 0.8, 0.4])
    line = rk.Compound(rk.Poisson(2.2), rk.Discrete(amounts, rates / 2.2))
    table = rk.layer_table(line, LOADED, return_period=20)
    assert_listed(
        table, LOADED, *listed(LOADED, amounts, rates), 1e-10 if amounts[0] == 25 else 1e-4
    )
    close(table.claims, 2.2, 1e-12)


@pytest.mark.slow
def test_atoms_off_the_lattice_that_add_up_to_the_deductible_are_not_passed_as_exact():
    line = rk.Compound(rk.Poisson(1), rk.Discrete([np.pi, 10 - np.pi], [0.5, 0.5]))
    stop_loss = rk.Treaty(limit=9, aggregate_deductible=10, aggregate_limit=20)
    large = rk.Mixture(rk.Constant(np.tile([np.pi, 10 - np.pi], 2500)), np.full(5000, 2e-4))
    with pytest.warns(rk.AccuracyWarning):
        assert not rk.layer_table(rk.Compound(line.count, large), stop_loss).ok


def test_a_table_of_years_goes_to_the_engine():
    rng = np.random.default_rng(1)
    year, claims = rng.integers(0, 200, 500), rng.lognormal(3.2, 0.8, 500).round()
    table = rk.layer_table(rk.YearTable(claims, np.ones(200), year=year), LOADED, return_period=30)
    sums = np.sort(np.bincount(year, in_layer(LOADED, claims), 200))
    assert_listed(table, LOADED, sums, np.full(200, 1 / 200), 1e-10)
    close(table.claims, (claims > 20).sum() / 200, 1e-6)


def test_a_bounded_count_of_claims():
    line = rk.Compound(rk.Binomial(6, 0.3), rk.Constant(45))
    sums, chances = 25.0 * np.arange(7), stats.binom.pmf(np.arange(7), 6, 0.3)
    assert_listed(rk.layer_table(line, LOADED, return_period=20), LOADED, sums, chances, 1e-10)


def test_each_way_to_price():
    amounts, rates, treaty = (
        (25.0, 35.0, 70.0),
        np.array([1.0, 0.8, 0.4]),
        layer(20, 30, brokerage=0.1),
    )
    line = rk.Compound(rk.Poisson(2.2), rk.Discrete(amounts, rates / 2.2))
    sums, chances = listed(treaty, amounts, rates)
    paid, reinstated = recovery(treaty, sums), np.minimum(sums / 30, 1)
    above = np.append(chances[::-1].cumsum()[::-1], 0)

    def by(g):
        weights = -np.diff(g(above))
        return paid @ weights / (0.9 + reinstated @ weights)

    def excess_profit(premium):
        result = premium * (0.9 + reinstated) - paid
        return result @ chances - 0.3 * np.sqrt((result - result @ chances) ** 2 @ chances)

    ways = [
        ({}, by(lambda s: s)),
        ({"pricing": rk.ProportionalHazard(0.6)}, by(lambda s: s**0.6)),
        (
            {"pricing": rk.ConstantCostOfCapital(0.1, 0.9)},
            by(lambda s: (s + 0.1 * (s > 0.1)) / 1.1),
        ),
        ({"sd_load": 0.3}, optimize.brentq(excess_profit, 1, 60)),
    ]
    for how, wanted in ways:
        table = rk.layer_table(line, treaty, **how)
        close([table.technical_premium[0], table.premium[0]], wanted, 1e-9)
        close(table.reinstatement_premium, wanted * reinstated @ chances, 1e-9)
    assert table.names == ("30 xs 20",) and table.margin > 0


@pytest.mark.slow
def test_independent_lines_under_a_stop_loss_and_an_endless_layer():
    book = rk.Portfolio({"a": rk.Gamma(2, scale=1), "b": rk.Gamma(3, scale=1)})
    stop_losses = [rk.Treaty(aggregate_deductible=6, aggregate_limit=x) for x in (4, np.inf)]
    table, total = rk.layer_table(book, stop_losses), stats.gamma(5)
    for index, limit in enumerate((4, np.inf)):
        mean, square = (
            total.expect(lambda x, k=k, c=limit: min(x - 6, c) ** k, lb=6) for k in (1, 2)
        )
        wanted = mean, np.sqrt(square - mean**2), total.sf(6), total.sf(6 + limit)
        close(
            [x[index] for x in (table.mean, table.sd, table.attaches, table.exhausts)], wanted, 1e-4
        )
    close(table.return_period_loss, [4, total.isf(0.01) - 6], 1e-4)
    assert table.ok and np.isnan(table.rate_on_line[1])


@pytest.mark.slow
def test_an_endless_layer_on_a_heavy_tail_has_a_mean_and_no_deviation():
    line = rk.Compound(rk.Poisson(2), rk.SingleParameterPareto(1.7, 10))
    table = rk.layer_table(line, rk.Treaty(attachment=20))
    close([table.claims[0], table.mean[0]], 2 * 0.5**1.7 * np.array([1, 20 / 0.7]), 1e-5)
    assert table.ok and table.sd[0] == np.inf


@pytest.mark.slow
def test_mata_s_published_premiums():
    line = rk.Compound(rk.Poisson(10), rk.Pareto(3, 10))
    tower = [layer(*x, reinstatement_rates=0) for x in ((10, 10), (20, 10), (10, 20))]
    table = rk.layer_table(line, tower, pricing=rk.ProportionalHazard(0.5))
    close([table.mean, table.premium], [[6.6128, 2.4103, 9.2173], [10.9230, 6.1590, 17.3585]], 1e-3)


@pytest.mark.slow
def test_gradients_match_differences_and_jit_agrees():
    def figures(x):
        curve = rk.MBBEFD.swiss_re(x[3] * BANDS["c"])
        line = profile(loss_ratio=x[2], curve=curve, sums_insured=x[4] * BANDS["sums_insured"])
        table = rk.layer_table(line, layer(x[0], x[1]), pricing=rk.Wang(x[5]), return_period=18.5)
        names = "mean", "sd", "attaches", "exhausts", "return_period_loss", "premium"
        return jax.numpy.concatenate([getattr(table, name) for name in names])

    start = np.array([1500, 2400, 0.6, 1, 1, 0.3])
    steps = 1e-3 * np.diag(start)
    wanted = np.transpose([figures(start + step) - figures(start - step) for step in steps]) / 2e-3
    scale = np.asarray(figures(start))[:, None]
    close(jax.jacrev(figures)(start) * start / scale, wanted / scale, 0, 2e-3)
    close(jax.jit(figures)(start), scale[:, 0], 1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layers": {"a": 3}}, "each with a Treaty"),
        ({"layers": [LOADED, LOADED]}, "Two layers are named '30 xs 20'"),
        ({"return_period": 0.99}, "write 100"),
        ({"pricing": rk.StandardDeviation()}, "give sd_load"),
        ({"pricing": rk.Wang(0.2), "sd_load": 0.3}, "leave pricing out"),
        ({"sd_load": -1}, "zero or more"),
    ],
)
def test_slips_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rk.layer_table(**{"model": rk.Gamma(2, scale=1), "layers": LOADED} | arguments)


def test_a_layer_that_no_claim_reaches_is_remarked_on():
    table = rk.layer_table(profile(), {"too high": layer(25_000, 5000)})
    assert table.ok and table.mean == 0 and table.sd == 0 and "No claim reaches" in table.note
