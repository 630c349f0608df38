"""The views of one cover, sampled with one key, are the same years."""

import jax
import numpy as np
import pytest
from books import close
from programmes import layer
from scipy import stats

import jaxrisk as rk


class Few(rk.Poisson):
    """Only the keys matter here, and Poisson's own draws take a second to compile."""

    def _line_sample(self, key, n):
        return jax.numpy.floor(2 * self.rate * jax.random.uniform(key, (n,)))


YEARS, RANDOM = 500, np.random.default_rng(0)
SIZE, OTHER = rk.Lognormal(2.5, 1), rk.Lognormal(3, 0.5)
LINE, LIKE = rk.Compound(Few(3), SIZE), rk.Compound(Few(2), OTHER)
PAIR, SIZES = {"a": LINE, "b": LIKE}, {"a": SIZE, "b": OTHER}
ROWS = RANDOM.lognormal(2.5, 1, (60, 2)).round(1)
EVENTS = rk.Compound(Few(3), rk.EventLosses(ROWS, names=["a", "b"]))
TABLE = rk.YearTable(ROWS, np.ones(20), names=["a", "b"], year=RANDOM.integers(0, 20, 60))
GAUSSIAN = rk.GaussianCopula(correlation=0.6)

TERMS = {
    "quota share": rk.Treaty(share=0.3, premium=20, commission=0.2),
    "layer": rk.Treaty(attachment=20, limit=30, premium=5),
    "reinstated": layer(10, 15, premium=8),
    "tower": [layer(10, 15, premium=8), layer(25, 30, aggregate_deductible=5)],
    "stop loss": rk.Treaty(aggregate_deductible=30, aggregate_limit=40, premium=9),
    "swing": rk.Treaty(attachment=20, limit=30, premium=5, swing_factor=0.5, maximum_premium=20),
}
BY_EVENT = {
    "by event": rk.Treaty(attachment=30, limit=40, per_event=True, premium=3),
    "reinstated by event": layer(30, 20, per_event=True, premium=3),
}
ONE_LINE = {
    "line": LINE,
    "claim": SIZE,
    "nested": rk.Compound(Few(2), LIKE),
    "vector": rk.Compound(Few([3, 2]), rk.Lognormal([2.5, 3], 1)),
}
NAMED = {
    "book": rk.Portfolio(PAIR | {"c": LINE}),
    "book of books": rk.Portfolio({"a": rk.Portfolio(PAIR), "b": LINE}),
    "book with a vector": rk.Portfolio({"b": LINE, "a": ONE_LINE["vector"]}),
    "joint counts": rk.MultiCompound(rk.CommonShock(Few(2), Few([1, 1])), SIZES),
    "copula": rk.CopulaPortfolio(GAUSSIAN, PAIR),
    "copula of claims": rk.CopulaPortfolio(rk.GumbelCopula(2), SIZES),
    "mixed copula": rk.CopulaPortfolio(GAUSSIAN, {"a": SIZE, "b": LINE}),
    "copula of groups": rk.CopulaPortfolio(GAUSSIAN, {"a": EVENTS, "b": TABLE}),
    "conditional": rk.Conditional(
        lambda t: rk.Portfolio({k: rk.Compound(Few(2 * t), x) for k, x in SIZES.items()}),
        rk.Uniform(0.5, 2),
    ),
}
WITH_EVENTS = {
    "event table": EVENTS,
    "year table": TABLE,
    "independent losses": rk.Compound(Few(2), rk.Portfolio(SIZES)),
    "joined losses": rk.Compound(Few(2), rk.CopulaPortfolio(GAUSSIAN, SIZES)),
}
MODELS, TREATIES = ONE_LINE | NAMED | WITH_EVENTS, TERMS | BY_EVENT


def covers_of(name):
    model, has_events = MODELS[name], name in WITH_EVENTS or name == "nested"
    for terms in TREATIES if has_events else TERMS:
        yield terms, rk.Reinsured(model, TREATIES[terms])
    for terms in TREATIES if name == "copula of groups" else () if name in ONE_LINE else TERMS:
        yield f"{terms} by line", rk.Reinsured(model, {"a": TREATIES[terms]})


def years_of(model, n=YEARS):
    return np.asarray(model.sample(jax.random.key(7), n)).reshape(n, -1)


def assert_same_years(cover):
    gross, ceded, net = (years_of(view) for view in (cover.gross, cover.ceded, cover.net))
    assert ceded.sum() > 0
    close(ceded.sum(axis=1) + net.sum(axis=1), gross.sum(axis=1), 1e-11)
    if gross.shape == ceded.shape == net.shape:
        close(ceded + net, gross, 1e-11)
    # A year's premiums lie between none and all that these treaties can charge.
    premiums = years_of(cover.result).sum(axis=1) - net.sum(axis=1)
    assert 0 < premiums.min() <= premiums.max() <= 30
    return ceded.sum(axis=1), premiums


def test_a_reinstated_layer_has_the_years_of_the_gross():
    ceded, premiums = assert_same_years(rk.Reinsured(LINE, TERMS["reinstated"]))
    close(premiums, 8 + 8 * np.minimum(ceded / 15, 1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_views_reconcile(model):
    apart = []
    for terms, cover in covers_of(model):
        try:
            assert_same_years(cover)
        except AssertionError:
            apart.append(terms)
    assert not apart


@pytest.mark.slow
@pytest.mark.parametrize("model", ["book", "copula", "joint counts", "event table"])
@pytest.mark.parametrize("later", ["quota share", "stop loss"])
def test_a_cover_on_the_net_of_another(model, later):
    first = rk.Reinsured(MODELS[model], {"a": layer(10, 15)})
    assert_same_years(rk.Reinsured(first.net, TERMS[later]))


@pytest.mark.slow
def test_many_years_reconcile_and_do_not_repeat():
    cover, count = rk.Reinsured(NAMED["book"], {"a": TERMS["tower"]}), 40_000
    gross, ceded, net = (years_of(view, count) for view in (cover.gross, cover.ceded, cover.net))
    close(ceded + net, gross, 1e-11)
    assert len(np.unique(gross[gross > 0])) == np.count_nonzero(gross)


def test_members_of_nested_books_are_independent():
    inner = rk.Portfolio([SIZE, SIZE, rk.Lognormal([2.5, 2.5], 1)])
    years = np.log(years_of(rk.Portfolio([inner, SIZE, rk.Portfolio({"premium": SIZE})]), 4000))
    assert np.abs(np.corrcoef(years.T) - np.eye(6)).max() < 0.07
    assert stats.kstest(years.ravel(), stats.norm(2.5, 1).cdf).pvalue > 1e-3


def test_a_draw_of_a_claim_size_is_one_event():
    losses = rk.Portfolio({"a": rk.Constant(30), "b": rk.Constant(10)})
    cover = rk.Reinsured(rk.Compound(rk.Fixed(2), losses), rk.Treaty(attachment=32, per_event=True))
    close(years_of(cover.ceded, 3), [[12, 4]] * 3, 1e-12)
