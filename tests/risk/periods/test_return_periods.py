"""The largest event and the return-period table, against closed forms and published tables."""

import jax
import numpy as np
import pytest
from books import close
from scipy import integrate, optimize, stats

import jaxrisk as rk

X = np.array([0.5, 3, 40, 900])


def test_counts_of_claims_in_closed_form():
    book = rk.Portfolio(
        [
            rk.Compound(rk.Poisson([2, 0.1]), rk.Lognormal([0, 2], 1.5)),
            rk.Compound(rk.NegativeBinomial.from_mean(3, 0.5), rk.Pareto(2, 5)),
        ]
    )
    passing = [2, 0.1] @ stats.lognorm.sf(X, 1.5, scale=np.exp([[0], [2]]))
    log = -passing - 4 * np.log1p(0.75 * stats.lomax.sf(X, 2, scale=5))
    law = rk.largest_event(book)
    close(law.cdf(X), np.exp(log), rtol=1e-12)
    close(law.sf(X), -np.expm1(log), rtol=1e-12)
    close(law.quantile(np.exp(log)), X, rtol=1e-9)
    close(law.cdf([-1, 0, np.inf]), [0, np.exp(-2.1) / 1.75**4, 1])


@pytest.mark.parametrize("shape", [0.9, 1.02, 1.5, 6])
def test_tail_means_of_a_frechet_law(shape):
    law = rk.largest_event(rk.Compound(rk.Poisson(50), rk.SingleParameterPareto(shape, 1)))
    tails, power = np.array([0.5, 1e-2, 1e-5]), 1 - 1 / shape
    wanted = np.full(3, np.inf)
    if shape > 1:
        lower = stats.gamma.cdf(-np.log1p(-tails), power) / stats.gamma.pdf(1, power) / np.e
        wanted = 50 ** (1 / shape) * lower / tails
    close(law.tail_mean(1 - tails), wanted, rtol=1e-8)


def test_a_limit_is_an_atom_that_carries_the_gradient():
    def quantiles(limit, rate):
        model = rk.Compound(rk.Poisson(rate), rk.Layer(rk.Exponential(scale=10), limit=limit))
        return rk.largest_event(model).quantile(np.array([0.01, 0.5, 0.99]))

    close(quantiles(30.0, 2.0), [0, 10 * np.log(2 / np.log(2)), 30], rtol=1e-9)
    close(jax.jit(jax.jacobian(quantiles, (0, 1)))(30.0, 2.0), [[0, 0, 1], [0, 5, 0]], atol=1e-9)


def test_an_event_adds_up_its_lines():
    table = rk.event_table([0.5, 0.1], {"a": [4, 3], "b": [0, 5]})
    close(rk.largest_event(table).sf([3, 4, 7, 8]), -np.expm1(-np.array([0.6, 0.1, 0.1, 0])))
    pair = rk.Compound(rk.Poisson(2), rk.Portfolio([rk.Gamma(1.5, scale=3), rk.Gamma(2, scale=3)]))
    wanted = stats.gamma.isf(-np.log([0.5, 0.99]) / 2, 3.5, scale=3)
    close(rk.largest_event(pair).quantile([0.5, 0.99]), wanted)
    uncertain = rk.event_table([0.5], {"a": [1], "b": [3]}, sds=[2], exposures=[10])
    close(rk.largest_event(uncertain).sf(7), -np.expm1(-0.5 * stats.beta.sf(0.7, 2, 3)))


@pytest.mark.slow
def test_dependent_counts():
    claim, level = rk.Exponential(scale=10), 0.99
    mixed = rk.Conditional(lambda t: rk.Compound(rk.Poisson(3 * t), claim), rk.Gamma(2, rate=2))
    joint = rk.MultiCompound(rk.CommonMixture(rk.Gamma(2, rate=2), [1, 2]), claim)

    def sf(x):
        return 1 - (1 + 1.5 * np.exp(-x / 10)) ** -2

    var = optimize.brentq(lambda x: sf(x) - 0.01, 0, 200)
    for law in map(rk.largest_event, (mixed, joint)):
        close(law.quantile(level), var)
        close(law.tail_mean(level), var + 100 * integrate.quad(sf, var, 400)[0])


def test_round_off_in_joint_counts_is_not_taken_for_a_tail():
    counts = rk.JointTable([[0.1, 0.2], [0.3, 0.4]])
    law = rk.largest_event(rk.MultiCompound(counts, rk.Exponential(scale=1)))
    x = law.quantile(0.99)
    close(law.tail_mean(0.99), x + 100 * (1.3 * np.exp(-x) - 0.2 * np.exp(-2 * x)))
    close(law.sf(200), 1.3 * np.exp(-200))


def test_a_year_table_by_its_definitions():
    rng = np.random.default_rng(0)
    year, losses = rng.integers(0, 1000, 900), rng.lognormal(0, 2, (900, 2))
    periods = np.array([2, 10, 250, 1000])
    table = rk.return_periods(rk.YearTable(losses, np.ones(1000), year=year), [*periods, 5000])
    frame, largest = table.to_pandas().iloc[:4], np.zeros(1000)
    np.maximum.at(largest, year, losses.sum(axis=1))
    totals = np.bincount(year, losses.sum(axis=1), 1000)
    for name, amounts in (("occurrence", largest), ("aggregate", totals)):
        worst, counts = np.sort(amounts)[::-1], 1000 // periods
        close(frame[name], worst[counts], rtol=1e-12)
        close(frame[f"{name}_tvar"], np.cumsum(worst)[counts - 1] / counts, rtol=1e-9)
    assert table.ok and "past the table's 1,000 years" in table.note


def test_us_hurricanes(data_file):
    table = rk.return_periods(rk.read_events(data_file("tailloss_UShurricane.csv")), [100, 250])
    close(table.occurrence, [16_144_279, 16_200_000], rtol=0)
    close(table.aggregate, [23.76223e6, 27.54136e6], rtol=5e-7)
    close(table.aggregate_tvar, [27.84022e6, 31.55667e6], rtol=3e-7)


@pytest.mark.parametrize(("sample", "calculation"), [(None, 1), ("all", 2)])
def test_oasis_own_table(data_file, sample, calculation):
    """Oasis takes the kth largest of n years at n / k years, which is our loss at n / (k - 1)."""
    model = rk.read_years(data_file("piwind_gul_S1_splt.csv"), sample=sample)
    printed = np.loadtxt(data_file("piwind_gul_S1_ept.csv"), delimiter=",", skiprows=1)
    periods = np.array([500, 250, 200, 100, 50, 25, 20, 10, 5])
    printed = printed[(printed[:, 1] == calculation) & np.isin(printed[:, 3], periods), 4]
    years = 10_000 if sample else 1000
    means, losses = (rk.return_periods(model, p) for p in (periods, 1 / (1 / periods - 1 / years)))
    found = [losses.occurrence, means.occurrence_tvar, losses.aggregate, means.aggregate_tvar]
    close(np.ravel(found), printed)


def test_a_model_without_events_keeps_its_aggregate_losses():
    table = rk.return_periods(years := rk.YearTable([1, 5, 9, 2]), 4)
    assert np.isnan(table.occurrence).all() and "no occurrence" in table.note
    close([table.aggregate, table.aggregate_tvar], [[5], [9]])
    assert "occurrence TVaR" not in repr(table)
    line = rk.Compound(rk.Poisson(2), rk.Gamma(2, scale=3))
    for model in (years, rk.Reinsured(line, rk.Treaty(aggregate_limit=5)).net):
        with pytest.raises(ValueError, match="events"):
            rk.largest_event(model)
    assert "one event each year" in rk.largest_event(rk.Portfolio([line, rk.Constant(1)])).note


@pytest.mark.parametrize(
    ("periods", "words"),
    [(0.995, "give 200"), ([], "a list"), ([10, np.nan], "is nan"), (1, "is 1")],
)
def test_mistaken_periods(periods, words):
    with pytest.raises(ValueError, match=words):
        rk.return_periods(rk.YearTable([1, 2]), periods)


@pytest.mark.slow
def test_a_cover_by_side_and_by_line():
    book = rk.Portfolio({"a": rk.Gamma(2, scale=1), "b": rk.Gamma(3, scale=1)})
    table = rk.return_periods(rk.Reinsured(book, rk.Treaty(share=0.25)), [10, 200], by_line=True)
    var = stats.gamma(5).isf([0.1, 0.005])
    tvar = 5 * stats.gamma(6).sf(var) * [10, 200]
    for side, share in ((table.gross, 1), (table.ceded, 0.25), (table.net, 0.75)):
        close(side.aggregate_by_line, share * np.outer(var, [0.4, 0.6]), rtol=1e-6)
        close(side.aggregate_tvar_by_line, share * np.outer(tvar, [0.4, 0.6]), rtol=1e-6)
    assert table.ok and "ceded aggregate TVaR" in repr(table)
    close(table.to_pandas()["net", "aggregate[b]"].to_numpy(), 0.45 * var, rtol=1e-6)
