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


# Between them, these reach every class of view. Terms marked "a:" cover that line alone.
COVERS = {
    "line": ["quota share", "layer", "tower", "stop loss", "swing"],
    "claim": ["reinstated", "stop loss"],
    "nested": ["tower", "by event", "reinstated by event"],
    "vector": ["reinstated", "stop loss"],
    "book": ["layer", "reinstated", "a: stop loss"],
    "book of books": ["a: tower"],
    "book with a vector": ["quota share", "a: tower", "a: stop loss"],
    "joint counts": ["tower", "a: layer", "a: reinstated"],
    "copula": ["layer", "a: tower", "a: stop loss"],
    "copula of claims": ["reinstated", "a: swing"],
    "mixed copula": ["quota share", "a: reinstated", "a: stop loss"],
    "copula of groups": ["quota share", "a: layer", "a: stop loss", "a: reinstated by event"],
    "conditional": ["layer", "a: tower"],
    "event table": ["reinstated by event"],
    "year table": ["by event", "a: tower"],
    "independent losses": ["by event", "a: layer"],
    "joined losses": ["quota share", "by event"],
}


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
    assert 0 < premiums.min() <= premiums.max() <= 35
    return ceded.sum(axis=1), premiums


def test_a_reinstated_layer_has_the_years_of_the_gross():
    ceded, premiums = assert_same_years(rk.Reinsured(LINE, TERMS["reinstated"]))
    close(premiums, 8 + 8 * np.minimum(ceded / 15, 1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "terms"), [(k, x) for k, own in COVERS.items() for x in own])
def test_the_views_reconcile(model, terms):
    line, _, name = terms.rpartition(": ")
    treaties = {line: TREATIES[name]} if line else TREATIES[name]
    assert_same_years(rk.Reinsured(MODELS[model], treaties))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "first", "later"),
    [
        ("book", "reinstated", "stop loss"),
        ("joint counts", "reinstated", "quota share"),
        ("copula", "tower", "stop loss"),
        ("copula", "layer", "tower"),
        ("copula of groups", "quota share", "stop loss"),
    ],
)
def test_a_cover_on_the_net_of_another(model, first, later):
    net = rk.Reinsured(MODELS[model], {"a": TERMS[first]}).net
    assert_same_years(rk.Reinsured(net, TERMS[later], keep_lines=True))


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
