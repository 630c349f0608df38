"""Exported years, against treaties applied to their own claims in plain NumPy."""

import jax
import numpy as np
import pytest
from books import close
from programmes import assert_tail_means, layer, net_years

import jaxrisk as rk
from jaxrisk import simulate, simulate_blocks

RANDOM = np.random.default_rng(0)
ROWS, WHEN = RANDOM.lognormal(2.5, 1, (60, 2)), RANDOM.integers(0, 20, 60)
EVENTS = rk.event_table(np.full(60, 0.05), ROWS, names=["wind", "flood"])
TABLE = rk.YearTable(ROWS, np.ones(20), names=["wind", "flood"], year=WHEN)
LINE = rk.Compound(rk.Poisson(3), rk.Lognormal(2.5, 1))
TOWER = [layer(20, 30, premium=6, name="first"), layer(50, 50, premium=2, aggregate_deductible=5)]
CATASTROPHE = [layer(30, 40, per_event=True)]
STOP_LOSS = rk.Treaty(aggregate_deductible=150, aggregate_limit=60)


def company(table=EVENTS):
    units = {"motor": LINE, "cat": table, "reserves": rk.Shifted(rk.Lognormal(3, 0.2), -20)}
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.4), units)
    return rk.Reinsured(book, {"motor": TOWER, "cat": CATASTROPHE})


def claims_of(years, names):
    """Each event's year, and a row of its losses to these lines."""
    rows = years.events.to_pandas().query("line in @names")
    table = rows.pivot(index=["year", "event"], columns="line", values="gross").fillna(0)
    return table.index.get_level_values("year").to_numpy(), table[names].to_numpy()


def assert_events_add_up(years, names):
    rows = years.events.to_pandas()
    assert set(rows.line) == set(names)
    close(rows.ceded + rows.net, rows.gross, 1e-12)
    for name in names:
        own = rows[rows.line == name]
        for side in ("gross", "ceded", "net"):
            sums = np.bincount(own.year, own[side], len(years.year))
            close(sums, getattr(years, side)[:, years.names.index(name)], 1e-12, 1e-12)


@pytest.mark.parametrize("table", [EVENTS, pytest.param(TABLE, marks=pytest.mark.slow)])
def test_a_company_reconciles_with_its_own_claims(table):
    years = simulate(company(table), 3000, events=["motor", "cat"])
    assert years.names == ("motor", "cat.wind", "cat.flood", "reserves")
    assert years.treaties == ("first", "motor[1]", "cat")
    motor, cat = claims_of(years, ["motor"]), claims_of(years, ["cat.wind", "cat.flood"])
    close(years.net[:, :1], net_years(TOWER, *motor, 3000), 1e-11)
    close(years.net[:, 1:3], net_years(CATASTROPHE, *cat, 3000), 1e-11)
    close(years.ceded + years.net, years.gross, 1e-12)
    first = net_years([], *motor, 3000) - net_years(TOWER[:1], *motor, 3000)
    close(years.ceded_by_treaty[:, :1], first, 1e-9, 1e-11)
    close(years.ceded_by_treaty.sum(axis=1), years.ceded.sum(axis=1), 1e-11, 1e-11)
    cost = net_years(TOWER, *motor, 3000, premiums=True)[:, 0] + years.net[:, 1:].sum(axis=1)
    close(years.result, cost, 1e-11)
    assert years.gross[:, 3].min() < 0
    assert_events_add_up(years, years.names[:3])


@pytest.mark.slow
def test_a_stop_loss_on_the_net_keeps_the_lines_and_the_years():
    first = rk.Reinsured(rk.Portfolio({"motor": LINE, "cat": EVENTS}), {"motor": TOWER})
    before = simulate(first, 2000)
    after = simulate(rk.Reinsured(first.net, STOP_LOSS), 2000, events=True)
    close(after.gross, before.net, 1e-12)
    totals = before.net.sum(axis=1, keepdims=True)
    close(after.ceded, np.clip(totals - 150, 0, 60) * before.net / np.maximum(totals, 1), 1e-9)
    assert_events_add_up(after, ["cat.wind", "cat.flood"])


@pytest.mark.slow
def test_inuring_covers_are_counted_from_the_first_gross():
    share = rk.Treaty(share=0.25, premium=20, commission=0.2)
    first = rk.Reinsured(rk.Portfolio({"motor": LINE, "cat": EVENTS}), share)
    second = rk.Reinsured(first.net, {"motor": TOWER, "cat": CATASTROPHE})
    years = simulate(
        rk.Reinsured(second.net, STOP_LOSS), 2000, events=["motor", "cat"], inuring=True
    )
    assert years.treaties == ("treaty (stage 1)", "first", "motor[1]", "cat", "treaty (stage 3)")
    (year, claims), (when, events) = (
        claims_of(years, x) for x in (["motor"], list(years.names[1:]))
    )
    cat = net_years(CATASTROPHE, when, 0.75 * events, 2000).sum(axis=1)
    net, cost = (net_years(TOWER, year, 0.75 * claims, 2000, x)[:, 0] + cat for x in (False, True))
    paid = np.clip(net - 150, 0, 60)
    close(years.ceded_by_treaty[:, [0, -1]].T, [0.25 * years.gross.sum(axis=1), paid], 1e-9, 1e-10)
    close(years.net.sum(axis=1), net - paid, 1e-11)
    close(years.result, cost - paid + 16, 1e-11)
    assert_events_add_up(years, years.names)


@pytest.mark.slow
def test_the_years_have_the_law_that_the_lattice_gives():
    cover = rk.Reinsured(rk.Portfolio({"motor": LINE, "cat": EVENTS}), {"motor": TOWER})
    years = simulate(cover, 400_000, seed=3)
    for view, amounts in ((cover.gross, years.gross), (cover.net, years.net)):
        assert_tail_means(rk.allocate(view, rk.TVaR(0.99), rtol=1e-4), amounts, 0.99)


def test_blocks_change_nothing():
    cover, count = rk.Reinsured(EVENTS, CATASTROPHE), 40_000
    whole = simulate(cover, count, seed=5, events=True)
    for block in (None, 7001, 17_000):
        blocks = list(simulate_blocks(cover, count, seed=5, events=True, block=block))
        assert max(len(x.year) for x in blocks) == (block or 16_384)
        for wanted, parts in ((whole, blocks), (whole.events, [x.events for x in blocks])):
            for name, column in wanted.to_dict().items():
                assert np.array_equal(np.concatenate([x.to_dict()[name] for x in parts]), column)
    assert len(np.unique(whole.gross[:, 0])) > count / 3
    assert np.array_equal(simulate(cover, 10, seed=5, events=True).net, whole.net[:10])
    assert not np.array_equal(simulate(cover, 10, seed=6, events=True).net, whole.net[:10])


@pytest.mark.slow
def test_busy_years_are_listed_whole_and_treaties_change_no_claim():
    busy = rk.event_table(np.ones(60), ROWS[:, 0])
    years = simulate(rk.Reinsured(busy, TOWER), 500, events=True)
    assert years.events.event.max() > 70
    assert_events_add_up(years, years.names)
    close(years.gross, simulate(busy, 500).gross, 1e-12)


def test_a_year_table_gives_its_own_years_and_events():
    years = simulate(TABLE, 300, events=True)
    own = net_years([], WHEN, ROWS, 20)
    drawn = np.abs(years.gross[:, None] - own).sum(axis=2).argmin(axis=1)
    close(years.gross, own[drawn], 1e-12)
    close(claims_of(years, ["wind", "flood"])[1], np.concatenate([ROWS[k == WHEN] for k in drawn]))
    assert list(years.to_pandas()) == ["year", "wind", "flood", "total"]
    assert not years.ceded.any()
    assert "Means of 300 simulated years" in repr(years) and "wind" in repr(years.events)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(LINE, 0), "years must be a whole number"),
        (lambda: simulate(LINE, 2.5), "years must be a whole number"),
        (lambda: simulate(LINE, float("nan")), "years must be a whole number"),
        (lambda: simulate(LINE, 10, seed=-1), "seed must be a whole number"),
        (lambda: simulate_blocks(LINE, 10, block=0), "block must be a whole number"),
        (lambda: simulate({"a": LINE}, 10), "Portfolio"),
        (lambda: simulate(LINE, 10**9), "simulate_blocks"),
        (lambda: simulate(rk.Compound(rk.Poisson(1e9), rk.Exponential(1)), 10**6), "claims, past"),
        (lambda: simulate(LINE, 10, events=True), "no event table"),
        (lambda: simulate(LINE, 10, events=3), "True, False or a list"),
        (lambda: simulate(EVENTS, 10, events=["wimd"]), "no line is named 'wimd'.*wind"),
        (lambda: simulate(company(), 10, events="reserves"), "one amount a year"),
        (lambda: simulate(rk.Reinsured(rk.YearTable(ROWS), TOWER), 10), "need claims"),
        (lambda: jax.jit(lambda model: simulate(model, 10))(LINE), "known parameters"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
