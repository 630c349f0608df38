import jax
import numpy as np
import pytest
from books import close
from scipy import stats

import jaxrisk as rk

RTOL = 1e-4


def line(claims=10.0, shape=3.0, scale=10.0):
    return rk.Compound(rk.Poisson(claims), rk.Pareto(shape, scale))


def layer_sum(claims, shape, scale, attachment, limit, cells=2000, layers=12):
    """The law of a year's claims to a layer, by Panjer's recursion with means kept."""
    step = limit / cells
    edges = attachment + step * np.arange(cells + 1)
    survival = -np.diff((1 + edges / scale) ** (1 - shape)) * scale / (shape - 1) / step
    masses = -np.diff(np.concatenate([[1], survival, [0]]))
    weights, law = (claims * np.arange(cells + 1) * masses)[:0:-1], np.zeros(cells * (layers + 1))
    law[cells] = np.exp(-claims * (1 - masses[0]))
    for k in range(1, cells * layers):
        law[cells + k] = weights @ law[k : cells + k] / k
    return step * np.arange(cells * layers), 1 - np.cumsum(law[cells:])


def layer_value(law, low, width, power=1.0):
    x, survival = law
    inside = (x > low - x[1] / 2) & (x < low + width - x[1] / 2)
    return x[1] * np.sum(survival[inside] ** power)


def simulate(pay, claims=10.0, years=400_000):
    """Each year's gross loss, and the sum of `pay` over its Pareto(3, 10) claims."""
    rng = np.random.default_rng(5)
    year = np.repeat(np.arange(years), rng.poisson(claims, years))
    amounts = 10 * rng.pareto(3, len(year))
    return np.bincount(year, amounts, years), np.bincount(year, pay(amounts), years)


def assert_tvar(model, draws, level):
    at = np.quantile(draws, level)
    values = at + np.maximum(draws - at, 0) / (1 - level)
    found = rk.allocate(model, rk.TVaR(level), rtol=1e-4).total
    assert abs(found - values.mean()) < 4 * values.std() / len(draws) ** 0.5


def mata(attachment, limit):
    treaty = rk.Treaty(attachment=attachment, limit=limit, reinstatements=1, reinstatement_rates=0)
    return rk.Reinsured(line(), treaty), layer_sum(10, 3, 10, attachment, limit, layers=3)


@pytest.mark.parametrize(
    ("attachment", "limit", "mean", "hazard"),
    [(10, 10, 6.6128, 10.9230), (20, 10, 2.4103, 6.1590), (10, 20, 9.2173, 17.3585)],
)
def test_matas_layers_with_a_free_reinstatement(attachment, limit, mean, hazard):
    cover, law = mata(attachment, limit)
    for measure, published, r in ((rk.Mean(), mean, 1), (rk.ProportionalHazard(0.5), hazard, 0.5)):
        found = rk.treaty_premium(cover, measure, rtol=RTOL).base
        close(found, published, 1e-3)
        close(found, layer_value(law, 0, 2 * limit, r), RTOL)


def test_the_ceded_view_under_aggregate_terms():
    cover, law = mata(10, 10)
    close(rk.allocate(cover.ceded, rk.Mean(), rtol=RTOL).total, layer_value(law, 0, 20), RTOL)


def test_gemacts_premium_with_paid_reinstatements():
    treaty = rk.Treaty(limit=100, aggregate_deductible=100, reinstatements=2, reinstatement_rates=1)
    premium = rk.treaty_premium(rk.Reinsured(line(0.5, 1.2, 100), treaty), rtol=1e-5)
    law = layer_sum(0.5, 1.2, 100, 0, 100, layers=5)
    close(premium.base, 4.319350, 1e-5)
    close(premium.total, layer_value(law, 100, 300), 1e-5)
    close(premium.reinstatement, premium.base * layer_value(law, 100, 200) / 100, 1e-4)
    assert premium.ok and "reinstatement" in repr(premium)


def paid_cover(attachment=10.0, limit=8.0, deductible=2.0, share=0.6, rate=0.5, claims=10.0):
    treaty = rk.Treaty(
        attachment=attachment,
        limit=limit,
        share=share,
        aggregate_deductible=deductible,
        reinstatements=3,
        reinstatement_rates=[0, rate, 1.25],
    )
    return rk.Reinsured(line(claims), treaty)


@pytest.mark.parametrize("power", [1, 0.7])
def test_each_reinstatement_has_its_own_rate(power):
    law = layer_sum(10, 3, 10, 10, 8, layers=5)
    used = [layer_value(law, 2 + 8 * k, 8, power) for k in range(4)]
    measure = rk.Mean() if power == 1 else rk.ProportionalHazard(power)
    premium = rk.treaty_premium(paid_cover(), measure, rtol=RTOL)
    close(premium.base, 0.6 * sum(used) / (1 + (0.5 * used[1] + 1.25 * used[2]) / 8), RTOL)


def test_premiums_and_losses_balance_in_simulation():
    gross, inside = simulate(lambda x: np.clip(x - 10, 0, 8))
    used = np.clip(inside[:, None] - 2 - 8 * np.arange(4), 0, 8)
    base = rk.treaty_premium(paid_cover(), rtol=RTOL).base
    result = base * (1 + used @ [0, 0.5, 1.25, 0] / 8) - 0.6 * used.sum(axis=1)
    assert abs(result.mean()) < 4 * result.std() / len(result) ** 0.5
    means, net = rk.treaty_means(paid_cover(), rtol=RTOL), gross - 0.6 * used.sum(axis=1)
    assert abs(means.net - net.mean()) < 4 * net.std() / len(net) ** 0.5
    close(means.gross, 50)
    close(means.ceded, 0.6 * layer_value(layer_sum(10, 3, 10, 10, 8, layers=5), 2, 32), RTOL)
    assert means.ok and means.to_pandas().index.tolist() == ["gross", "ceded", "net"]


def central_differences(function, point):
    steps = 1e-3 * np.diag(point)
    return [(function(point + h) - function(point - h)) / (2 * h.sum()) for h in steps]


@pytest.mark.slow
def test_the_premium_has_gradients_in_every_term():
    def premium(x):
        return rk.treaty_premium(paid_cover(*x), rtol=1e-5).base

    def by_recursion(x):
        attachment, limit, deductible, share, rate, claims = x
        points, survival = layer_sum(claims, 3, 10, attachment, limit, cells=1000, layers=5)
        limited = np.append(0, np.cumsum(survival)[:-1]) * points[1]
        used = np.diff(np.interp(deductible + limit * np.arange(5), points, limited))
        return share * used.sum() / (1 + (rate * used[1] + 1.25 * used[2]) / limit)

    point = np.array([10, 8, 2, 0.6, 0.5, 10])
    slopes = jax.grad(premium)(point)
    close(slopes, central_differences(premium, point), 1e-4)
    close(slopes, central_differences(by_recursion, point), 1e-3)


def tower(low=10.0, width=15.0, share=0.8):
    return [
        rk.Treaty(attachment=low + width + 5, share=0.5),
        rk.Treaty(attachment=low, limit=width, share=share),
    ]


def test_a_per_claim_tower_against_simulation():
    cover = rk.Reinsured(line(), tower())
    gross, ceded = simulate(lambda x: 0.8 * np.clip(x - 10, 0, 15) + 0.5 * np.maximum(x - 30, 0))
    assert_tvar(cover.net, gross - ceded, 0.9)
    means = rk.treaty_means(cover)
    above = 50 / (1 + np.array([10, 25, 30]) / 10) ** 2
    close(means.ceded, 0.8 * (above[0] - above[1]) + 0.5 * above[2])
    close(means.ceded + means.net, means.gross)
    premium = rk.treaty_premium(cover)
    close(premium.base, [0.5 * above[2], 0.8 * (above[0] - above[1])])
    assert premium.to_pandas().index.tolist() == ["treaty[0]", "treaty[1]"]


def test_the_net_mean_has_the_terms_gradients():
    cover = rk.Reinsured(line(), rk.Treaty(attachment=10, limit=15, share=0.8))
    slopes = jax.grad(lambda c: rk.allocate(c.net, rk.Mean()).total)(cover).treaties
    reach = 10 / (1 + np.array([10, 25]) / 10) ** 3
    close([slopes.attachment, slopes.limit], [0.8 * (reach[0] - reach[1]), -0.8 * reach[1]])
    close(slopes.share, -50 * (2**-2 - 3.5**-2))


@pytest.mark.slow
def test_the_saving_has_gradients():
    def saved(x):
        return rk.capital_saved(rk.Reinsured(line(), tower(*x)), rk.TVaR(0.99)).total

    point = np.array([10, 15, 0.8])
    close(jax.grad(saved)(point), central_differences(saved, point), 1e-5)


def gamma_stop_loss(shape, at):
    return shape * stats.gamma.sf(at, shape + 1) - at * stats.gamma.sf(at, shape)


@pytest.mark.slow
def test_a_stop_loss_covers_the_sum_of_the_lines():
    """The total is Gamma(7), and the VaR lies above the cover."""
    book = rk.Gamma([3.0, 4.0], scale=1)
    cover = rk.Reinsured(book, rk.Treaty(aggregate_deductible=8, aggregate_limit=3, share=0.9))
    means = rk.treaty_means(cover, rtol=RTOL)
    close(means.ceded, 0.9 * (gamma_stop_loss(7, 8) - gamma_stop_loss(7, 11)), RTOL)
    close(means.ceded + means.net, 7, RTOL)
    saved = rk.capital_saved(cover, rk.TVaR([0.99, 0.8]), rtol=RTOL)
    inside = stats.gamma.ppf(0.8, 7)
    partly = inside - 8 + (gamma_stop_loss(7, inside) - gamma_stop_loss(7, 11)) / 0.2
    close(saved.total, [2.7, 0.9 * partly], 1e-3)
    assert saved.ok.all() and saved.to_pandas().index.tolist() == [0.99, 0.8]
    with pytest.raises(ValueError, match="no part for each"):
        _ = saved.by_line


@pytest.mark.slow
def test_a_stop_loss_on_what_a_per_claim_treaty_leaves():
    first = rk.Reinsured(line(), rk.Treaty(attachment=20))
    second = rk.Reinsured(first.net, rk.Treaty(aggregate_deductible=70, aggregate_limit=25))
    kept = simulate(lambda x: np.minimum(x, 20))[1]
    assert_tvar(second.net, kept - np.clip(kept - 70, 0, 25), 0.95)


@pytest.mark.slow
def test_aggregate_terms_work_under_jit():
    def ceded(limit):
        return rk.allocate(paid_cover(limit=limit).ceded, rk.TVaR(0.9), rtol=1e-3)

    inside = simulate(lambda x: np.clip(x - 10, 0, 8))[1]
    assert_tvar(paid_cover().ceded, 0.6 * np.clip(inside - 2, 0, 32), 0.9)
    traced = jax.jit(ceded)
    close(traced(8.0).total, ceded(8.0).total, 1e-3)
    assert traced(8.0).ok and np.isnan(traced(-8.0).total) and not traced(-8.0).ok


def test_treaties_by_line_and_the_capital_saved():
    """The gross total is Gamma(2); a cap of 0 on one line leaves the other, an exponential."""
    book = rk.Portfolio({"kept": rk.Exponential(1), "gone": rk.Exponential(1)})
    saved = rk.capital_saved(rk.Reinsured(book, {"gone": rk.Treaty(share=1)}), rk.TVaR(0.9))
    at = stats.gamma.ppf(0.9, 2)
    gross, net = at + gamma_stop_loss(2, at) / 0.1, 1 + np.log(10)
    close(saved.by_line, [gross / 2 - net, gross / 2], atol=1e-6)
    close(saved.total, gross - net, atol=1e-5)
    assert saved.ok and saved.to_pandas().index.tolist() == ["kept", "gone", "total"]
    assert "saved" in repr(saved)


def joint_counts(severities):
    return rk.MultiCompound(rk.Multinomial(rk.Poisson(8), {"a": 0.25, "b": 0.75}), severities)


def copula_book(first):
    return rk.CopulaPortfolio(rk.ComonotoneCopula(), {"a": first, "b": rk.Exponential(3)})


PER_CLAIM, STOP_LOSS = rk.Treaty(attachment=1, limit=2), rk.Treaty(aggregate_deductible=5)
BOTH = rk.Treaty(attachment=1, limit=2, reinstatements=0)
BY_EVENT = rk.Treaty(attachment=1, limit=2, per_event=True)
SARMANOV = rk.Sarmanov([rk.Exponential(1), rk.Exponential(2)], 0.5)


def in_layer(scale):
    return scale * (np.exp(-1 / scale) - np.exp(-3 / scale))


@pytest.mark.parametrize(
    ("model", "treaties", "ceded"),
    [
        (joint_counts(rk.Exponential([2, 3])), PER_CLAIM, [2 * in_layer(2), 6 * in_layer(3)]),
        (joint_counts(rk.Exponential(3)), {"b": PER_CLAIM}, [0, 6 * in_layer(3)]),
        pytest.param(
            copula_book(rk.Exponential(2)),
            {"a": PER_CLAIM},
            [in_layer(2), 0],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            rk.Portfolio({"x": SARMANOV, "y": rk.Compound(rk.Poisson([1, 2]), rk.Exponential(2))}),
            {"y": PER_CLAIM},
            [0, 0, in_layer(2), 2 * in_layer(2)],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_gross_is_ceded_plus_net_in_each_line(model, treaties, ceded):
    cover = rk.Reinsured(model, treaties)
    views = [
        rk.allocate(view, rk.Mean(), rtol=RTOL) for view in (cover.gross, cover.ceded, cover.net)
    ]
    assert views[0].names == views[1].names == views[2].names
    close(views[1].by_line, ceded, RTOL)
    close(views[1].by_line + views[2].by_line, views[0].by_line, RTOL)


@pytest.mark.slow
def test_one_line_of_joint_counts_is_priced_with_its_own_count():
    """Thinning a Poisson count gives Mata's line."""
    counts = rk.Multinomial(rk.Poisson(40), {"a": 0.25, "b": 0.75})
    treaty = rk.Treaty(attachment=10, limit=10, reinstatements=1, reinstatement_rates=0)
    means = rk.treaty_means(
        rk.Reinsured(rk.MultiCompound(counts, rk.Pareto(3, 10)), {"a": treaty}), rtol=RTOL
    )
    close(means.ceded, layer_value(layer_sum(10, 3, 10, 10, 10, layers=3), 0, 20), RTOL)


def test_neutral_terms_do_not_stand_in_the_way():
    loose = rk.Treaty(attachment=1, limit=2, aggregate_deductible=0, aggregate_limit=np.inf)
    assert isinstance(rk.Reinsured(line(), loose).net.severity, rk.Retained)
    annual = rk.Treaty(attachment=0, limit=np.inf, aggregate_deductible=5)
    assert isinstance(rk.Reinsured(SARMANOV, annual).net.severity, rk.Total)
    assert rk.Reinsured(copula_book(line()), rk.Treaty(share=0.3)).net.names == ("a", "b")


@pytest.mark.parametrize(
    ("model", "treaties", "view", "message"),
    [
        (joint_counts(rk.Exponential(1)), BY_EVENT, "net", "which claims belong to one event"),
        (copula_book(line()), BY_EVENT, "ceded", "which claims belong to one event"),
        (rk.YearTable([1, 2]), PER_CLAIM, "net", "only each year's sum"),
        (rk.Shifted(line(), 1), PER_CLAIM, "net", "shift its view"),
        (rk.Reinsured(line(), BOTH).net, PER_CLAIM, "net", "per-claim treaty first"),
        (rk.Reinsured(line(), STOP_LOSS).net, PER_CLAIM, "net", "per-claim treaty first"),
    ],
)
def test_a_law_that_cannot_be_had_is_refused(model, treaties, view, message):
    with pytest.raises(ValueError, match=message):
        getattr(rk.Reinsured(model, treaties), view)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rk.Treaty(share=50), "write 0.5"),
        (lambda: rk.Treaty(attachment=-1), "attachment must be"),
        (lambda: rk.Treaty(limit=[1, 2]), "list of treaties"),
        (lambda: rk.Treaty(reinstatements=0), "need a limit"),
        (lambda: rk.Treaty(limit=np.inf, reinstatements=0), "finite limit"),
        (lambda: rk.Treaty(limit=1, reinstatements=1.5), "whole number"),
        (lambda: rk.Treaty(limit=1, reinstatements=10**9), "from 0 to 100"),
        (lambda: rk.Treaty(limit=1, reinstatements=1), "0 if they are free"),
        (lambda: rk.Treaty(limit=1, reinstatements=1, reinstatement_rates=100), "write 1"),
        (lambda: rk.Treaty(limit=1, reinstatements=1, reinstatement_rates=[1, 1]), "but 2"),
        (lambda: rk.Treaty(limit=1, reinstatement_rates=1), "number of reinstatements"),
        (lambda: rk.Treaty(limit=1, reinstatements=0, aggregate_limit=3), "leave aggregate_limit"),
        (lambda: rk.Reinsured(line(), [PER_CLAIM, rk.Treaty(attachment=2)]), "overlap"),
        (lambda: rk.Reinsured(line(), [PER_CLAIM, STOP_LOSS]), "what another leaves"),
        (lambda: rk.Reinsured(line(), []), "must be a Treaty"),
        (lambda: rk.Reinsured(line(), {}), "must be a Treaty"),
        (lambda: rk.Reinsured(line(), {"a": PER_CLAIM}), "needs a Portfolio"),
        (lambda: rk.Reinsured(copula_book(line()), {"c": PER_CLAIM}), "The names are a, b"),
        (lambda: rk.Reinsured(paid_cover(), STOP_LOSS), "Reinsure its `net`"),
        (lambda: rk.treaty_means(line()), "rk.Reinsured"),
        (lambda: rk.treaty_premium(paid_cover(), rk.StandardDeviation()), "adds up over layers"),
        (lambda: rk.Reinsured(line(), [BY_EVENT, rk.Treaty(attachment=3)]), "all per event"),
    ],
)
def test_slips_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_cover_and_its_views_can_be_saved(tmp_path):
    rk.save(paid_cover(), tmp_path / "cover.toml")
    rk.save(rk.load(tmp_path / "cover.toml").ceded, tmp_path / "ceded.toml")
    found = rk.allocate(rk.load(tmp_path / "ceded.toml"), rk.Mean(), rtol=RTOL).total
    close(found, rk.treaty_means(paid_cover(), rtol=RTOL).ceded, RTOL)


@pytest.mark.parametrize(("deductible", "level"), [(8, 0.99), (8, 0.8), (8, 0.3), (25, 0.9)])
def test_a_stop_loss_wherever_the_var_lies(deductible, level):
    treaty = rk.Treaty(aggregate_deductible=deductible, aggregate_limit=3)
    cover, at = rk.Reinsured(rk.Gamma([3.0, 4.0], scale=1), treaty), stats.gamma.ppf(level, 7)
    ends = gamma_stop_loss(7, np.maximum(at, [deductible, deductible + 3]))
    ceded = np.clip(at - deductible, 0, 3) + (ends[0] - ends[1]) / (1 - level)
    gross = at + gamma_stop_loss(7, at) / (1 - level)
    found = [rk.allocate(view, rk.TVaR(level)).total for view in (cover.ceded, cover.net)]
    close(found, [ceded, gross - ceded], 1e-6)


@pytest.mark.slow
def test_a_stop_loss_has_gradients():
    def capital(x):
        treaty = rk.Treaty(aggregate_deductible=x[0], aggregate_limit=x[1], share=x[2])
        return rk.allocate(rk.Reinsured(line(x[3]), treaty).net, rk.TVaR(0.9)).total

    point = np.array([70, 40, 0.8, 10])
    close(jax.grad(capital)(point), central_differences(capital, point), 1e-4)


def test_a_stop_loss_on_a_loss_without_a_mean():
    cover = rk.Reinsured(rk.Pareto(0.5, 1), rk.Treaty(aggregate_deductible=3, aggregate_limit=5))
    close(rk.treaty_premium(cover).base, 2)
    close(rk.allocate(cover.ceded, rk.TVaR(0.2)).total, 2 / 0.8)
    assert rk.allocate(cover.net, rk.TVaR(0.2)).total == np.inf
