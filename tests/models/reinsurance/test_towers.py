"""Towers with annual terms on the lattice, against lists of every year and against simulation."""

import jax
import numpy as np
import pytest
from books import close
from programmes import assert_tail_means, layer, listed_years, net_years, var_and_tvar

import jaxrisk as rk

TOWER = [layer(20, 30), layer(50, 50)]
AMOUNTS, RATES = [10, 35, 70, 120], np.array([2, 0.8, 0.3, 0.1])


def listed_line():
    return rk.Compound(rk.Poisson(RATES.sum()), rk.Discrete(AMOUNTS, RATES / RATES.sum()))


def lognormal_line(rate=3.0):
    return rk.Compound(rk.Poisson(rate), rk.Lognormal(2.5, 1))


def lognormal_years(tower, years=1_000_000, **options):
    rng = np.random.default_rng(1)
    year = np.repeat(np.arange(years), rng.poisson(3, years))
    return net_years(tower, year, rng.lognormal(2.5, 1, len(year)), years, **options)


@pytest.mark.slow
def test_a_tower_on_four_sizes_of_claim_is_exact():
    net = rk.Reinsured(listed_line(), TOWER).net
    close(rk.allocate(net, rk.Mean()).total, 47.29148490429562, 1e-12)
    close(rk.allocate(net, rk.TVaR(0.995)).total, 207.9028599058363, 1e-10)
    close(rk.allocate(net, rk.VaR(0.995)).total, 175, 1e-12)


AWKWARD = {
    "out of order, with a gap": [layer(60, 50, 0, share=0.5), layer(5, 25, 2)],
    "deductibles": [layer(20, 30, aggregate_deductible=35), layer(50, 50, aggregate_deductible=5)],
    "one without annual terms": [rk.Treaty(attachment=20, limit=30, share=0.5), layer(50, 50, 0)],
    "unlimited": [layer(0, 35), rk.Treaty(attachment=35, aggregate_limit=60, share=0.5)],
    "never reached": [layer(20, 30), layer(500, 50)],
}


@pytest.mark.slow
@pytest.mark.parametrize("tower", AWKWARD.values(), ids=AWKWARD)
def test_awkward_towers_against_a_list_of_every_year(tower):
    cover, (net, chances) = (
        rk.Reinsured(listed_line(), tower),
        listed_years(tower, AMOUNTS, RATES, 22),
    )
    gross = listed_years([], AMOUNTS, RATES, 22)[0]
    for view, amounts in ((cover.net, net), (cover.ceded, gross - net)):
        found = rk.allocate(view, rk.TVaR(0.9))
        close(found.total, var_and_tvar(amounts, chances, 0.9)[1], 1e-8)


def test_a_tower_on_lognormal_claims():
    """The figures are from a long simulation, with a standard error of 6e-4."""
    cover = rk.Reinsured(lognormal_line(), TOWER)
    found = [rk.allocate(cover.net, m(0.995), rtol=1e-4).total for m in (rk.VaR, rk.TVaR)]
    close(found, [202.26, 291.68], 2e-3)
    means = [rk.allocate(view, rk.Mean()).total for view in (cover.ceded, cover.net)]
    close(sum(means), 3 * np.exp(3), 1e-6)


@pytest.mark.slow
def test_pareto_claims_without_a_variance():
    cover = rk.Reinsured(rk.Compound(rk.Poisson(1), rk.SingleParameterPareto(1.2, 10)), TOWER)
    premium = rk.treaty_premium(cover)
    close([premium.total, premium.base], [[7.237149, 4.685415], [5.943033, 4.299444]], 1e-6)
    close(rk.allocate(cover.net, rk.Mean()).total, 60 - 7.237149 - 4.685415, 1e-6)
    assert rk.allocate(cover.net, rk.StandardDeviation()).total == np.inf


@pytest.mark.slow
def test_a_stop_loss_on_what_a_tower_leaves():
    stop_loss = rk.Treaty(aggregate_deductible=100, aggregate_limit=80)
    net = rk.Reinsured(rk.Reinsured(lognormal_line(), TOWER).net, stop_loss).net
    years = lognormal_years(TOWER)
    assert_tail_means(
        rk.allocate(net, rk.TVaR(0.95), rtol=1e-3), years - np.clip(years - 100, 0, 80), 0.95
    )


@pytest.mark.slow
def test_one_line_of_joint_counts():
    counts = rk.CommonShock(rk.Poisson(1.0), rk.Poisson([2.0, 1.0]))
    book = rk.MultiCompound(counts, {"a": rk.Exponential(20), "b": rk.Lognormal(2.5, 1)})
    rng, years = np.random.default_rng(2), 1_000_000
    drawn = rng.poisson([2, 1], (years, 2)) + rng.poisson(1, (years, 1))
    year = np.repeat(np.arange(years), drawn[:, 1])
    covered = net_years(TOWER, year, rng.lognormal(2.5, 1, len(year)), years)
    net = rk.Reinsured(book, {"b": TOWER}).net
    found = rk.allocate(net, rk.TVaR(0.99), rtol=1e-5)
    assert found.ok and found.names == ("a", "b")
    assert_tail_means(found, np.column_stack([rng.gamma(drawn[:, 0], 20), covered]), 0.99)
    assert_tail_means(found, np.asarray(net.sample(jax.random.key(0), 400_000)), 0.99)


@pytest.mark.slow
def test_gradients_pass_through_a_tower():
    def capital(x):
        lower = layer(x[0], x[1], share=x[2], aggregate_deductible=x[3])
        net = rk.Reinsured(lognormal_line(x[5]), [lower, layer(x[0] + x[1], x[4])]).net
        return rk.allocate(net, rk.TVaR(0.99), rtol=1e-5).total

    point = np.array([20, 30, 0.8, 7, 50, 3])
    wanted = [
        (capital(point + h) - capital(point - h)) / 2 / h.sum() for h in np.diag(1e-4 * point)
    ]
    close(jax.grad(capital)(point), wanted, 1e-3)


@pytest.mark.slow
def test_a_tower_in_a_batch():
    def build(row):
        return rk.Reinsured(lognormal_line(), [layer(row["retention"], 30), layer(50, 50)]).net

    found = rk.value_batch(build, {"retention": [10.0, 20.0]}, rk.TVaR(0.995), rtol=1e-4)
    assert found.ok.all()
    close(found.total[1], 291.68, 2e-3)


def test_a_view_saved_under_its_former_name_still_loads(tmp_path):
    (tmp_path / "net.toml").write_text(
        'format = 1\ntype = "NetOfLayer"\nmax_hits = 32\n'
        'treaty = { type = "Treaty", attachment = 1, limit = 2, reinstatements = 0 }\n'
        '[line]\ntype = "Compound"\ncount = { type = "Poisson", rate = 2 }\n'
        'severity = { type = "Constant", value = 5 }\n'
    )
    close(rk.allocate(rk.load(tmp_path / "net.toml"), rk.Mean()).total, 10 + 2 * np.expm1(-2), 1e-9)


def test_a_quota_share_after_a_tower_scales_it():
    cover = rk.Reinsured(rk.Reinsured(listed_line(), TOWER).net, rk.Treaty(share=0.25))
    means = [rk.allocate(view, rk.Mean()).total for view in (cover.ceded, cover.net)]
    close(means, 47.29148490429562 * np.array([0.25, 0.75]), 1e-12)
