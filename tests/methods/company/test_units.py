"""Programmes that no transform gives, against a plain simulation or an exact special case."""

import jax
import numpy as np
import pytest
from books import close
from programmes import assert_tail_means, layer, net_years

import jaxrisk as rk

TOWER, YEARS, LEVEL = [layer(20, 30), layer(50, 50)], 1_000_000, 0.98
SIZES = {"a": rk.Lognormal(2.5, 1), "b": rk.Lognormal(3, 0.5)}
BOOK = {name: rk.Compound(rk.Poisson(2), size) for name, size in SIZES.items()}


def claims_of(rng, counts):
    """Each claim's year, and a row with its amount in its line's column."""
    year = np.concatenate([np.repeat(np.arange(len(counts)), column) for column in counts.T])
    line = np.repeat([0, 1], counts.sum(axis=0))
    amounts = rng.lognormal(np.array([2.5, 3])[line], np.array([1, 0.5])[line])
    return year, amounts[:, None] * np.eye(2)[line]


def tail(view, rtol=0.03):
    capital = rk.allocate(view, rk.TVaR(LEVEL), rtol=rtol)
    assert capital.ok and capital.method == "company"
    return capital


def test_a_tower_that_two_lines_share():
    rng = np.random.default_rng(0)
    years = net_years(TOWER, *claims_of(rng, rng.poisson(2, (YEARS, 2))), YEARS)
    assert_tail_means(tail(rk.Reinsured(rk.Portfolio(BOOK), TOWER).net), years, LEVEL)


@pytest.mark.slow
def test_the_error_covers_the_distance_to_the_lattice():
    """Poisson lines merge into one, which the lattice values."""
    merged = rk.Compound(rk.Poisson(4), rk.Mixture(list(SIZES.values()), [0.5, 0.5]))
    shared, exact = (rk.Reinsured(model, TOWER).net for model in (rk.Portfolio(BOOK), merged))
    for measure in (rk.Mean(), rk.TVaR([0.5, 0.9999]), rk.VaR(0.995), rk.CTE(threshold=300)):
        found = rk.allocate(shared, measure)
        wanted = rk.allocate(exact, measure, rtol=1e-4).total
        assert np.all(abs(found.total / wanted - 1) <= np.minimum(found.error, 0.01))


@pytest.mark.slow
def test_drawn_lines_beside_others():
    rng = np.random.default_rng(1)
    years = net_years(TOWER, *claims_of(rng, rng.poisson(2, (YEARS, 2))), YEARS)
    book = rk.Portfolio({"x": rk.Portfolio(BOOK), "rest": rk.Normal(-50, 30)})
    found = tail(rk.Reinsured(book, {"x": TOWER}).net)
    assert found.names == ("x.a", "x.b", "rest")
    assert_tail_means(found, np.column_stack([years, rng.normal(-50, 30, YEARS)]), LEVEL)


@pytest.mark.slow
def test_two_lines_of_joint_counts_with_a_tower_each():
    rng = np.random.default_rng(2)
    year, claims = claims_of(rng, rng.poisson(1, (YEARS, 2)) + rng.poisson(2, (YEARS, 1)))
    years = np.hstack([net_years(TOWER, year, column, YEARS) for column in claims.T])
    book = rk.MultiCompound(rk.CommonShock(rk.Poisson(2), rk.Poisson([1, 1])), SIZES)
    assert_tail_means(tail(rk.Reinsured(book, {"a": TOWER, "b": TOWER}).net), years, LEVEL)


@pytest.mark.slow
def test_a_copula_joins_the_gross_totals():
    rng = np.random.default_rng(3)
    year, claims = claims_of(rng, rng.poisson(2, (YEARS, 2)))
    gross = net_years([], year, claims, YEARS)
    net = np.column_stack([net_years(TOWER, year, claims[:, 0], YEARS), gross[:, 1]])
    ranks = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], YEARS).argsort(0).argsort(0)
    years = np.take_along_axis(net, np.take_along_axis(gross.argsort(0), ranks, 0), 0)
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.6), BOOK)
    assert_tail_means(tail(rk.Reinsured(book, {"a": TOWER}).net), years, LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize("tower", [TOWER, [rk.Treaty(attachment=20, limit=60)]])
def test_a_conditional_model(tower):
    def build(theta):
        return rk.Portfolio({k: rk.Compound(rk.Poisson(2 * theta), x) for k, x in SIZES.items()})

    rng = np.random.default_rng(4)
    counts = rng.poisson(2 * rng.gamma(4, 0.25, (YEARS, 1)), (YEARS, 2))
    net = rk.Reinsured(rk.Conditional(build, rk.Gamma(4, rate=4)), tower).net
    found = rk.allocate(net, rk.TVaR(LEVEL), rtol=0.03)
    assert_tail_means(found, net_years(tower, *claims_of(rng, counts), YEARS), LEVEL)
    assert (found.method == "company") == (tower is TOWER)


EVENTS = {
    "mixed gamma": rk.MixedGamma([[1, 2], [3, 4]], [8, 5], [0.4, 0.6]),
    "sarmanov": rk.Sarmanov([rk.Exponential(15), rk.Exponential(20)], 0.5),
    "factors": rk.GammaFactors([[1, 1, 0], [1, 0, 1]], [1, 2, 3], [6, 4]),
    "independent": rk.Portfolio(SIZES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(EVENTS)[:3])
def test_per_claim_terms_on_dependent_claims(name):
    treaty, claims = (
        rk.Treaty(attachment=20, limit=30),
        EVENTS[name].sample(jax.random.key(5), YEARS),
    )
    years = net_years([treaty], np.arange(YEARS), np.asarray(claims), YEARS)
    assert_tail_means(tail(rk.Reinsured(EVENTS[name], treaty).net), years, LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize("annual", [True, False])
@pytest.mark.parametrize("name", ["mixed gamma", "independent"])
def test_a_cover_by_event(name, annual):
    treaty = layer(40, 50, per_event=True) if annual else rk.Treaty(attachment=40, per_event=True)
    year = np.repeat(np.arange(YEARS), np.random.default_rng(6).poisson(2, YEARS))
    claims = np.asarray(EVENTS[name].sample(jax.random.key(6), len(year)))
    net = rk.Reinsured(rk.Compound(rk.Poisson(2), EVENTS[name]), treaty).net
    assert_tail_means(tail(net), net_years([treaty], year, claims, YEARS), LEVEL)


@pytest.mark.parametrize("per_event", [True, False])
def test_a_table_of_events_is_exact(per_event):
    rng, tower = np.random.default_rng(7), [layer(20, 30, per_event=per_event)]
    year, claims = rng.integers(0, 100, 300), rng.lognormal(2.5, 1, (300, 2))
    table = rk.YearTable(claims, np.ones(100), names=["a", "b"], year=year)
    close(rk.Reinsured(table, tower).net.losses, net_years(tower, year, claims, 100), 1e-12)
    alone = rk.Reinsured(table, {"b": tower}).net.losses
    close(alone[:, 1:], net_years(tower, year, claims[:, 1], 100), 1e-12)
    close(alone[:, 0], np.bincount(year, claims[:, 0], 100), 1e-12)


@pytest.mark.slow
def test_the_terms_and_the_counts_have_gradients():
    def capital(x, rate=2.0):
        book = rk.Compound(rk.Poisson(rate * np.ones(2)), rk.Lognormal([2.5, 3], [1, 0.5]))
        net = rk.Reinsured(book, layer(x[0], x[1], share=x[2])).net
        return rk.allocate(net, rk.TVaR(LEVEL), rtol=2e-3).total

    point = np.array([20, 30, 0.8])
    slopes, in_rate = jax.grad(capital, (0, 1))(point, 2.0)
    steps = np.diag(0.01 * point)
    close(slopes, [(capital(point + h) - capital(point - h)) / 2 / h.sum() for h in steps], 0.01)
    close(in_rate, (capital(point, 2.1) - capital(point, 1.9)) / 0.2, 0.02)
    close(jax.jit(capital)(point), capital(point), 0.02)


@pytest.mark.slow
def test_what_no_point_has_seen_is_not_ok():
    heavy = rk.Reinsured(rk.Compound(rk.Poisson([1, 2]), rk.Pareto(0.9, 10)), TOWER)
    assert rk.allocate(heavy.net, rk.TVaR(0.9)).total == np.inf
    with pytest.warns(rk.AccuracyWarning):
        assert rk.allocate(heavy.net, rk.VaR(1 - 1e-9), rtol=0.5).error == np.inf
    assert rk.allocate(heavy.ceded, rk.TVaR(0.5), rtol=0.05).ok


def test_too_many_units_are_refused_before_any_is_drawn():
    net = rk.Reinsured(rk.Compound(rk.Poisson(np.ones(300)), SIZES["a"]), TOWER).net
    with pytest.raises(ValueError, match="300 of 300 units to be drawn"):
        rk.allocate(net, rk.Mean())


def test_a_table_may_have_gains_in_a_line_without_a_treaty():
    table = rk.YearTable({"loss": [1, 9], "gain": [-3, -4]})
    stop_loss = rk.Treaty(aggregate_deductible=5)
    close(rk.Reinsured(table, {"loss": stop_loss}).net.losses, [[1, -3], [5, -4]])
    close(rk.Reinsured(table, {"gain": rk.Treaty(share=0.5)}).net.losses, [[1, -1.5], [9, -2]])
    with pytest.raises(ValueError, match="below zero"):
        rk.Reinsured(table, {"gain": rk.Treaty(attachment=1)})


@pytest.mark.slow
def test_the_other_lines_of_a_copula_may_be_anything():
    lines = {"a": BOOK["a"], "gain": rk.Normal(-20, 5), "sum": rk.Total(rk.Portfolio(BOOK))}
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), lines)
    found = rk.allocate(rk.Reinsured(book, {"a": TOWER}).net, rk.Mean(), rtol=0.02)
    net = rk.treaty_means(rk.Reinsured(BOOK["a"], TOWER)).net
    close(found.by_line, [net, -20, 2 * (np.exp(3) + np.exp(3.125))], float(found.error))


@pytest.mark.slow
@pytest.mark.parametrize("uncertain", [False, True])
def test_an_event_table_under_a_cover_by_event(uncertain):
    """The lines' sum is a table of one line, which the lattice values."""
    rng = np.random.default_rng(8)
    losses, rates = rng.lognormal(2.5, 1, (200, 2)), rng.uniform(0, 0.02, 200)
    totals = losses.sum(axis=1)
    beta = {"sds": totals / 2, "exposures": 4 * totals} if uncertain else {}
    tower = [layer(40, 60, per_event=True), layer(100, 100, per_event=True)]
    lines, whole = (rk.event_table(rates, x, **beta) for x in (losses, totals))
    found = tail(rk.Reinsured(lines, tower).net)
    wanted = rk.allocate(rk.Reinsured(whole, tower).net, rk.TVaR(LEVEL), rtol=1e-3)
    assert found.by_line.shape == (2,)
    close(found.total, wanted.total, float(found.error + wanted.error))


@pytest.mark.slow
@pytest.mark.parametrize("per_event", [False, True])
def test_a_group_in_a_copula_shares_a_tower_and_is_joined_by_its_total(per_event, tmp_path):
    rng = np.random.default_rng(9)
    tower = [layer(20, 30, per_event=per_event), layer(50, 50, per_event=per_event)]
    year = np.repeat(np.arange(YEARS), rng.poisson(2, YEARS))
    events = rng.lognormal([2.5, 3], [1, 0.5], (len(year), 2))
    gross, net = (net_years(terms, year, events, YEARS) for terms in ([], tower))
    scores = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], YEARS)
    joined = net[gross.sum(axis=1).argsort()[scores[:, 0].argsort().argsort()]]
    members = {"unit": rk.Compound(rk.Poisson(2), rk.Portfolio(SIZES)), "c": rk.Lognormal(4, 0.5)}
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.7), members)
    rk.save(rk.Reinsured(book, {"unit": tower}).net, tmp_path / "net.toml")
    years = np.column_stack([joined, np.exp(4 + scores[:, 1] / 2)])
    assert_tail_means(tail(rk.load(tmp_path / "net.toml")), years, LEVEL)


def test_tables_joined_by_a_copula_share_no_events():
    table = rk.YearTable([5.0, 30.0, 8.0], np.ones(2), year=[0, 0, 1])
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), [table, table])
    with pytest.raises(ValueError, match="which claims belong to one event"):
        _ = rk.Reinsured(book, layer(10, 20, per_event=True)).net
