"""The seven-class insurer of reference/company.json, and terms on top of a small company."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from books import close
from programmes import assert_tail_means, layer, net_years
from scipy import special

import jaxrisk as rk
from jaxrisk.methods.company import source

REFERENCE = json.loads((Path(__file__).parents[2] / "reference" / "company.json").read_text())
TOWER, YEARS, LEVEL = [layer(20, 30), layer(50, 50)], 400_000, 0.98
MATRIX = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])


def insurer():
    units, treaties = {}, {}
    for name, unit in REFERENCE["units"].items():
        if "claims" not in unit:
            units[name] = rk.Lognormal.from_mean(unit["mean"], unit["cv"])
            continue
        size = (rk.Lognormal if "mu" in unit["size"] else rk.Pareto)(**unit["size"])
        mean, cv = unit["claims"], unit["mixing_cv"]
        count = rk.NegativeBinomial.from_mean(mean, mixing_cv=cv) if cv else rk.Poisson(mean)
        units[name] = rk.Compound(count, rk.Layer(size, limit=unit["limit"]))
        if "quota_share" in unit:
            treaties[name] = rk.Treaty(share=unit["quota_share"])
        elif "tower" in unit:
            tower = unit["tower"]
            treaties[name] = [
                layer(**x) if "reinstatements" in x else rk.Treaty(**x) for x in tower
            ]
    copula = rk.GaussianCopula(correlation=REFERENCE["correlation"])
    return rk.Reinsured(rk.CopulaPortfolio(copula, units), treaties)


def test_the_insurers_net_capital():
    capital, net = rk.allocate(insurer().net, rk.TVaR(0.995), rtol=3e-3), REFERENCE["net"]
    assert capital.ok and capital.method == "company"
    close(capital.total, net["tvar"], 2e-4)
    close(capital.by_line, net["by_line"], float(capital.error))
    close(rk.aggregate(insurer().net).quantile(0.995), net["var"], 2e-4)


@pytest.mark.slow
def test_the_insurers_elasticities():
    def capital(cover):
        return rk.allocate(cover.net, rk.TVaR(0.995)).total

    cover = insurer()
    total, slopes = jax.value_and_grad(capital)(cover)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    book, moves, wanted = cover.model, slopes.model, REFERENCE["tvar_elasticities"]
    found = {
        "motor.claims": moves["motor"].count.rate * book["motor"].count.rate,
        "catastrophe.claims": moves["catastrophe"].count.rate * book["catastrophe"].count.rate,
        "all correlations": np.sum(
            moves.copula.correlation * (book.copula.correlation - np.eye(7))
        ),
    }
    for name, slope in found.items():
        assert abs(slope / total - wanted[name][0]) < 3e-3, name


def small(copula=None, rate=2.0, attachment=20.0, mu=2.5):
    units = {
        "a": rk.Compound(rk.Poisson(rate), rk.Lognormal(mu, 1)),
        "b": rk.Compound(rk.Poisson(40), rk.Lognormal(0.5, 1)),
        "reserves": rk.Shifted(rk.Lognormal(5, 0.2), -150),
    }
    book = rk.CopulaPortfolio(copula or rk.GaussianCopula(correlation=MATRIX), units)
    return rk.Reinsured(book, {"a": layer(attachment, 30), "b": layer(5, 10, 2)})


def small_years(levels=None):
    """Gross and net years, put in the order of the copula's levels."""
    rng = np.random.default_rng(0)
    if levels is None:
        levels = special.ndtr(rng.multivariate_normal(np.zeros(3), MATRIX, YEARS))
    columns, ranks = [], levels.argsort(0).argsort(0)
    for k, (rate, mu, treaty) in enumerate([(2, 2.5, layer(20, 30)), (40, 0.5, layer(5, 10, 2))]):
        year = np.repeat(np.arange(YEARS), rng.poisson(rate, YEARS))
        claims = rng.lognormal(mu, 1, len(year))
        sides = np.hstack([net_years(terms, year, claims, YEARS) for terms in ([], [treaty])])
        columns.append(sides[sides[:, 0].argsort()[ranks[:, k]]])
    reserves = np.exp(5 + 0.2 * special.ndtri(levels[:, 2])) - 150
    return np.stack([*columns, np.column_stack([reserves] * 2)], axis=2).swapaxes(0, 1)


@pytest.fixture(scope="module")
def years():
    return small_years()


def tail(view):
    capital = rk.allocate(view, rk.TVaR(LEVEL))
    assert capital.ok
    return capital


def test_negative_correlations_and_reserves_below_zero(years):
    assert_tail_means(tail(small().net), years[1], LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "copula",
    [
        rk.GumbelCopula(1.8),
        rk.ClaytonCopula(2),
        rk.FrankCopula(4),
        rk.ComonotoneCopula(),
        rk.StudentCopula(3, correlation=MATRIX),
    ],
    ids=lambda copula: type(copula).__name__,
)
def test_every_kind_of_copula(copula):
    levels = np.asarray(copula.sample(jax.random.key(0), YEARS, 3))
    assert_tail_means(tail(small(copula).net), small_years(levels)[1], LEVEL)


@pytest.mark.slow
@pytest.mark.parametrize("keep_lines", [False, True])
def test_a_stop_loss_on_top(years, keep_lines):
    terms = rk.Treaty(aggregate_deductible=180, aggregate_limit=40, share=0.9)
    net, total = rk.Reinsured(small().net, terms, keep_lines=keep_lines).net, years[1].sum(axis=1)
    left = years[1] * (1 - 0.9 * np.clip(total - 180, 0, 40) / total)[:, None]
    assert_tail_means(tail(net), left if keep_lines else left.sum(1, keepdims=True), LEVEL)


@pytest.mark.slow
def test_a_quota_share_on_top_with_its_premium_and_commission(years):
    cover = rk.Reinsured(small().net, rk.Treaty(share=0.25, premium=40, commission=0.3))
    assert_tail_means(tail(cover.result), np.c_[0.75 * years[1], np.full(YEARS, 28)], LEVEL)


@pytest.mark.slow
def test_the_views_reconcile_by_line_and_by_layer(years):
    cover = small()
    ceded, layers = (rk.allocate(x, rk.Mean()) for x in (cover.ceded, cover.ceded_by_layer))
    exact = [rk.treaty_means(rk.Reinsured(cover.model[k], cover.treaties[k])).ceded for k in "ab"]
    assert layers.names == ("a", "b")
    close(layers.by_line, exact, float(layers.error))
    close(ceded.by_line[:2], exact, float(ceded.error))
    assert_tail_means(tail(cover.ceded_by_layer), (years[0] - years[1])[:, :2], LEVEL)
    net, gross = (rk.allocate(x, rk.Mean()) for x in (cover.net, cover.gross))
    close(net.total + ceded.total, gross.total, 2e-3)


@pytest.mark.slow
def test_other_measures_and_rules(years):
    net, total = small().net, years[1].sum(axis=1)
    close(rk.allocate(net, rk.StandardDeviation(), rtol=0.05).total, total.std(), 5e-3)
    weights = np.diff(special.ndtr(special.ndtri(np.linspace(0, 1, YEARS + 1)) + 0.4))
    close(rk.allocate(net, rk.Wang(0.4), rtol=0.05).total, -np.sort(-total) @ weights, 5e-3)
    amounts = np.linspace(60, 250, 12)
    close(rk.aggregate(net).sf(amounts), (total[:, None] > amounts).mean(axis=0), 0.04)
    alone = -np.sort(-years[1], axis=0)[: round(YEARS * (1 - LEVEL))].mean(axis=0)
    shares = rk.allocate(net, rk.TVaR(LEVEL), rk.Proportional(), rtol=0.03).shares
    close(shares, alone / alone.sum(), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "student", "gumbel"])
def test_gradients_agree_with_differences(kind):
    def capital(x):
        copulas = {
            "gaussian": lambda: rk.GaussianCopula(correlation=x[3] / 4),
            "student": lambda: rk.StudentCopula(2 * x[3], correlation=0.4),
            "gumbel": lambda: rk.GumbelCopula(x[3]),
        }
        return rk.allocate(small(copulas[kind](), *x[:3]).net, rk.TVaR(LEVEL), rtol=0.03).total

    point = np.array([2.0, 20.0, 2.5, 1.8])
    total, slopes = jax.value_and_grad(capital)(point)
    moves = [(capital(point + h) - capital(point - h)) / 0.06 for h in np.diag(0.03 * point)]
    np.testing.assert_allclose(slopes * point / total, np.array(moves) / total, 5e-3, 8e-3)


def test_an_edit_draws_only_its_own_unit_again(monkeypatch):
    before, drawn, table_of = tail(small().net), [], source.table_of
    monkeypatch.setattr(source, "table_of", lambda x, *rest: drawn.append(x) or table_of(x, *rest))
    after = tail(small(attachment=20.2).net)
    assert len({id(unit) for unit in drawn}) == 1
    # The points are the same, so the change is far smaller than either error.
    assert 0 < after.total / before.total - 1 < 1e-3


@pytest.mark.slow
def test_a_busy_tower_under_jit():
    def capital(rate):
        line = rk.Compound(rk.Poisson(rate), rk.Lognormal(2.5, 1))
        return rk.allocate(rk.Reinsured(line, TOWER[0]).net, rk.TVaR(LEVEL), rtol=3e-3)

    for rate in (3.0, 60.0):
        found = jax.jit(capital)(rate)
        assert found.ok
        close(found.total, capital(rate).total, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [10, 30, 3000])
@pytest.mark.parametrize("size", [rk.Exponential(3), rk.Pareto(1.6, 2)], ids=["light", "heavy"])
def test_the_smaller_claims_are_summed_without_bias(rate, size):
    """A layer without annual terms is a compound line, which the lattice holds."""
    line, terms = rk.Compound(rk.Poisson(rate), size), {"attachment": 2, "limit": 4}
    measure = rk.TVaR([0.5, 0.9999])
    drawn = rk.Reinsured(line, rk.Treaty(**terms)).ceded_by_layer
    for found, wanted in [
        (drawn, rk.Reinsured(line, rk.Treaty(**terms)).ceded),
        (
            rk.Reinsured(line, rk.Treaty(attachment=0.1)).ceded_by_layer,
            rk.Compound(line.count, rk.Layer(size, attachment=0.1)),
        ),
    ]:
        capital = rk.allocate(found, measure)
        misses = abs(capital.total / rk.allocate(wanted, measure, rtol=1e-4).total - 1)
        assert np.all(misses <= np.minimum(capital.error, 3e-3))


@pytest.mark.slow
def test_second_derivatives_are_refused():
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda x: rk.allocate(small(attachment=x).net, rk.TVaR(LEVEL)).total)(20.0)


def test_a_mean_is_exact_in_the_lines_without_a_treaty():
    cover = small()
    found, gross = (rk.allocate(view, rk.Mean()) for view in (cover.net, cover.gross))
    ceded = rk.allocate(cover.ceded, rk.Mean())
    assert found.ok and ceded.by_line[2] == 0
    close(found.by_line[2], np.exp(5.02) - 150, 1e-9)
    close(found.by_line + ceded.by_line, gross.by_line, 1e-3)
